"""Takes a discrete site to its next value."""

import math
from collections.abc import Iterable

from numpyro_npimcmc.moves.intervals import draw_within, log_mass
from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpProposal, Offer
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.native.primitives import dispatched
from numpyro_npimcmc.native.records import record
from numpyro_npimcmc.target import held, held_value


@record
class Step(Jump):
    name, is_local = "step", True

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(site_group, None) for site_group in plan.magnitudes if site_group[1]]

    def propose(self, proposal: JumpProposal) -> bool:
        return self.step(proposal, proposal.direction(False))

    @dispatched
    def step(self, proposal: JumpProposal, direction: int) -> bool:
        """With no direction it picks one, and avoids a known end of the support: a coin flips."""
        if not proposal.holding:
            return _to_next_interval(proposal, direction)
        chosen = proposal.chosen
        old = held_value(chosen.old)
        if not direction:
            direction = 1 if (old == 0 if chosen.coin else proposal.rng.random() < 0.5) else -1
        chosen.x = held(old + direction)
        return not chosen.coin or 2 * old + direction == 1


def _to_next_interval(proposal: JumpProposal, direction: int) -> bool:
    first, edges = proposal.first_edge(), proposal.edges
    low, high, up = edges[first + 1], edges[first + 2], direction > 0
    if not direction:
        up = low == -math.inf or (high < math.inf and proposal.rng.random() < 0.5)
    new_low, new_high = edges[first + 2 * up], edges[first + 2 * up + 1]
    if not (new_low < new_high and low < high):
        return False
    proposal.log_ratio = log_mass(new_low, new_high) - log_mass(low, high)
    if not direction:  # at an end of the support the direction is certain, and elsewhere a half
        proposal.log_ratio += math.log(2) * (
            math.isinf(new_high - new_low) - math.isinf(high - low)
        )
    proposal.chosen.x = draw_within(new_low, new_high, proposal.rng)
    return True
