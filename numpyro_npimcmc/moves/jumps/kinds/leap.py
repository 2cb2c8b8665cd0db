"""Takes a count many steps at once, and carries along the coordinates that vary with it."""

import math
from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import NO_ROW, Jump, JumpCoordinate, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import FULL_REFIT, HOLDING, VARIANTS, Plan, Ridge
from numpyro_npimcmc.native.records import Floats, Records, record
from numpyro_npimcmc.target import held, held_value

SHARE_NEAR = 0.4


@record
class Leap(Jump):
    """The new value comes from a histogram, or else is about ``scale`` from the old one. The nearer
    leaps also serve the tails that warm-up never saw. Arrays that grow with the count gain or lose
    their last rows.

    Each carried coordinate moves in proportion to the change in :func:`position`. That is a shear,
    which keeps volumes.
    """

    name = "leap"

    # These four are those of its `Ridge`.
    lowest: float
    width: int
    chances: Floats
    scale: float
    carried: Records[JumpCoordinate]
    slopes: Floats
    moved: Records[JumpCoordinate]  # the carried coordinates that the start has

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.lowest, self.width, chances, self.scale, slopes = Ridge(*plan.ridges[subject])
        self.chances = Floats(chances)
        if variant == FULL_REFIT:
            site_group = proposal.context.site_group
            slopes = {a: slope for a, slope in slopes.items() if site_group(a) not in plan.linear}
        self.carried = Records([*map(proposal.coordinate, slopes)])
        self.slopes, self.moved, self.measured = Floats([*slopes.values()]), Records(), True

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(site_group, None) for site_group in plan.ridges]

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return VARIANTS[HOLDING:]

    def propose(self, proposal: JumpProposal) -> bool:
        rng, old = proposal.rng, held_value(proposal.chosen.old)
        if rng.random() < SHARE_NEAR:
            new = old + (1 + rng.below(int(self.scale) + 1)) * (1 if rng.random() < 0.5 else -1)
        else:
            new = self._draw_from_histogram(proposal, old)
        if new == old:
            return False
        proposal.chosen.x, proposal.row = held(new), NO_ROW
        distance = position(new - self.lowest, self.scale) - position(old - self.lowest, self.scale)
        self.moved.clear()
        for i, coordinate in enumerate(self.carried):
            if not math.isnan(coordinate.x):
                coordinate.x += self.slopes[i] * distance
                self.moved.append(coordinate)
        return True

    def _draw_from_histogram(self, proposal: JumpProposal, old: float) -> float:
        """Gives the old value if the histogram lacks that, since there is then no way back."""
        old_bin, new_bin = math.floor((old - self.lowest) / self.width), 0
        if not 0 <= old_bin < len(self.chances):
            return old
        ticket = proposal.rng.random()
        for i, chance in enumerate(self.chances):
            if ticket >= 0:
                new_bin = i
            ticket -= chance
        proposal.log_ratio = math.log(self.chances[int(old_bin)] / self.chances[new_bin])
        return self.lowest + new_bin * self.width + proposal.rng.below(self.width)

    def can_return(self, proposal: JumpProposal) -> bool:
        """Adds the stock terms of the moved coordinates. The sweep scores any that are dropped."""
        proposal.route.mark()
        for it in self.moved:
            if proposal.route.reads(it):
                proposal.log_ratio += 0.5 * (it.old * it.old - it.x * it.x)
        return True


def position(excess: float, scale: float) -> float:
    """The place along a ridge of a count that exceeds its lowest value by so much."""
    return math.copysign(math.log1p(abs(excess) / scale), excess)
