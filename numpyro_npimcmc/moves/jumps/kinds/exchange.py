"""Changes two discrete values at once, most often one up and one down."""

import math
from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpCoordinate, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import HOLDING, VARIANTS, Plan
from numpyro_npimcmc.native.records import Records, record
from numpyro_npimcmc.target import held, held_value

SHARE_OPPOSED = 0.8  # of proposals in which the two values move in opposite directions


@record
class Exchange(Jump):
    """The second value is the next discrete coordinate, or any other. Both change by the same
    amount, which is log-uniform up to the subject's typical size.
    """

    name, preference = "exchange", 0.5

    reach: float  # the largest change
    others: Records[JumpCoordinate]

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.reach, self.others, self.measured = 1 + plan.magnitudes[subject], Records(), True

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(group, None) for group in plan.magnitudes if group[1] and group not in plan.labels]

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return VARIANTS[HOLDING:]

    def propose(self, proposal: JumpProposal) -> bool:
        rng, following = proposal.rng, 0
        self.others.clear()
        for coordinate in proposal.start.coordinates:
            if coordinate is proposal.chosen:
                following = len(self.others)
            elif coordinate.discrete:
                self.others.append(coordinate)
        if not len(self.others):
            return False
        if following == len(self.others) or rng.random() < 0.5:
            following = rng.below(len(self.others))
        change = int(math.pow(self.reach, rng.random())) * (1 if rng.random() < 0.5 else -1)
        other_change = -change if rng.random() < SHARE_OPPOSED else change
        return _shift(proposal.chosen, change) and _shift(self.others[following], other_change)

    def can_return(self, proposal: JumpProposal) -> bool:
        return proposal.route.discrete_layout == proposal.start.discrete_layout


def _shift(coordinate: JumpCoordinate, change: int) -> bool:
    """Changes a held value. Returns False if that takes a coin outside 0 and 1."""
    old = held_value(coordinate.old)
    coordinate.x = held(old + change)
    return not coordinate.coin or (2 * old + change == 1 and change * change == 1)
