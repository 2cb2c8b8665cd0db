"""The stock measure within an interval, such as the one that gives a discrete site its value."""

import math
from typing import Any

from numpyro_npimcmc.native.special import log_ndtr, ndtri, ndtri_exp


def log_mass(low: float, high: float) -> float:
    """The log of the stock measure between two edges."""
    if low > -high:  # work in the lower tail, where the CDF keeps its digits
        low, high = -high, -low
    if high > -30:
        mass = _cdf(high) - _cdf(low)
        return math.log(mass) if mass > 0 else -math.inf
    share = -math.expm1(log_ndtr(low) - log_ndtr(high))
    return log_ndtr(high) + math.log(share) if share > 0 else -math.inf


def draw_within(low: float, high: float, rng: Any) -> float:
    """A draw from the stock measure between two edges."""
    sign = 1.0
    if low > -high:
        low, high, sign = -high, -low, -1.0
    if high > -30:
        end = _cdf(high)
        return sign * ndtri(min(end - rng.random() * (end - _cdf(low)), 1 - 1e-16))
    share = -math.expm1(log_ndtr(low) - log_ndtr(high))
    return sign * ndtri_exp(log_ndtr(high) + math.log1p(-rng.random() * share))


def _cdf(z: float) -> float:
    return 0.5 * math.erfc(z * -0.7071067811865476)
