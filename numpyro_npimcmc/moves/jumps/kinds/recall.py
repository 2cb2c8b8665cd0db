"""Draws a path that warm-up saw often, and its coordinates together from a fit to those visits.

It needs no gradient, and one evaluation can give an independent draw. It also serves a branch whose
sites are too correlated to be born one by one.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from numpyro_npimcmc.moves.cholesky import Cholesky
from numpyro_npimcmc.moves.intervals import draw_within, log_mass
from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpCoordinate, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import PLAIN, PathFit, Plan
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Floats, Record, Records, record
from numpyro_npimcmc.runtime.route import Route

SHARE_WIDE, WIDENING = 0.1, 2.5  # this share of the draws is wider by this factor, for the tails


@record
class Fit(Record):
    """The stock measure within an interval for each discrete coordinate, and a mixture of two
    Gaussians with one mean for the others.
    """

    chance: float
    discrete: Records[JumpCoordinate]
    lows: Floats
    highs: Floats
    continuous: Records[JumpCoordinate]
    mean: Floats
    precision: Cholesky
    vector: Floats  # scratch space

    def __init__(self, proposal: JumpProposal, fit: PathFit) -> None:
        super().__init__(chance=fit.chance, mean=Floats(fit.mean), vector=Floats(fit.mean))
        self.discrete = Records([*map(proposal.coordinate, fit.intervals)])
        self.lows, self.highs = (Floats([e[i] for e in fit.intervals.values()]) for i in (0, 1))
        self.continuous = Records([*map(proposal.coordinate, fit.continuous)])
        self.precision = Cholesky()
        self.precision.reshape(len(fit.mean), False)
        self.precision.entries.assign(np.ravel(fit.factor).tolist())

    def draw(self, proposal: JumpProposal) -> None:
        for i, coordinate in enumerate(self.discrete):
            proposal.assign(coordinate, draw_within(self.lows[i], self.highs[i], proposal.rng))
        self.draw_vector(proposal.rng)
        for i, coordinate in enumerate(self.continuous):
            proposal.assign(coordinate, self.vector[i])

    def draw_vector(self, rng: Random) -> None:
        width = WIDENING if rng.random() < SHARE_WIDE else 1.0
        for i in range(len(self.vector)):
            self.vector[i] = width * rng.gauss()
        self.precision.solve_upper(self.vector)
        for i, mean in enumerate(self.mean):
            self.vector[i] += mean

    def is_for(self, route: Route[JumpCoordinate], size: int) -> bool:
        """Whether the marked route reads its coordinates, and ``size`` is their number."""
        found = len(self.discrete) + len(self.continuous) == size
        for i, it in enumerate(self.discrete):
            found = found and route.reads(it) and self.lows[i] <= it.x <= self.highs[i]
        for it in self.continuous:
            found = found and route.reads(it)
        return found

    def log_density(self) -> float:
        """Of the coordinates' values, relative to the stock measure, and times its chance."""
        total = math.log(self.chance)
        for i, low in enumerate(self.lows):
            total -= log_mass(low, self.highs[i])
        for i, it in enumerate(self.continuous):
            self.vector[i] = it.x - self.mean[i]
            total += 0.5 * it.x * it.x
        narrow = self.precision.log_density(self.vector)
        for i in range(len(self.vector)):
            self.vector[i] /= WIDENING
        wide = self.precision.log_density(self.vector) - len(self.vector) * math.log(WIDENING)
        return total + _log_add(math.log(1 - SHARE_WIDE) + narrow, math.log(SHARE_WIDE) + wide)


@record
class Recall(Jump):
    name, target_acceptances = "recall", 1.0

    fits: Records[Fit]
    kept: Records[JumpCoordinate]  # those that no fit covers
    drawn: Fit

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.fits = Records([Fit(proposal, PathFit(*fit)) for fit in plan.path_fits])
        self.kept = Records([*map(proposal.coordinate, plan.unfitted)])

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(None, None)] * bool(plan.path_fits)

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return [PLAIN]

    def propose(self, proposal: JumpProposal) -> bool:
        proposal.log_ratio = self._log_density(proposal.start)
        if proposal.log_ratio == -math.inf:
            return False
        for coordinate in proposal.start.coordinates:
            proposal.discard(coordinate)
            coordinate.scored = True
        for coordinate in self.kept:
            coordinate.x, coordinate.successor = coordinate.old, coordinate
        ticket = proposal.rng.random()
        for fit in self.fits:
            if ticket >= 0:
                self.drawn = fit
            ticket -= fit.chance
        self.drawn.draw(proposal)
        return True

    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        proposal.abandoned = True  # the model has left the path that was drawn
        return 0.0

    def can_return(self, proposal: JumpProposal) -> bool:
        log_density, route = self._log_density(proposal.route), proposal.route
        proposal.log_ratio -= log_density
        size = len(route.coordinates) - len(self.kept)
        return log_density > -math.inf and self.drawn.is_for(route, size)

    def _log_density(self, route: Route[JumpCoordinate]) -> float:
        """With which the route's coordinates are proposed. Several fits may have them."""
        route.mark()
        total = -math.inf
        for coordinate in self.kept:
            if not route.reads(coordinate):
                return total
        for fit in self.fits:
            if fit.is_for(route, len(route.coordinates) - len(self.kept)):
                total = _log_add(total, fit.log_density())
        return total


def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))
