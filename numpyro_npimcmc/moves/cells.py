"""Moves within and between the cells of a discrete coordinate."""

import math
import random
from collections.abc import Sequence
from statistics import NormalDist

from scipy.special import log_ndtr, ndtri_exp

_STOCK = NormalDist()


def step_to_neighbour(
    edges: Sequence[float], up: bool | None, rng: random.Random
) -> tuple[float, float] | None:
    """A coordinate in the next cell and the move's log ratio, or None if there is no such cell.

    :param edges: of the three cells around the current value.
    :param up: None picks among the ways that are open, so that a coin always flips.
    """
    below, low, high, above = edges
    chooses = up is None
    if chooses:
        up = low == -math.inf or (high < math.inf and rng.random() < 0.5)
    new_low, new_high = (high, above) if up else (below, low)
    if not (new_low < new_high and low < high):
        return None
    log_ratio = log_mass(new_low, new_high) - log_mass(low, high)
    if chooses:
        log_ratio += math.log(2) * (math.isinf(new_high - new_low) - math.isinf(high - low))
    return draw_within(new_low, new_high, rng), log_ratio


def log_mass(low: float, high: float) -> float:
    """The log of the stock measure between two edges."""
    if low > -high:  # work in the lower tail, where the CDF keeps its digits
        low, high = -high, -low
    if high > -30:
        mass = _cdf(high) - _cdf(low)
        return math.log(mass) if mass > 0 else -math.inf
    share = -math.expm1(log_ndtr(low) - log_ndtr(high))
    return float(log_ndtr(high)) + math.log(share) if share > 0 else -math.inf


def draw_within(low: float, high: float, rng: random.Random) -> float:
    """A draw from the stock measure between two edges."""
    if low > -high:
        return -draw_within(-high, -low, rng)
    if high > -30:
        end = _cdf(high)
        return _STOCK.inv_cdf(min(end - rng.random() * (end - _cdf(low)), 1 - 1e-16))
    share = -math.expm1(log_ndtr(low) - log_ndtr(high))
    return float(ndtri_exp(log_ndtr(high) + math.log1p(-rng.random() * share)))


def _cdf(z: float) -> float:
    return 0.5 * math.erfc(z * -0.7071067811865476)
