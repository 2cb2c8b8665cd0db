"""Moves an amount between two neighbouring terms of a running sum."""

import math
from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpCoordinate, JumpProposal, Offer
from numpyro_npimcmc.moves.jumps.rows import Axis, axis_of
from numpyro_npimcmc.moves.jumps.terms import Terms
from numpyro_npimcmc.moves.settings import Plan, RunningSum
from numpyro_npimcmc.native.records import record

MEDIAN_STEP, STEP_SPREAD = 0.2, 1.5
"""A step's width is log-normal, since the data pin some points of the sum and leave others free.
These are its median, relative to ``Terms.spread``, and the standard deviation of its log.
"""


@record
class Shift(Jump):
    """The subject is the first of the two."""

    name = "shift"

    terms: Terms
    axis: Axis
    partner: JumpCoordinate

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        found = RunningSum(*plan.running_sums[subject])
        self.terms, self.axis = Terms(*found.terms), axis_of(proposal, found.members[0])

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(site_group, None) for site_group in plan.running_sums]

    def propose(self, proposal: JumpProposal) -> bool:
        chosen, rng, row = proposal.chosen, proposal.rng, self.axis.link(proposal.chosen).row
        if row < 0 or proposal.refits(chosen):
            return False
        self.partner = self.axis.in_row(chosen, row + 1)
        if math.isnan(self.partner.x):
            return False
        step = MEDIAN_STEP * self.terms.spread * rng.gauss() * math.exp(STEP_SPREAD * rng.gauss())
        self.shift(proposal, step)
        return True

    def shift(self, proposal: JumpProposal, step: float) -> None:
        terms, first, second = self.terms, proposal.chosen, self.partner
        one, other = terms.height(first.old), terms.height(second.old)
        total, balance = terms.total(one, other), one - other + step
        first.x, second.x = terms.part(total, balance), terms.part(total, -balance)
        proposal.log_ratio = terms.log_density_of_pair(first.x, second.x)
        proposal.log_ratio -= terms.log_density_of_pair(first.old, second.old)

    def can_return(self, proposal: JumpProposal) -> bool:
        proposal.route.mark()
        return proposal.route.reads(self.partner)
