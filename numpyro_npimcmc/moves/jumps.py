"""Metropolis moves on single sites, for what trajectories cross badly or not at all."""

from collections.abc import Callable
from typing import Any

from numpyro_npimcmc.moves.births import Birth, Components
from numpyro_npimcmc.moves.core import Move, Outcome, Point
from numpyro_npimcmc.moves.leaps import KINDS, Habit, Leaps, Slot
from numpyro_npimcmc.moves.planning import Plan, Planner
from numpyro_npimcmc.moves.splices import Splicer
from numpyro_npimcmc.moves.warmup import width_of
from numpyro_npimcmc.native.records import Floats
from numpyro_npimcmc.target import Address, Family


class Jumps(Move):
    """The jumps of :class:`NPHMC` as a move: redraw a site, step a count, insert or remove a row.

    Warm-up shares the attempts among sites and kinds by how they fare, and by what other moves in
    the same chain leave undone.
    """

    alone = False  # whether nothing else moves the continuous coordinates
    persistent = False  # whether every coordinate keeps its direction until a rejection

    def prepare(self, point: Point, saved: Any) -> None:
        self._habits: dict[Family, Habit] = {}
        self._leaps = leaps = Leaps(self.context, self._make_slot)
        self._planner = Planner(self.context, Plan(*saved[0]) if saved else Plan(), self.alone)
        self._directions: dict[Address, bool] = saved[1] if saved else {}
        leaps.persistent = self.persistent
        leaps.report, leaps.rises = self._planner.growth.observe_leap, self.orientation()
        leaps.tilted = leaps.rises is not None
        self._adopt(self._planner.plan)

    def save(self) -> Any:
        return self._saved_plan, self._directions

    def orientation(self) -> Callable[[list[float], int], bool] | None:
        """Tells from x and an index whether to persist is to raise that element. None is always."""
        return None

    def step(self, point: Point) -> Outcome:
        leaps, context, accept_prob, chance = self._leaps, self.context, 0.0, 0
        warming_up = context.warming_up
        if warming_up:
            self._planner.arrive(point)
        leaps.num_attempts = int(self._plan.attempts + context.rng.random()) if point.x else 0
        leaps.num_renewals, leaps.renewed = self._plan.renewals, 0.0
        if leaps.num_attempts or leaps.num_renewals:
            leaps.begin_at(point)
            leaps.set_directions(self._directions)
            chance, accept_prob = leaps.run(), leaps.mean_accept_prob
            point = leaps.landing() if chance else point
            self._directions = leaps.take_directions(point)
        if warming_up and self._planner.learn(point, leaps, self._habits):
            self._adopt(self._planner.plan)
        return Outcome(point, accept_prob, chance)

    def _adopt(self, plan: Plan) -> None:
        self._plan, self._saved_plan = plan, tuple(plan)
        self._leaps.free_growth = plan.free_growth
        self._habits.clear()
        for address, slot in self._leaps.coordinates.items():
            self._configure(slot, address)

    def _make_slot(self, address: Address) -> Slot:
        slot = Slot(discrete=address.discrete, birth=Birth())
        self._configure(slot, address)
        return slot

    def _configure(self, slot: Slot, address: Address) -> None:
        plan, family = self._plan, address.family
        if family not in self._habits:
            rates, zeros = plan.rates_of(address), [0.0] * len(KINDS)
            self._habits[family] = Habit(
                rates=Floats(rates), total=sum(rates), tries=Floats(zeros), progress=Floats(zeros)
            )
        slot.habit, slot.width = self._habits[family], width_of(plan.widths, address)
        normal = plan.births.get(address) or plan.births.get(family)
        slot.birth.mean, slot.birth.width = normal or (0.0, 0.0)
        if family in plan.members and not address.index:
            members, (layout, *fit) = plan.members[family], plan.components.get(family) or [()]
            splicer = slot.splicer
            if splicer is None or (splicer.members, splicer.layout) != (members, layout):
                splicer = slot.splicer = Splicer(self._leaps.coordinate, address, members, layout)
            splicer.components = Components(*fit) if fit else None
