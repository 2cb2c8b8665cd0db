"""Redraws the coordinates that enter linearly, from their Gaussian conditional.

The Gaussian comes from gradients, and its density goes into the ratio both ways. So a jump is exact
for any model. Where the log weight is quadratic in those coordinates, it is accepted as often as if
they were integrated out. Elsewhere the Gaussian is that at which Newton's method stops.

A fit must not depend on the values that it draws. The forward fit starts from the old values and
the reverse fit from the new ones; a coordinate that has none starts from zero. In a full refit of a
quadratic log weight both start from zero, so that one fit of a state serves all jumps from it.
"""

import math

from numpyro_npimcmc.moves.cholesky import Cholesky
from numpyro_npimcmc.moves.jumps.proposal import (
    AT_ZERO,
    NO_ROW,
    UNKNOWN,
    JumpCoordinate,
    JumpProposal,
)
from numpyro_npimcmc.moves.settings import FULL_REFIT
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched
from numpyro_npimcmc.native.records import Floats, Ints, Record, Records, record
from numpyro_npimcmc.runtime.blocks import GRADIENT, WEIGHT

MAX_DENSE = 100  # the most coordinates in a dense fit, each of which takes a gradient
MAX_NEWTON_STEPS = 8
CONVERGED = 4.0  # the squared Newton step per coordinate, in standard deviations, that ends a fit
MAX_NEWTON_MOVE = 5.0  # in one coordinate; a longer step may lead to where the model overflows

# Rounding a draw to a millionth of its width hides differences in the last bits between the
# interpreter and machine code.
_ROUNDER = 1.5 * 2.0**32


def _is_redrawn(proposal: JumpProposal, coordinate: JumpCoordinate, is_new: bool) -> bool:
    in_row = proposal.row != NO_ROW and coordinate.row == proposal.row
    return coordinate.spacing > 0 and (proposal.variant == FULL_REFIT or is_new or in_row)


@record
class Gaussian(Record):
    mean: Floats
    factor: Cholesky

    def __init__(self) -> None:
        super().__init__(mean=Floats(), factor=Cholesky())


