"""Adds noise to one coordinate."""

import math
from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import FORMS, PLAIN, Plan
from numpyro_npimcmc.native.records import record


@record
class Walk(Jump):
    name, preference = "walk", 0.5

    varies: bool  # in its scale

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, form: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, form)
        self.measured = subject[1] and subject not in plan.labels
        self.varies = bool(plan.linear) and not subject[1]

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(site_group, None) for site_group in plan.magnitudes]

    @classmethod
    def forms(cls, subject: Any, argument: Any) -> Iterable[int]:
        return [PLAIN] if subject[1] else FORMS

    def propose(self, proposal: JumpProposal) -> bool:
        chosen, direction = proposal.chosen, proposal.direction(False)
        noise = chosen.width * proposal.rng.gauss()
        if self.varies:  # a row may be sharp at one time and loose at another
            noise *= math.exp(proposal.rng.gauss())
        x = chosen.old + (direction * abs(noise) if direction else noise)
        proposal.log_ratio = 0.5 * (chosen.old * chosen.old - x * x)
        proposal.move_to(x)
        return True
