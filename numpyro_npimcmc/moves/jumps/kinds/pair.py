"""Draws two whole sites from their prior, for modes that differ in both."""

import math
from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpCoordinate, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import PLAIN, Plan
from numpyro_npimcmc.native.records import Records, record
from numpyro_npimcmc.runtime.route import Route


@record
class Pair(Jump):
    """The first site is chosen uniformly. The second is the next one, or is also uniform."""

    name, target_acceptances, explores_prior = "pair", 1.0, True

    first: JumpCoordinate  # the first coordinate of each of the two sites
    second: JumpCoordinate
    sites: Records[JumpCoordinate]

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.sites = Records()

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(None, None)] * (len(plan.magnitudes) > 2)

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return [PLAIN]

    def propose(self, proposal: JumpProposal) -> bool:
        self._list(proposal.start)
        rng, count = proposal.rng, len(self.sites)
        if not count:
            return False
        first = rng.below(count)
        second = first + 1 if rng.random() < 0.5 else rng.below(count)
        if second >= count or second == first:
            return False
        self.first, self.second = self.sites[first], self.sites[second]
        proposal.log_ratio = -math.log(self._probability())
        for coordinate in proposal.start.coordinates:
            if self._has(coordinate):
                proposal.discard(coordinate)
                coordinate.scored = True
        return True

    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        return proposal.rng.gauss() if self._has(coordinate) else proposal.draw_new(coordinate)

    def can_return(self, proposal: JumpProposal) -> bool:
        if not (proposal.route.reads(self.first) and proposal.route.reads(self.second)):
            return False
        self._list(proposal.route)
        proposal.log_ratio += math.log(self._probability())
        return True

    def _has(self, coordinate: JumpCoordinate) -> bool:
        return coordinate.site == self.first.site or coordinate.site == self.second.site

    def _list(self, route: Route[JumpCoordinate]) -> None:
        self.sites.clear()
        for coordinate in route.coordinates:
            if coordinate.opens_site:
                self.sites.append(coordinate)

    def _probability(self) -> float:
        """The probability of choosing this pair among ``sites``, up to a constant factor."""
        count, adjacent = len(self.sites), False
        for i in range(count - 1):
            adjacent = adjacent | (self.sites[i] is self.first and self.sites[i + 1] is self.second)
        return (adjacent + 1 / count) / count
