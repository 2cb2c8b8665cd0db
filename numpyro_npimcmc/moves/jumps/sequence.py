"""Edits the trace as a sequence, as the paper addresses it, whatever the sites are called.

From some position on, the model gets fresh draws, then a run of the old values, then fresh draws
again, and then the rest of the old values. Any part may be empty. A value only passes to a
coordinate that the same line reads. If the old values run out the state is extended, and those that
are left over are dropped.
"""

import math
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpCoordinate, JumpProposal
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.native.primitives import dispatched
from numpyro_npimcmc.native.records import Ints, record
from numpyro_npimcmc.runtime.route import Route

FIRST_DRAWS, KEPT_RUN, SECOND_DRAWS, REST = range(4)


@record
class SequenceEdit(Jump):
    """Its argument is a line, and it begins at a *visit*: a site that this line draws."""

    line: int
    # These three describe the start, and after `arrive` the new route.
    lines: Ints  # the source line of each coordinate
    levels: Ints  # their depths of recursion
    visits: Ints  # the positions of the visits on that route

    position: int  # where the edit begins
    num_visits: int  # of the start
    phase: int
    fed: int  # how many coordinates the edit has supplied so far
    cursor: int  # the position in the start of the next old value to supply
    run_end: int  # where the kept run ends in the start
    rest: int  # where the rest begins in the start
    new_run: int  # where the kept run begins on the new route
    new_rest: int  # and where the rest does

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.line, self.lines, self.levels, self.visits = argument, Ints(), Ints(), Ints()
        proposal.needs_origins = True

    @dispatched
    def ends_draws(self, proposal: JumpProposal, is_visit: bool) -> bool:
        """Whether the coordinate that the model now reads is the first after the fresh draws."""
        raise NotImplementedError

    @dispatched
    def describe(self, route: Route[JumpCoordinate]) -> None:
        self.lines.clear()
        self.levels.clear()
        self.visits.clear()
        for block in route.blocks:
            for i, line in enumerate(block.lines):
                if line == self.line and route.coordinates[len(self.lines)].opens_site:
                    self.visits.append(len(self.lines))
                self.lines.append(line)
                self.levels.append(block.levels[i])

    def choose_visit(self, proposal: JumpProposal) -> int:
        """Picks a visit uniformly. Returns its index among the visits, or -1 if there is none."""
        self.describe(proposal.start)
        self.num_visits = len(self.visits)
        if not self.num_visits:
            return -1
        visit = proposal.rng.below(self.num_visits)
        self.position = self.visits[visit]
        return visit

    def edit(self, proposal: JumpProposal, phase: int, run: int, run_end: int, rest: int) -> None:
        """Discards the start's values from ``position`` on, for :meth:`supply` to hand out."""
        self.phase, self.cursor, self.run_end, self.rest = phase, run, run_end, rest
        self.fed, self.new_run, self.new_rest = 0, self.position, -1
        for i in range(self.position, len(proposal.start.coordinates)):
            proposal.discard(proposal.start.coordinates[i])

    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        is_visit, here = (
            proposal.line == self.line and coordinate.opens_site,
            self.position + self.fed,
        )
        if self.phase == FIRST_DRAWS and self.ends_draws(proposal, is_visit):
            self.phase, self.new_run = KEPT_RUN, here
        if self.phase == KEPT_RUN and self.cursor == self.run_end:
            self.phase = SECOND_DRAWS
        if self.phase == SECOND_DRAWS and self.ends_draws(proposal, is_visit):
            self.phase, self.cursor, self.new_rest = REST, self.rest, here
        self.fed += 1
        if (
            self.phase == FIRST_DRAWS
            or self.phase == SECOND_DRAWS
            or self.cursor >= len(self.lines)
        ):
            return proposal.draw_new(coordinate)
        old = proposal.start.coordinates[self.cursor]
        alike = old.discrete == coordinate.discrete and old.opens_site == coordinate.opens_site
        if not (alike and self.lines[self.cursor] == proposal.line):
            proposal.abandoned = True
            return 0.0
        old.successor = coordinate
        self.cursor += 1
        return old.old

    def arrive(self, proposal: JumpProposal) -> bool:
        """Describes the new route, and adds the odds of choosing the same visit on the way back."""
        self.describe(proposal.route)
        if self.new_rest < 0:  # the model ended first
            self.new_rest = len(self.lines)
        for position in self.visits:
            if position == self.position:
                proposal.log_ratio += math.log(self.num_visits / len(self.visits))
                return True
        return False
