"""Proposals that keep the values of discrete sites, rather than their coordinates.

If ``n ~ Poisson(rate)``, each value of n owns an interval of n's coordinate. Moving the rate moves
those intervals, so n changes and the weight jumps. With a hundred such sites the rate can hardly
move. With their values held, the weight is smooth in the rate again. Given its value, a discrete
coordinate follows the stock measure within its interval, so it can be forgotten for a while and
then drawn again.
"""

import math
from collections.abc import Callable
from typing import Generic

from numpyro_npimcmc.moves.compiled import CompiledProposal
from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.moves.intervals import draw_within, log_mass
from numpyro_npimcmc.native.primitives import dispatched
from numpyro_npimcmc.native.records import Floats, record
from numpyro_npimcmc.runtime.blocks import INTEGERS, INTERVALS, WEIGHT
from numpyro_npimcmc.runtime.route import C
from numpyro_npimcmc.target import HELD, Address, held


@record
class HoldingProposal(CompiledProposal[C], Generic[C]):
    keeps_sites: bool  # whether, while holding, it rejects proposals with other discrete sites
    holding: bool
    plain_x: Floats  # the coordinates of the start, before its discrete values were held
    plain_weight: float

    def __init__(self, context: Context, make_coordinate: Callable[[Address], C]) -> None:
        super().__init__(context, make_coordinate)
        self.plain_x = Floats()

    @dispatched
    def hold(self) -> bool:
        """Holds the discrete values of the start. Returns False if that is not possible."""
        self.plain_x.copy(self.start_x)
        self.plain_weight, self.holding = self.start_weight, self.power > 0
        self.reset()
        if self.holding and self.hold_new_values():
            if math.isfinite(self.log_weight):
                CompiledProposal.accept(self)
            else:
                self.holding, self.all_held = False, False
        return self.holding

    @dispatched
    def hold_new_values(self) -> bool:
        """Holds the present route's free discrete values, and weighs it. False if it has none."""
        if not self._has_discrete(False):
            return False
        self.compute(INTEGERS)
        position = 0
        for coordinate in self.route.coordinates:
            if coordinate.discrete:
                coordinate.x = held(self.results[position])
                position += 1
        self.all_held = self.keeps_sites
        self.weigh(WEIGHT)
        return True

    @dispatched
    def release(self, moved: bool) -> bool:
        """Gives the held values coordinates again. Returns whether an accepted move stands.

        It does not if a value's interval is too thin for a float.
        """
        self.holding, self.all_held = False, False
        if not moved:
            self.start_x.copy(self.plain_x)
            self.start_weight = self.plain_weight
            self.version = -1  # the held route may have other blocks than the trace keeps alive
            return False
        self.reset()
        if not self._has_discrete(True):
            return True
        self.compute(INTERVALS)
        first = 0
        for coordinate in self.start.coordinates:
            if coordinate.discrete:
                low, high = self.results[first + 1], self.results[first + 2]
                coordinate.x = draw_within(low, high, self.rng)
                first += 4
        self.weigh(WEIGHT)
        self.lost = not (math.isfinite(self.log_weight) and self.route.layout == self.start.layout)
        if not self.lost:
            CompiledProposal.accept(self)
        return not self.lost

    def weigh(self, what: int) -> None:
        CompiledProposal.weigh(self, what)
        if self.holding and self.power != 1 and math.isfinite(self.log_weight):
            self.log_weight += (1 - self.power) * self._log_mass_of_held_intervals()

    @dispatched
    def _log_mass_of_held_intervals(self) -> float:
        """The mass of the held values' intervals is stock measure, which is never tempered."""
        total, first = 0.0, 0
        if self._has_discrete(True):
            self.compute(INTERVALS)
        for coordinate in self.route.coordinates:
            if coordinate.discrete:
                if abs(coordinate.x) >= HELD:
                    total += log_mass(self.results[first + 1], self.results[first + 2])
                first += 4
        return total

    def _has_discrete(self, is_held: bool) -> bool:
        for coordinate in self.route.coordinates:
            if coordinate.discrete and (abs(coordinate.x) >= HELD) == is_held:
                return True
        return False
