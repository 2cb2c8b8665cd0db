"""Divides a term of a running sum in two, or adds two neighbours up. Later sums stay the same."""

import math
from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpCoordinate, JumpProposal, Offer
from numpyro_npimcmc.moves.jumps.rows import Rows
from numpyro_npimcmc.moves.jumps.terms import Terms
from numpyro_npimcmc.moves.settings import HOLDING, VARIANTS, Plan, RunningSum
from numpyro_npimcmc.native.records import record
from numpyro_npimcmc.target import SiteGroup, held, held_value


@record
class Divide(Jump):
    """All that grows with the terms gains or loses a row, at the place of either of the two.

    Its argument is the terms' site group. Its subject is the count that sets their number, unless
    the sum itself ends a loop.
    """

    name, preference = "divide", 3.0

    terms: Terms
    rows: Rows
    any_term: JumpCoordinate
    first: JumpCoordinate  # of the two terms
    second: JumpCoordinate
    growth: int

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        found = RunningSum(*plan.running_sums[argument])
        self.terms, self.any_term = Terms(*found.terms), proposal.coordinate(found.any_term)
        self.rows = Rows(proposal, plan, found.members, None, variant)

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        found = {group: RunningSum(*each) for group, each in plan.running_sums.items()}
        return [(each.counted_by, group) for group, each in found.items() if each.varies]

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return VARIANTS[HOLDING:] if subject else VARIANTS

    @classmethod
    def site_groups(cls, plan: Plan, argument: Any) -> Iterable[SiteGroup]:
        return [argument]

    def propose(self, proposal: JumpProposal) -> bool:
        rows, rng = self.rows, proposal.rng
        rows.begin(proposal)
        divides = rng.random() < 0.5
        self.growth, places = 1 if divides else -1, rows.size - (not divides)
        if places < 1 or proposal.refits(self.any_term):
            return False
        if proposal.has_subject:
            proposal.chosen.x = held(held_value(proposal.chosen.old) + self.growth)
        place, axis = rng.below(places), rows.axes[0]  # the reverse move has as many places
        self.first = axis.in_row(self.any_term, place + axis.before - rows.size)
        self.second = axis.in_row(self.first, place + axis.before - rows.size + 1)
        if math.isnan(self.first.x) or (math.isnan(self.second.x) and not divides):
            return False
        rows.open_or_close(place + rng.below(2), divides)
        rows.rename(proposal)
        if divides:
            self.divide(proposal)
        else:
            self.add_up(proposal)
        return True

    def divide(self, proposal: JumpProposal) -> None:
        terms, whole, z = self.terms, self.first.old, proposal.rng.gauss()
        first = terms.part(terms.height(whole), terms.spread * z)
        second = terms.part(terms.height(whole), -terms.spread * z)
        proposal.assign(self.first, first)
        proposal.assign(self.second, second)
        proposal.log_ratio = self._log_ratio_of_division(whole, z, first, second)

    def add_up(self, proposal: JumpProposal) -> None:
        terms, first, second = self.terms, self.first.old, self.second.old
        one, other = terms.height(first), terms.height(second)
        whole, z = terms.coordinate(terms.total(one, other)), (one - other) / terms.spread
        proposal.assign(self.first, whole)
        self.first.scored, self.second.scored = True, True
        proposal.log_ratio = -self._log_ratio_of_division(whole, z, first, second)

    def _log_ratio_of_division(self, whole: float, z: float, first: float, second: float) -> float:
        terms = self.terms
        log_proposal = -0.5 * z * z - math.log(terms.spread)
        return terms.log_density_of_pair(first, second) - terms.log_density(whole) - log_proposal

    def can_return(self, proposal: JumpProposal) -> bool:
        route = proposal.route
        has_terms = route.reads(self.first) and (self.growth < 0 or route.reads(self.second))
        return has_terms and self.rows.has_grown(proposal, self.growth)
