"""The flights of the jump moves. Each changes one coordinate and lets the model take its course."""

import math
import random
from collections.abc import Callable, Mapping, Sequence

from scipy.special import log_ndtr, ndtri, ndtri_exp

from numpyro_npimcmc.moves.births import Births
from numpyro_npimcmc.moves.core import Context, Flight, Point
from numpyro_npimcmc.target import Address


class Leap(Flight):
    """Sets ``address`` to ``value``, after renaming some other coordinates.

    :param log_ratio: the stock and proposal densities' part in the acceptance ratio.
    :param log_choice_ratio: how much likelier this leap is to be chosen back from where it lands.
    :param reweighs: False if the model cannot notice, as when a coordinate stays in its cell.
    """

    def __init__(
        self,
        context: Context,
        start: Point,
        births: Births,
        address: Address,
        value: float,
        log_ratio: float,
        renaming: Mapping[Address, Address | None],
        log_choice_ratio: Callable[["Leap"], float],
        reweighs: bool,
    ) -> None:
        super().__init__(context, start)
        self._births, self._renaming, self._log_ratio = births, renaming, log_ratio
        self._log_choice_ratio, self.reweighs = log_choice_ratio, reweighs
        for old in renaming:
            del self.x[old]
        for old, new in renaming.items():
            if new is not None:
                self.x[new] = start.x[old]
        self.x[address] = value

    def extend(self, address: Address) -> float:
        value = self._births.draw(address, self.rng)
        self._log_ratio -= self._births.log_density(address, value)
        return value

    def advance(self) -> float:
        if self.reweighs:
            self.evaluate()
        if self._births.fits and (self._renaming or self.path is not self.start.path):
            for address, value in self.start.x.items():  # the way back must draw what was dropped
                if self._renaming.get(address, address) not in self.path.reads:
                    self._log_ratio += self._births.log_density(address, value)
        return self._log_ratio + self._log_choice_ratio(self)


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
    value, new_mass = truncated_normal(new_low, new_high, rng.random())
    at_end, new_at_end = math.isinf(high - low), math.isinf(new_high - new_low)
    return value, new_mass - truncated_normal(low, high, None)[1] + chooses * math.log(2) * (
        new_at_end - at_end
    )


def truncated_normal(low: float, high: float, u: float | None) -> tuple[float, float]:
    """The ``u`` quantile of the stock measure between two edges, and the log of the mass there."""
    if low > -high:  # work in the lower tail, where the CDF keeps its digits
        value, log_mass = truncated_normal(-high, -low, u)
        return -value, log_mass
    if high > -30:
        start, end = (0.5 * math.erfc(-edge / math.sqrt(2)) for edge in (low, high))
        log_mass = math.log(end - start) if end > start else -math.inf
        return 0.0 if u is None else float(ndtri(end - u * (end - start))), log_mass
    log_end = float(log_ndtr(high))
    share = -math.expm1(log_ndtr(low) - log_end)
    value = 0.0 if u is None else float(ndtri_exp(log_end + math.log1p(-u * share)))
    return value, log_end + math.log(share) if share > 0 else -math.inf
