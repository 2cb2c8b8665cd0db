"""Changes nothing but the linear coordinates. Where they are Gaussian, it is a Gibbs step."""

from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import BLOCK, Plan
from numpyro_npimcmc.native.records import record


@record
class Refresh(Jump):
    name, wanted = "refresh", 1.0

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(None, None)] * bool(plan.linear and plan.quadratic)

    @classmethod
    def forms(cls, subject: Any, argument: Any) -> Iterable[int]:
        return [BLOCK]

    @classmethod
    def is_fallback(cls, plan: Plan, subject: Any) -> bool:
        """Unless other jumps need the same fit."""
        others = (
            choice for rates in plan.rates.values() for choice in rates if choice[0] != cls.name
        )
        return not any(form == BLOCK for *_, form in others)

    def propose(self, proposal: JumpProposal) -> bool:
        proposal.noticed = False
        return True
