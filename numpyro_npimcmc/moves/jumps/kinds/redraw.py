"""Draws one coordinate afresh."""

from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.native.records import record
from numpyro_npimcmc.target import held_value


@record
class Redraw(Jump):
    name, preference, is_local = "redraw", 0.5, True

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.measured = subject[1] and subject not in plan.labels

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(site_group, None) for site_group in plan.magnitudes]

    def propose(self, proposal: JumpProposal) -> bool:
        chosen = proposal.chosen
        if chosen.discrete and proposal.holding:
            proposal.discard(chosen)
        else:
            x = chosen.birth.draw(proposal.rng)
            proposal.log_ratio = chosen.birth.log_density(chosen.old) - chosen.birth.log_density(x)
            proposal.move_to(x)
        return True

    def can_return(self, proposal: JumpProposal) -> bool:
        """Rejects a draw of the same value, which would be counted as a move."""
        chosen = proposal.chosen
        return not (
            chosen.discrete and proposal.holding and proposal.value() == held_value(chosen.old)
        )
