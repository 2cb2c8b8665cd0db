"""The flights of the jump moves. Each changes one coordinate and lets the model take its course."""

import math
from collections.abc import Callable, Mapping

from numpyro_npimcmc.moves.births import Birth
from numpyro_npimcmc.moves.cells import draw_within, log_mass
from numpyro_npimcmc.moves.core import Context, Point, involutive_step
from numpyro_npimcmc.moves.flight import CompiledFlight
from numpyro_npimcmc.moves.splices import Gap, Splicer
from numpyro_npimcmc.native.primitives import in_python
from numpyro_npimcmc.native.records import Floats, Record, Records, record
from numpyro_npimcmc.target import Address
from numpyro_npimcmc.walk import CELLS, INTEGERS, WEIGHT, Coordinate, Route

REDRAW, WALK, STEP, SPLICE = KINDS = range(4)
"""Redraw from the prior; add noise; go to the next value; do so and insert or remove any row."""

RENEW = len(KINDS)
"""Redraw the whole trace from the prior. It needs no site, and so has no rate."""

MAX_REPORTS = 3  # to warm-up in a transition, of each kind; one costs fifty small evaluations


@record
class Habit(Record):
    """How the coordinates of one family jump. Each list has an element for each kind."""

    rates: Floats
    total: float
    tries: Floats  # in warm-up
    progress: Floats  # the sum of their expected squared changes


@record
class Slot(Coordinate):
    discrete: bool
    habit: Habit
    birth: Birth
    width: float  # of a walk
    splicer: "Splicer[Slot] | None"

    direction: int  # that persists: 1, -1, or 0 for none
    heir: "Slot | None"  # which has its value after this leap
    scored: bool  # whether the log ratio already accounts for dropping it

    walks: float  # in warm-up
    refusals: float


