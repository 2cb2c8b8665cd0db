"""A transition's attempts to jump, one after another."""

import math
from collections.abc import Callable
from typing import Any

from numpyro_npimcmc.moves.compiled import CompiledProposal
from numpyro_npimcmc.moves.core import Context, involutive_step
from numpyro_npimcmc.moves.jumps.proposal import (
    AT_START,
    NO_ROW,
    UNKNOWN,
    Jump,
    JumpCoordinate,
    JumpProposal,
)
from numpyro_npimcmc.moves.jumps.refit import Refit
from numpyro_npimcmc.moves.ledger import count
from numpyro_npimcmc.moves.settings import FULL_REFIT, LOCAL_REFIT
from numpyro_npimcmc.native.primitives import dispatched, in_python
from numpyro_npimcmc.native.records import Floats, Ints, Record, Records, record
from numpyro_npimcmc.runtime.blocks import INTEGERS, INTERVALS, WEIGHT
from numpyro_npimcmc.runtime.trail import Trail
from numpyro_npimcmc.target import Address

REMEMBERED_CHANGES = 1024  # a power of two
ATTEMPTS_TO_REPAY_TRAIL = 4  # laying one takes a walk of its own


@record
class Option(Record):
    """A kind of jump in one variant, with its rate and its statistics."""

    jump: Jump
    variant: int
    rate: float
    tally: Floats
    site_tally: Floats  # for its subject alone
    on_trial: bool  # in warm-up: whether to refuse proposals that need a real run of the model
    reports: bool  # in warm-up: whether to report the proposals that are accepted
    tunes_width: bool  # in warm-up: whether its rejections adapt the width of walks

    # Sums over a round of warm-up; see `Result`.
    tries: float
    progress: float
    evaluations: float
    misses: float

    is_local: bool  # whether it changes no coordinate of the start but its subject

    def __init__(self, jump: Jump, variant: int, **fields: Any) -> None:
        super().__init__(jump=jump, variant=variant, **fields)
        self.is_local = jump.is_local and variant < LOCAL_REFIT


@record
class Menu(Record):
    options: Records[Option]
    total: float  # of their rates


