"""Adds noise to one coordinate."""

import math
from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import PLAIN, VARIANTS, Plan
from numpyro_npimcmc.native.records import record


@record
class Walk(Jump):
    name, preference, is_local = "walk", 0.5, True

    varies: bool  # whether each step's width gets a log-normal factor

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.measured = subject[1] and subject not in plan.labels
        self.varies = bool(plan.linear) and not subject[1]

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(site_group, None) for site_group in plan.magnitudes]

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return [PLAIN] if subject and subject[1] else VARIANTS

    def propose(self, proposal: JumpProposal) -> bool:
        chosen, direction = proposal.chosen, proposal.direction(False)
        noise = chosen.width * proposal.rng.gauss()
        if self.varies:  # the posterior of a row may be narrow at one time and wide at another
            noise *= math.exp(proposal.rng.gauss())
        x = chosen.old + (direction * abs(noise) if direction else noise)
        proposal.log_ratio = 0.5 * (chosen.old * chosen.old - x * x)
        proposal.move_to(x)
        return True
