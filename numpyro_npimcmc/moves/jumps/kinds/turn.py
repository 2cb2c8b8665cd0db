"""Inserts or deletes a turn of a loop whose length is not set by a count."""

from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import JumpProposal, Offer
from numpyro_npimcmc.moves.jumps.sequence import FIRST_DRAWS, REST, SECOND_DRAWS, SequenceEdit
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.native.records import record


@record
class Turn(SequenceEdit):
    name = "turn"

    period: int  # the visits in one turn
    passed: int  # how many visits the inserted turn has made
    inserts: bool

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.period = plan.loops[argument]

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(None, line) for line in plan.loops]

    def propose(self, proposal: JumpProposal) -> bool:
        visit = self.choose_visit(proposal)
        self.inserts, self.passed = proposal.rng.random() < 0.5, 0
        if visit < 0 or not (self.inserts or visit + self.period < self.num_visits):
            return False
        rest = self.position if self.inserts else self.visits[visit + self.period]
        self.edit(proposal, FIRST_DRAWS if self.inserts else SECOND_DRAWS, 0, 0, rest)
        return True

    def ends_draws(self, proposal: JumpProposal, is_visit: bool) -> bool:
        self.passed += is_visit
        return self.phase == SECOND_DRAWS or self.passed > self.period

    def can_return(self, proposal: JumpProposal) -> bool:
        return self.phase == REST and self.arrive(proposal)