@record
class Leaps(CompiledFlight[Slot]):
    """A transition's attempts, one after another."""

    num_attempts: int
    num_renewals: int
    renewed: float  # the sum of their acceptance probabilities
    persistent: bool  # whether every coordinate keeps its direction until a rejection
    directed: Records[Slot]  # those with a direction
    mean_accept_prob: float

    start_rate: float
    edges: Floats  # of the start's cells; empty if unknown
    reports: Floats  # how many of each kind warm-up has had

    slot: Slot
    kind: int
    log_ratio: float  # the part of the stock and proposal densities
    noticed: bool  # by the model, which it is not when a coordinate stays in its cell
    gap: Gap[Slot] | None
    row: Floats
    tilted: bool  # whether `rises` is given
    rising: bool

    def __init__(self, context: Context, make_slot: Callable[[Address], Slot]) -> None:
        super().__init__(context, make_slot)
        self.directed, self.edges, self.row = Records(), Floats(), Floats()
        self.reports = Floats([0.0] * len(KINDS))
        self.rises: Callable[[list[float], int], bool] | None = None
        self.report: Callable[[Leaps], None] | None = None

    def set_directions(self, directions: Mapping[Address, bool]) -> None:
        for address, rises in directions.items():
            slot = self.coordinate(address)
            slot.direction = 1 if rises else -1
            self.directed.append(slot)

    def take_directions(self, point: Point) -> dict[Address, bool]:
        directions = {}
        for slot in self.directed:
            if slot.address in point.x:
                directions[slot.address] = slot.direction > 0
            slot.direction = 0
        self.directed.clear()
        return directions

    @in_python
    def _orient(self) -> None:
        assert self.rises is not None
        index = self.route.path.addresses.index(self.slot.address)
        self.rising = self.rises([slot.x for slot in self.route.coordinates], index)

    @in_python
    def _report(self) -> None:
        assert self.report is not None
        self.reports[self.kind] += 1
        self.report(self)

    def fly(self) -> int:
        self.mean_accept_prob, self.start_rate = 0.0, _total_rate(self.start)
        self.edges.clear()
        self.reports[STEP], self.reports[SPLICE] = 0.0, 0.0
        chance, self.renewed = 0, 0.0
        for _ in range(self.num_renewals):
            self.take_off()
            self.release()
            self.kind, self.noticed = RENEW, True
            chance = max(chance, involutive_step(self, 1))
            self.renewed += self.accept_prob
        for _ in range(self.num_attempts):
            chance = max(chance, self._attempt())
            self.mean_accept_prob += self.accept_prob / self.num_attempts
        return chance

    def _attempt(self) -> int:
        self.take_off()
        self._choose()
        slot, direction, accepted = self.slot, self._direction(), 0
        measured = self.watched and slot.discrete and self.kind < STEP
        before = self._integer() if measured else 0.0
        self.accept_prob = 0.0
        if self._propose(direction):
            accepted = involutive_step(self, 1)
        if direction and not accepted:
            slot.direction = -slot.direction
        if self.watched:
            moved = self.noticed and self.accept_prob > 1e-4
            self._observe((self._integer() - before if measured else 1.0) if moved else 0.0)
        return accepted

    def _choose(self) -> None:
        ticket = self.rng.random() * self.start_rate
        for slot in self.start.coordinates:
            slot.heir, slot.scored = slot, False
            if ticket >= 0:
                self.slot = slot
            ticket -= slot.habit.total
        ticket = self.rng.random() * self.slot.habit.total
        for kind, rate in enumerate(self.slot.habit.rates):
            if ticket >= 0 and rate:
                self.kind = kind
            ticket -= rate

    def _direction(self) -> int:
        """Where the coordinate must go, or zero for either way.

        A count that keeps its direction crosses its range in about half the attempts.
        """
        if not (self.kind == SPLICE or (self.persistent and self.kind != REDRAW)):
            return 0
        if not self.slot.direction:
            self.slot.direction = 1 if self.rng.random() < 0.5 else -1
            self.directed.append(self.slot)
        if self.tilted:
            self._orient()
            return self.slot.direction if self.rising else -self.slot.direction
        return self.slot.direction

    def _propose(self, direction: int) -> bool:
        """Returns False for a proposal that is known to be refused."""
        slot, first = self.slot, 0
        self.noticed, self.gap = False, None
        if slot.discrete:
            first = 4 * self._position()
            self._find_edges()
        if self.kind == REDRAW:
            slot.x = slot.birth.draw(self.rng)
            self.log_ratio = slot.birth.log_density(slot.origin) - slot.birth.log_density(slot.x)
        elif self.kind == WALK:
            noise = slot.width * self.rng.gauss()
            slot.x += direction * abs(noise) if direction else noise
            self.log_ratio = 0.5 * (slot.origin * slot.origin - slot.x * slot.x)
        elif not self._step(first, direction) or (self.kind == SPLICE and not self._splice()):
            return False
        self.noticed = not (
            slot.discrete and self.edges[first + 1] < slot.x < self.edges[first + 2]
        )
        return True

    def _step(self, first: int, direction: int) -> bool:
        """To the next cell. Without a direction it takes a way that is open, so a coin flips."""
        low, high = self.edges[first + 1], self.edges[first + 2]
        up = direction > 0
        if not direction:
            up = low == -math.inf or (high < math.inf and self.rng.random() < 0.5)
        new_low, new_high = self.edges[first + 2 * up], self.edges[first + 2 * up + 1]
        if not (new_low < new_high and low < high):
            return False
        self.log_ratio = log_mass(new_low, new_high) - log_mass(low, high)
        if not direction:
            self.log_ratio += math.log(2) * (
                math.isinf(new_high - new_low) - math.isinf(high - low)
            )
        self.slot.x = draw_within(new_low, new_high, self.rng)
        return True

    def _splice(self) -> bool:
        """Opens or closes a gap at a random place in the rows that grow with the count."""
        splicer, grow = self.slot.splicer, self.slot.x > self.slot.origin
        if splicer is None or (gap := splicer.choose(self.start, grow, self.rng)) is None:
            return False
        self.gap = gap
        for i, old in enumerate(gap.olds):
            old.x, old.heir = math.nan, gap.news[i]
        for old in gap.olds:
            if old.heir is not None:
                self.hold(old.heir, old.origin)
        if (components := splicer.components) is not None:
            self.row.resize(len(gap.row))
            if grow:
                components.draw(self.rng, self.row)
            for i, member in enumerate(gap.row):
                if grow:
                    self.hold(member, self.row[i])
                else:
                    self.row[i], member.scored = member.origin, True
            self.log_ratio += (-1 if grow else 1) * components.log_density(self.row)
        return True

    def extend(self, slot: Slot) -> float:
        if self.kind == RENEW:
            return self.rng.gauss()
        x = slot.birth.draw(self.rng)
        self.log_ratio -= slot.birth.log_density(x)
        return x

    def advance(self) -> float:
        if self.noticed or not self.power:  # without a shortcut, the weight may see the coordinate
            self.weigh(WEIGHT)
        if not math.isfinite(self.log_weight):
            return -math.inf
        if self.kind == RENEW:
            return 0.0
        if self.kind == STEP and self.route.layout != self.start.layout:
            self._maybe_report()
        if self.route.layout != self.start.layout or self.gap is not None:
            self.route.mark()
        if not self._can_return():
            return -math.inf
        if self.route.layout == self.start.layout and self.gap is None:
            return self.log_ratio
        for slot in self.start.coordinates:  # the way back must draw what was dropped
            if not (slot.scored or (slot.heir is not None and self.route.reads(slot.heir))):
                self.log_ratio += slot.birth.log_density(slot.origin)
        return self.log_ratio + math.log(self.start_rate / _total_rate(self.route))

    def _can_return(self) -> bool:
        gap, splicer = self.gap, self.slot.splicer
        if gap is not None and splicer is not None and not splicer.leads_to(gap, self.route):
            return False
        if self.tilted and self.kind != REDRAW:
            rose = self.rising
            self._orient()
            return self.rising == rose
        return True

    def land(self) -> None:
        if self.kind == SPLICE:
            self._maybe_report()
        if self.noticed:
            self.edges.clear()
        if self.route.layout != self.start.layout:
            self.start_rate = _total_rate(self.route)
        CompiledFlight.land(self)

    def _position(self) -> int:
        """Of the chosen coordinate among the discrete ones."""
        position = 0
        for slot in self.route.coordinates:
            if slot is self.slot:
                break
            position += slot.discrete
        return position

    def _find_edges(self) -> None:
        if not len(self.edges):
            self.compute(CELLS)
            for slot in self.start.coordinates:
                for _ in range(4 * slot.discrete):
                    self.edges.append(self.results[len(self.edges)])

    def _integer(self) -> float:
        self.compute(INTEGERS)
        return self.results[self._position()]

    def _maybe_report(self) -> None:
        if self.watched and self.reports[self.kind] < MAX_REPORTS:
            self._report()

    def _observe(self, change: float) -> None:
        slot = self.slot
        slot.habit.tries[self.kind] += 1
        slot.habit.progress[self.kind] += self.accept_prob * change * change
        if self.kind == WALK:
            slot.walks += 1
            slot.refusals += (1 - self.accept_prob) * self.noticed


def _total_rate(route: Route[Slot]) -> float:
    total = 0.0
    for slot in route.coordinates:
        total += slot.habit.total
    return total
