"""Gathers what warm-up finds out about a model's structure, for the jumps."""

import math
from collections import deque

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.diagnosis import Diagnosis
from numpyro_npimcmc.adaptation.growth import Growth
from numpyro_npimcmc.adaptation.indexing import Indexing
from numpyro_npimcmc.adaptation.linearity import Linearity
from numpyro_npimcmc.adaptation.path_fits import PathFits
from numpyro_npimcmc.adaptation.probing import State, values_at
from numpyro_npimcmc.adaptation.repetition import Repetition
from numpyro_npimcmc.adaptation.ridges import fit_ridges
from numpyro_npimcmc.adaptation.running_sums import RunningSums
from numpyro_npimcmc.adaptation.watches import SURVEY_EVERY
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.jumps import numbering
from numpyro_npimcmc.moves.jumps.kinds.splice import Splice
from numpyro_npimcmc.moves.jumps.sweep import Sweep
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.runtime.blocks import NO_GRAPH
from numpyro_npimcmc.runtime.structure import Structure, is_recorded
from numpyro_npimcmc.target import Address


class Survey:
    def __init__(self, context: Context, plan: Plan) -> None:
        self._context, self._next_examination = context, 0.0
        self.growth, self._repetition = Growth(context, plan), Repetition(plan)
        # When a jump last moved its value elsewhere, and along which axis.
        self._moved: dict[Address, tuple[int, int | None]] = {}
        self._indexing, self._linearity = Indexing(), Linearity(context)
        self._running_sums, self._path_fits = RunningSums(), PathFits(context)
        self._examinations, self._next_search = 0, TUNING.branch_search * context.num_warmup
        self._recent: deque[State] = deque(maxlen=TUNING.max_recent)

    @property
    def is_open(self) -> bool:
        """Whether enough of warm-up is left to tune a jump that a new finding would allow."""
        return self._context.iteration < TUNING.probing_ends * self._context.num_warmup

    def observe_state(self, point: Point, plan: Plan) -> None:
        state = State(point.x, values_at(self._context, point))
        self.growth.observe_state(point)
        self._running_sums.observe(point.path)
        if len(state.x) <= TUNING.max_state_size:
            self._recent.append(state)
            self._path_fits.observe(state)
        if plan.labels:
            fade = 1 - 4 * SURVEY_EVERY / (self._context.iteration + 20)
            self._indexing.observe_clusters(state.values, plan, fade)

    def observe_proposal(self, sweep: Sweep, accepted: bool) -> None:
        """Takes in an accepted proposal, or else one in which a single change altered the path."""
        if not accepted:
            change = sweep.chosen.address, sweep.start.path, sweep.route.path
            self.growth.observe_change(*change)
            self._repetition.observe(*change)
            self._running_sums.observe(sweep.route.path)
            if self.is_open:
                self._context.site_group.observe(sweep.route.path)
            return
        axes = {}
        if isinstance(jump := sweep.option.jump, Splice):
            self.growth.observe_splice(sweep, jump)
            axes = dict(axis.member for axis in jump.rows.axes)
        for old in sweep.start.coordinates.tolist():
            if old.successor_pointer not in (None, old.pointer):
                self._moved[old.address] = (
                    self._context.iteration,
                    axes.get(old.address.site_group[0]),
                )

    def _note_shuffled(self) -> None:
        context = self._context
        context.shuffled.clear()
        for address, (iteration, axis) in self._moved.items():
            if 2 * iteration > context.iteration:
                in_row = axis is not None and numbering.in_row(address, axis, 0)
                context.shuffled[address] = in_row or context.site_group(address)

    def conclude(self, plan: Plan, point: Point, diagnosis: Diagnosis) -> Plan:
        """The plan with all findings so far."""
        self._note_shuffled()
        plan = self._repetition.conclude(self.growth.conclude(plan))
        self._indexing.observe(point.path, values_at(self._context, point), plan)
        if self.is_open and self._context.iteration >= self._next_examination:
            self._examine(point, wants_linear=diagnosis.could_refit(plan))
        for part in (self._indexing, self._linearity, self._running_sums):
            plan = part.conclude(plan)
        return self._with_fits(plan, point, diagnosis)

    def _examine(self, point: Point, wants_linear: bool) -> None:
        if not is_recorded(point.path) and self._context.graph is not NO_GRAPH:
            return  # a real run gave this point, and the graph may have the next
        self._next_examination = TUNING.analysis_spacing * self._context.iteration
        wants_sums = self._examinations % TUNING.analyses_for_sums == 0
        self._examinations += 1
        structure = Structure.of(point.path) if wants_sums or wants_linear else None
        if wants_sums and structure:
            self._running_sums.examine(point, structure)
        if wants_linear:
            self._linearity.examine(point, structure)

    def _with_fits(self, plan: Plan, point: Point, diagnosis: Diagnosis) -> Plan:
        context, states = self._context, self._context.iteration / SURVEY_EVERY
        recent = list(self._recent)[-int(TUNING.recent_share * states + 1) :]
        scalars = [a for a in point.path.discrete if not a.index and a.site == a.site_group[0]]
        if context.iteration >= self._next_search:
            self._next_search = math.inf
            if switches := [a for a in scalars if diagnosis.is_stuck_switch(a.site_group)]:
                self._path_fits.look_for_branches(point, switches)
        if diagnosis.wants_fits():
            plan = self._path_fits.conclude(plan, recent)
        counts = [
            a
            for a in scalars
            if diagnosis.is_wide(a.site_group) or diagnosis.is_order(a.site_group)
        ]
        return plan._replace(ridges=fit_ridges(context, recent, counts))
