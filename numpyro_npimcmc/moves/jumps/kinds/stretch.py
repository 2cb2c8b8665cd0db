"""Multiplies all the positive terms of a running sum by one factor that the model undoes.

Otherwise their common scale could hardly move, since that shifts every point of the sum.
"""

import math
from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpCoordinate, JumpProposal, Offer
from numpyro_npimcmc.moves.jumps.terms import Terms
from numpyro_npimcmc.moves.settings import PLAIN, Plan, RunningSum
from numpyro_npimcmc.native.records import Records, record
from numpyro_npimcmc.target import SiteGroup

MEDIAN_STEP = 0.5  # of a step's log-normal width


@record
class Stretch(Jump):
    """Its argument is the terms' site group, and the address of a parameter that scales them, such
    as a latent rate. That takes a step, and the terms' coordinates make up for it. Without such a
    parameter, it serves a model that divides the terms by their total.
    """

    name, target_acceptances = "stretch", 1.0

    site_group: int
    terms: Terms
    parameter: JumpCoordinate | None
    effect: Terms  # a term's height as a function of the parameter's coordinate
    moved: Records[JumpCoordinate]

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        site_group, parameter = argument
        found = RunningSum(*plan.running_sums[site_group])
        self.site_group, self.terms = proposal.number_of(site_group), Terms(*found.terms)
        self.moved = Records()
        if parameter is not None:
            self.parameter = proposal.coordinate(parameter)
            self.effect = Terms(found.scales[parameter], True, 0.0)

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        found = {group: RunningSum(*each) for group, each in plan.running_sums.items()}
        return [(None, (group, scale)) for group, each in found.items() for scale in each.scales]

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return [PLAIN]

    @classmethod
    def site_groups(cls, plan: Plan, argument: Any) -> Iterable[SiteGroup]:
        return [argument[1].site_group if argument[1] else argument[0]]

    def propose(self, proposal: JumpProposal) -> bool:
        parameter, rng = self.parameter, proposal.rng
        if parameter is not None and math.isnan(parameter.x):
            return False
        self.moved.clear()
        for coordinate in proposal.start.coordinates:
            if coordinate.site_group == self.site_group:
                self.moved.append(coordinate)
        self.stretch(proposal, MEDIAN_STEP * rng.gauss() * math.exp(rng.gauss()))
        return True

    def stretch(self, proposal: JumpProposal, step: float) -> None:
        terms, parameter, rise, proposal.log_ratio = self.terms, self.parameter, step, 0.0
        if parameter is not None:
            parameter.x = parameter.old + step
            rise = self.effect.height(parameter.old) - self.effect.height(parameter.x)
            proposal.log_ratio = 0.5 * (parameter.old * parameter.old - parameter.x * parameter.x)
        for it in self.moved:
            it.x = terms.coordinate(terms.height(it.old) + rise)
            proposal.log_ratio += terms.log_density(it.x) - terms.log_density(it.old)

    def can_return(self, proposal: JumpProposal) -> bool:
        return proposal.route.layout == proposal.start.layout
