"""A transition's attempts to jump, one after another."""

import math
from collections.abc import Callable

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
from numpyro_npimcmc.native.records import Floats, Record, Records, record
from numpyro_npimcmc.runtime.blocks import WEIGHT
from numpyro_npimcmc.runtime.route import Route
from numpyro_npimcmc.target import Address

# Proposals of each sort shown to warm-up in a transition; each costs fifty small evaluations.
MAX_REPORTS = 3


@record
class Option(Record):
    """A kind of jump in one variant, with its rate and its statistics."""

    jump: Jump
    variant: int
    rate: float
    tally: Floats
    on_trial: bool  # in warm-up: whether to refuse proposals that need a real run of the model
    reports: bool  # in warm-up: whether to report the proposals that are accepted
    tunes_width: bool  # in warm-up: whether its rejections adapt the width of walks

    # Sums over a round of warm-up; see `Result`.
    tries: float
    progress: float
    evaluations: float
    misses: float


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
    has_subject: bool
    start_rate: float  # the total rate of the start's coordinates
    site_attempts: int  # attempts with a subject that the model noticed
    avoids_recording: (
        bool  # in warm-up: whether this transition refuses proposals that need a real run
    )
    # Changes of path that may still be reported to warm-up in this transition.
    changes_to_report: int
    acceptances_to_report: int

    def __init__(self, context: Context, make: Callable[[Address], JumpCoordinate]) -> None:
        super().__init__(context, make)
        self.menus, self.attempts, self.refit = Records(), Floats(), Refit()
        self.on_report: Callable[[Sweep, bool], None] | None = None

    @in_python
    def _report(self, accepted: bool) -> None:
        assert self.on_report is not None
        self.on_report(self, accepted)

    def apply(self) -> None:
        self.arrive()
        chance = self.leave(self._run_parts())
        self.drop_unused_directions()
        self.trace.report(self.mean_accept_prob, chance, self.site_attempts == 0)

    def _run_parts(self) -> int:
        self.mean_accept_prob, self.site_attempts = 0.0, 0
        self.acceptances_to_report = MAX_REPORTS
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
        self.start_rate, self.has_subject = self._total_rate(self.start), False
        chance, known_paths_only = 0, self.known_paths_only | (self.watched & self.avoids_recording)
        for option in self.menus[self.holding].options:
            self.option = option
            self.known_paths_only = known_paths_only | (self.watched & option.on_trial)
            for _ in range(int(option.rate + self.rng.random())):
                chance = max(chance, self._attempt())
        self.has_subject, self.known_paths_only = True, known_paths_only
        for _ in range(attempts):
            if self.start_rate:
                self._choose()
                chance = max(chance, self._attempt())
                self.mean_accept_prob += self.accept_prob * self.noticed
                self.site_attempts += self.noticed
        return chance

    def _menu(self, coordinate: JumpCoordinate) -> Menu:
        return self.menus[2 * coordinate.site_group + self.holding]

    def _total_rate(self, route: Route[JumpCoordinate]) -> float:
        total = 0.0
        for coordinate in route.coordinates:
            total += coordinate.emphasis * self._menu(coordinate).total
        return total

    def _choose(self) -> None:
        ticket = self.rng.random() * self.start_rate
        for coordinate in self.start.coordinates:
            rate = coordinate.emphasis * self._menu(coordinate).total
            if ticket >= 0 and rate:
                self.chosen = coordinate
            ticket -= rate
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
        self.reset()
        for coordinate in self.start.coordinates:
            coordinate.successor, coordinate.scored = coordinate, False
        self.attempt += 1
        self.variant, self.log_ratio, self.accept_prob = self.option.variant, 0.0, 0.0
        self.noticed, self.rearranged, self.is_directed = True, False, False
        self.refit.from_zero = self.refit.quadratic and self.variant == FULL_REFIT
        self.row = self.chosen.row if self.has_subject else NO_ROW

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
            self.route.mark()
            if self.has_subject and not self.route.reads(self.chosen):
                return -math.inf
            if self.watched and self.changes_to_report and self.has_subject and not self.rearranged:
                self.changes_to_report -= 1
                self._report(False)
        if not self.option.jump.can_return(self):
            return -math.inf
        if self.variant >= LOCAL_REFIT and not self.refit.complete(self):
            return -math.inf
        if changed:
            self._score_dropped()
            if self.has_subject:
                self.log_ratio += math.log(self.start_rate / self._total_rate(self.route))
        if self.has_eta and self.is_directed and not self._keeps_orientation():
            return -math.inf
        return self.log_ratio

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
        for coordinate in self.start.coordinates:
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
        if self.route.layout != self.start.layout:
            self.start_rate = self._total_rate(self.route)
        CompiledProposal.accept(self)
