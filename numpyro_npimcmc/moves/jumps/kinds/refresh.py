"""Redraws only the linear coordinates. Where they are Gaussian, it is a Gibbs step."""

from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import FULL_REFIT, Plan
from numpyro_npimcmc.native.records import record
from numpyro_npimcmc.target import SiteGroup


@record
class Refresh(Jump):
    name, target_acceptances = "refresh", 1.0

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(None, None)] * bool(plan.linear and plan.quadratic)

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return [FULL_REFIT]

    @classmethod
    def site_groups(cls, plan: Plan, argument: Any) -> Iterable[SiteGroup]:
        return plan.linear

    def propose(self, proposal: JumpProposal) -> bool:
        proposal.noticed = False
        return True
