"""Draws the whole trace from the prior.

Where the data say little, a few of these do more than any number of small steps.
"""

from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpCoordinate, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import PLAIN, Plan
from numpyro_npimcmc.native.records import record


@record
class Renewal(Jump):
    name, explores_prior = "renewal", True

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(None, None)]

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return [PLAIN]

    def propose(self, proposal: JumpProposal) -> bool:
        for coordinate in proposal.start.coordinates:
            proposal.discard(coordinate)
            coordinate.scored = True
        return True

    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        return proposal.rng.gauss()