@record
class Refit(Dispatching):
    quadratic: bool
    diagonal: bool
    from_zero: bool  # whether both fits of this attempt start from zero

    there: Gaussian  # the fit of the forward move
    back: Gaussian  # and of the reverse move
    kept: Gaussian  # the start's fit from zero
    has_kept: bool

    redrawn: Records[JumpCoordinate]  # the coordinates that the present fit is for
    positions: Ints  # their indices on their route
    slopes: Floats  # the gradient in them
    vector: Floats  # scratch space

    def __init__(self) -> None:
        super().__init__(redrawn=Records(), positions=Ints(), slopes=Floats(), vector=Floats())
        self.there, self.back, self.kept = self._gaussians = [Gaussian() for _ in range(3)]

    @dispatched
    def begin(self, proposal: JumpProposal) -> None:
        """Evaluates the proposal's route and gradient at the point where the forward fit starts."""
        if self.from_zero:
            for coordinate in proposal.assigned:
                if coordinate.spacing and not math.isnan(coordinate.x):
                    coordinate.x = 0.0
        proposal.weigh(GRADIENT)

    @dispatched
    def complete(self, proposal: JumpProposal) -> bool:
        """Draws the linear coordinates, weighs the result, and adds both densities to the ratio."""
        layout = proposal.route.layout
        has_new_values = proposal.hold_drawn_values()  # or the refit could change them
        if has_new_values and not (math.isfinite(proposal.log_weight) and proposal.probe(layout)):
            return False
        self._clear()
        for i, coordinate in enumerate(proposal.route.coordinates):
            if _is_redrawn(proposal, coordinate, coordinate.born == proposal.attempt):
                self._add(coordinate, i)
        if not self._fit(proposal, layout, self.there):
            return False
        self._draw(proposal)
        proposal.log_ratio -= self._log_density(self.there)
        proposal.frozen = True
        proposal.weigh(WEIGHT)
        proposal.frozen = False
        if not (math.isfinite(proposal.log_weight) and proposal.route.layout == layout):
            return False
        proposal.route.mark()
        if not self._select_way_back(proposal):
            return False
        proposal.visit_start()
        found = self._score_way_back(proposal)
        proposal.resume()
        return found

    def keep_fit(self) -> None:
        """Keeps the forward fit of an accepted proposal as the fit of the new start."""
        self.has_kept = self.from_zero
        if self.from_zero:
            self.there, self.kept = self.kept, self.there

    def _clear(self) -> None:
        self.redrawn.clear()
        self.positions.clear()

    def _add(self, coordinate: JumpCoordinate, position: int) -> None:
        self.redrawn.append(coordinate)
        self.positions.append(position)

    def _select_way_back(self, proposal: JumpProposal) -> bool:
        """Selects what the reverse move would redraw, and puts its fit's start into ``vector``.

        Returns False if a coordinate would be redrawn in one direction only.
        """
        self._clear()
        self.vector.clear()
        for i, coordinate in enumerate(proposal.start.coordinates):
            dropped, successor, x = proposal.drops(coordinate), coordinate.successor, 0.0
            is_redrawn = _is_redrawn(proposal, coordinate, dropped)
            if successor is not None and not dropped:
                if is_redrawn != _is_redrawn(proposal, successor, False):
                    return False
                x = 0.0 if self.from_zero else successor.x
            if is_redrawn:
                self._add(coordinate, i)
                self.vector.append(x)
                coordinate.scored = True
        return True

    def _score_way_back(self, proposal: JumpProposal) -> bool:
        for i, coordinate in enumerate(self.redrawn):
            coordinate.x = self.vector[i]
        layout, back = proposal.start.layout, self.kept if self.from_zero else self.back
        needs_fit = len(self.redrawn) > 0 and not (self.from_zero and self.has_kept)
        if self.from_zero and not proposal.noticed and proposal.route.layout == layout:
            back, needs_fit = self.there, False
        if needs_fit and not proposal.probe(layout):
            return False
        # The reverse move draws its new discrete values here, before any Newton step.
        proposal.score_dropped_values(AT_ZERO if self.from_zero else UNKNOWN)
        if needs_fit:
            if not self._fit(proposal, layout, back):
                return False
            self.has_kept = self.has_kept | self.from_zero
        for coordinate in self.redrawn:
            coordinate.x = coordinate.old
        if len(self.redrawn):
            proposal.log_ratio += self._log_density(back)
        return True

    @dispatched
    def _fit(self, proposal: JumpProposal, layout: int, gaussian: Gaussian) -> bool:
        """Runs Newton's method from the present values and gradient. It may change those values."""
        size, factor, mean = len(self.redrawn), gaussian.factor, gaussian.mean
        if size > MAX_DENSE and not self.diagonal:
            return False
        factor.reshape(size, self.diagonal)
        mean.resize(size)
        self.slopes.resize(size)
        for step in range(MAX_NEWTON_STEPS):
            for i, coordinate in enumerate(self.redrawn):
                mean[i], self.slopes[i] = coordinate.x, proposal.slopes[self.positions[i]]
            for column in range(min(size, 1) if self.diagonal else size):
                if not self._differences(proposal, layout, column, factor):
                    return False
            if not factor.factorise():
                return False
            distance = self._newton_step(gaussian)
            if self.quadratic or distance <= CONVERGED * size or step + 1 == MAX_NEWTON_STEPS:
                break
            for i, coordinate in enumerate(self.redrawn):
                if not abs(mean[i] - coordinate.x) < MAX_NEWTON_MOVE:
                    return False
                coordinate.x = mean[i]
            if not proposal.probe(layout):
                return False
        return True

    def _differences(self, proposal: JumpProposal, layout: int, j: int, factor: Cholesky) -> bool:
        """Fills column j of the precision by finite differences, or all of a diagonal precision."""
        self.vector.clear()
        for i, coordinate in enumerate(self.redrawn):
            self.vector.append(coordinate.x)
            if self.diagonal or i == j:
                coordinate.x += coordinate.spacing
        found = proposal.probe(layout)
        for i, coordinate in enumerate(self.redrawn):
            coordinate.x, column = self.vector[i], i if self.diagonal else j
            change = proposal.slopes[self.positions[i]] - self.slopes[i]
            entry = (i == column) - change / self.redrawn[column].spacing
            factor.entries[factor.row(i) + column] = entry
        return found

    def _newton_step(self, gaussian: Gaussian) -> float:
        """Moves the mean by a Newton step, given the log weight's gradient there in ``slopes``.

        Returns the step's squared length, in standard deviations.
        """
        distance = 0.0
        for i, x in enumerate(gaussian.mean):
            self.slopes[i] -= x
        gaussian.factor.solve_lower(self.slopes)
        for whitened in self.slopes:
            distance += whitened * whitened
        gaussian.factor.solve_upper(self.slopes)
        for i, step in enumerate(self.slopes):
            gaussian.mean[i] += step
        return distance

    def _draw(self, proposal: JumpProposal) -> None:
        self.vector.clear()
        for _ in range(len(self.redrawn)):
            self.vector.append(proposal.rng.gauss())
        factor = self.there.factor
        factor.solve_upper(self.vector)
        for i, coordinate in enumerate(self.redrawn):
            rounder = _ROUNDER / math.sqrt(factor.precision(i))
            coordinate.x = (self.there.mean[i] + self.vector[i] + rounder) - rounder

    @dispatched
    def _log_density(self, gaussian: Gaussian) -> float:
        """The log density of the redrawn coordinates' values, relative to the stock measure."""
        squares = 0.0
        self.vector.clear()
        for i, coordinate in enumerate(self.redrawn):
            self.vector.append(coordinate.x - gaussian.mean[i])
            squares += coordinate.x * coordinate.x
        return gaussian.factor.log_density(self.vector) + 0.5 * squares