@record
class Sweep(JumpProposal):
    """Runs the plain attempts first, and then those that hold the discrete values."""

    # A plain and a holding menu for each site group. The first two are for kinds without a subject.
    menus: Records[Menu]
    attempts: Floats  # how many have a subject: plain ones, and holding ones
    refit: Refit
    mean_accept_prob: float

    option: Option
    start_rate: float  # the total rate of the start's coordinates
    rates_before: Floats  # the total of those before each of them, and at last of all
    needs_reset: bool  # whether any differs from the start, besides the last ones in `assigned`
    trail_is_current: bool  # whether that of the weight is the start's
    # How many coordinates the start and the proposal are known to share, at either end.
    same_before: int
    same_after: int
    site_attempts: int  # attempts with a subject that the model noticed
    other_attempts: int  # those without one, whose acceptance is reported if there were no others
    other_accept_prob: float  # their sum
    avoids_recording: (
        bool  # in warm-up: whether this transition refuses proposals that need a real run
    )
    # Changes of path that may still be reported to warm-up in this transition.
    changes_to_report: int
    acceptances_to_report: int
    reported: Ints  # a hash table of the changes that were, which tell warm-up nothing new again

    def __init__(self, context: Context, make: Callable[[Address], JumpCoordinate]) -> None:
        super().__init__(context, make)
        self.menus, self.attempts, self.refit = Records(), Floats(), Refit()
        self.rates_before, self.reported = Floats(), Ints()
        self.reported.resize(REMEMBERED_CHANGES * context.warming_up)
        self.on_report: Callable[[Sweep, bool], None] | None = None

    @in_python
    def _make_trails(self) -> None:
        for what in (WEIGHT, INTERVALS, INTEGERS):
            self.trails[what] = Trail(what)

    @in_python
    def _report(self, accepted: bool) -> None:
        assert self.on_report is not None
        self.on_report(self, accepted)

    def apply(self) -> None:
        self.arrive()
        chance = self.leave(self._run_parts())
        self.drop_unused_directions()
        if self.site_attempts == 0:
            self.mean_accept_prob = self.other_accept_prob / max(self.other_attempts, 1)
        idle = self.site_attempts + self.other_attempts == 0
        self.trace.report(self.mean_accept_prob, chance, idle)

    def _report_change(self) -> None:
        key = self.start.layout ^ (self.route.layout >> 1) ^ self.chosen.number
        if self.reported[key & (REMEMBERED_CHANGES - 1)] != key:
            self.reported[key & (REMEMBERED_CHANGES - 1)] = key
            self.changes_to_report -= 1
            self._report(False)

    def _run_parts(self) -> int:
        self.mean_accept_prob, self.site_attempts = 0.0, 0
        self.other_accept_prob, self.other_attempts = 0.0, 0
        chance = self._run_part(int(self.attempts[0] + self.rng.random()))
        attempts = int(self.attempts[1] + self.rng.random())
        if (attempts or self.menus[1].total) and self.hold():
            moved = self._run_part(attempts)
            self.release(moved > 0)
            chance = max(chance, moved)
        self.mean_accept_prob /= max(self.site_attempts, 1)
        return chance

    @dispatched
    def _run_part(self, attempts: int) -> int:
        self.edges_found, self.refit.has_kept = UNKNOWN, False
        self._index_start()
        self.has_subject, self.follows_trails = False, False
        if self.graph.has_joins and attempts >= ATTEMPTS_TO_REPAY_TRAIL:
            self._lay_trails()
        chance, known_paths_only = 0, self.known_paths_only | (self.watched & self.avoids_recording)
        for option in self.menus[self.holding].options:
            self.option = option
            self.known_paths_only = known_paths_only | (self.watched & option.on_trial)
            for _ in range(int(option.rate + self.rng.random())):
                chance = max(chance, self._attempt())
                self.other_accept_prob += self.accept_prob
                self.other_attempts += 1
        self.has_subject, self.known_paths_only = True, known_paths_only
        for _ in range(attempts):
            if self.start_rate:
                self._choose()
                chance = max(chance, self._attempt())
                self.mean_accept_prob += self.accept_prob * self.noticed
                self.site_attempts += self.noticed
        self.follows_trails = False
        return chance

    @dispatched
    def _lay_trails(self) -> None:
        """Walks the start, so that the walks of proposals can skip what they share with it.

        No trail outlasts its part of the transition, so a stored state needs none.
        """
        if self.trails[WEIGHT] is None:
            self._make_trails()
        for trail in self.trails:
            if trail is not None:
                trail.forget(self.graph)
        self.reset()
        self.follows_trails, self.frozen = True, True
        self.walk(WEIGHT, self.spare_route())
        self.frozen = False
        self.trail_is_current = not self.trails[WEIGHT].is_stale  # type: ignore[union-attr]

    @dispatched
    def _move_trails(self) -> None:
        """Follows the acceptance of a proposal."""
        weights = self.trails[WEIGHT]
        assert weights is not None
        if self.option.is_local and not self.noticed:
            if self.trail_is_current:
                weights.overlook(self.chosen.position, self.chosen.x)
            return
        for trail in self.trails:
            if trail is not None and trail is not weights:
                trail.is_stale = True
        self.trail_is_current = weights.keep(self.route)  # type: ignore[arg-type]

    def _menu(self, coordinate: JumpCoordinate) -> Menu:
        return self.menus[2 * coordinate.site_group + self.holding]

    def _rate(self, coordinate: JumpCoordinate) -> float:
        return coordinate.emphasis * self._menu(coordinate).total

    @dispatched
    def _index_start(self) -> None:
        """Numbers the start's coordinates, and adds up their rates."""
        total, discrete = 0.0, 0
        self.rates_before.resize(len(self.start.coordinates) + 1)
        for i, coordinate in enumerate(self.start.coordinates):
            coordinate.position, coordinate.discrete_position = i, discrete
            total += self._rate(coordinate)
            self.rates_before[i + 1] = total
            discrete += coordinate.discrete
        self.start_rate, self.num_discrete, self.needs_reset = total, discrete, True

    def _choose(self) -> None:
        """Picks the subject by bisection, and then one of its options."""
        ticket, low, high = self.rng.random() * self.start_rate, 0, len(self.start.coordinates)
        while high - low > 1:
            middle = (low + high) >> 1
            # The second test keeps a ticket that was rounded up from a coordinate without a rate.
            if ticket < self.rates_before[middle] or self.rates_before[middle] == self.start_rate:
                high = middle
            else:
                low = middle
        self.chosen = self.start.coordinates[low]
        menu = self._menu(self.chosen)
        ticket = self.rng.random() * menu.total
        for option in menu.options:
            if ticket >= 0:
                self.option = option
            ticket -= option.rate

    def _attempt(self) -> int:
        option, evaluations, misses = self.option, self.evaluations, self.misses
        self._begin()
        measured = self.watched and option.jump.measured
        before, accepted = self.value() if measured else 0.0, 0
        if option.jump.propose(self):
            accepted = involutive_step(self, 1)
        if self.is_directed and not accepted:
            self.chosen.direction = -self.chosen.direction
        is_real = float(self.noticed or self.variant == FULL_REFIT)
        count(option.tally, is_real, is_real * accepted, self.evaluations - evaluations)
        count(option.site_tally, is_real, is_real * accepted, self.evaluations - evaluations)
        if self.watched:
            option.tries += 1
            option.evaluations += self.evaluations - evaluations
            option.misses += self.misses - misses
            if self.accept_prob > 1e-4 and is_real:
                change = self.value() - before if measured else 1.0
                option.progress += self.accept_prob * change * change
            if option.tunes_width:
                self.chosen.walks += 1
                self.chosen.refusals += (1 - self.accept_prob) * self.noticed
        return accepted

    def _begin(self) -> None:
        if self.needs_reset:
            self.reset()
            for coordinate in self.start.coordinates:
                coordinate.successor, coordinate.scored = coordinate, False
        else:
            self._undo()
        self.needs_reset = not self.option.is_local
        if self.option.is_local:
            self.assigned.append(self.chosen)
        self.attempt += 1
        self.variant, self.log_ratio, self.accept_prob = self.option.variant, 0.0, 0.0
        self.noticed, self.rearranged, self.is_directed = True, False, False
        self.refit.from_zero = self.refit.quadratic and self.variant == FULL_REFIT
        self.row = self.chosen.row if self.has_subject else NO_ROW

    def _undo(self) -> None:
        """Goes back to the start after a local attempt, which has listed all that it changed."""
        start = self.start.coordinates
        for i in range(len(start), len(self.assigned)):
            it = self.assigned[i]
            is_in_start = it.position < len(start) and start[it.position] is it
            it.x, it.successor = it.old if is_in_start else math.nan, it
        self.assigned.size = len(start)
        self.route, self.log_weight = self.start, self.start_weight
        self.anchor()

    def draw(self, coordinate: JumpCoordinate) -> float:
        x = self.option.jump.supply(self, coordinate)
        return 0.0 if self.refit.from_zero and coordinate.spacing else x

    def advance(self) -> float:
        if self.variant >= LOCAL_REFIT:
            self.refit.begin(self)
        # Without a graph, the weight may depend on the coordinate itself.
        elif self.noticed or not self.power:
            self.weigh(WEIGHT)
        if not math.isfinite(self.log_weight):
            return -math.inf
        changed = self.rearranged or self.route.layout != self.start.layout
        if changed:
            self._compare_routes()
            if self.has_subject and not (self.option.is_local or self.route.reads(self.chosen)):
                return -math.inf
            if self.watched and self.changes_to_report and self.has_subject and not self.rearranged:
                self._report_change()
        if not self.option.jump.can_return(self):
            return -math.inf
        if self.variant >= LOCAL_REFIT and not self.refit.complete(self):
            return -math.inf
        if changed:
            self._score_dropped()
            if self.has_subject:
                self.log_ratio += math.log(self.start_rate / self._proposed_rate())
        if self.has_eta and self.is_directed and not self._keeps_orientation():
            return -math.inf
        return self.log_ratio

    def _compare_routes(self) -> None:
        """Marks the new route. After a local and plain attempt, only the part of it that is new."""
        old, new = self.start.coordinates, self.route.coordinates
        most = min(len(old), len(new)) if self.option.is_local and not self.holding else 0
        before, after = 0, 0
        while before < most and old[before] is new[before]:
            before += 1
        while before + after < most and old[len(old) - 1 - after] is new[len(new) - 1 - after]:
            after += 1
        for i in range(before, len(new) - after):
            new[i].reader = self.route.number
        self.same_before, self.same_after = before, after

    def _proposed_rate(self) -> float:
        """The total rate of the new route's coordinates."""
        after = self.start_rate - self.rates_before[len(self.start.coordinates) - self.same_after]
        total = self.rates_before[self.same_before] + after
        for i in range(self.same_before, len(self.route.coordinates) - self.same_after):
            total += self._rate(self.route.coordinates[i])
        return total

    @dispatched
    def _keeps_orientation(self) -> bool:
        """Whether η still slopes the same way in the subject, as the reverse move would find it."""
        if self.holding and self.hold_drawn_values() and not math.isfinite(self.log_weight):
            return False
        rose = self.rising
        self.orient()
        return self.rising == rose

    def _score_dropped(self) -> None:
        """Adds the density with which the reverse move would draw the dropped coordinates."""
        for i in range(self.same_before, len(self.start.coordinates) - self.same_after):
            coordinate = self.start.coordinates[i]
            if not (coordinate.discrete or coordinate.scored) and self.drops(coordinate):
                self.log_ratio += coordinate.birth.log_density(coordinate.old)
        if self.holding and self.variant < LOCAL_REFIT:
            self.visit_start()
            self.score_dropped_values(AT_START)
            self.resume()

    def accept(self) -> None:
        if self.holding and self.hold_new_values() and not math.isfinite(self.log_weight):
            return
        if self.watched and self.option.reports and self.acceptances_to_report:
            self.acceptances_to_report -= 1
            self._report(True)
        if self.noticed or self.variant >= LOCAL_REFIT:
            self.edges_found = UNKNOWN
            self.refit.keep_fit()
        if self.follows_trails:
            self._move_trails()
        if self.option.is_local and self.route.layout == self.start.layout:
            self.start, self.start_weight = self.route, self.log_weight
            self.start_x[self.chosen.position], self.chosen.old = self.chosen.x, self.chosen.x
        else:
            CompiledProposal.accept(self)
            self._index_start()
