"""Metropolis moves on single sites, for what trajectories cross badly or not at all."""

import bisect
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from numpyro_npimcmc.moves import rows
from numpyro_npimcmc.moves.births import BirthFitter, Births
from numpyro_npimcmc.moves.core import Context, Move, Outcome, Point, involutive_step
from numpyro_npimcmc.moves.leaps import Leap, step_to_neighbour
from numpyro_npimcmc.moves.warmup import Rounds, Sums, clip, coarse
from numpyro_npimcmc.target import Address, Family, Path

REDRAW, WALK, STEP, SPLICE = KINDS = range(4)
"""Redraw from the prior; add noise; go to the next value; do so and insert or remove any row."""

Rates = tuple[float, float, float, float]

DISCRETE_RATES: Rates = (0.3, 0.1, 1.0, 0.0)
CONTINUOUS_RATES: Rates = (0.05, 0.0, 0.0, 0.0)
MAX_RATE, MAX_ATTEMPTS = 12.0, 24.0


class Plan(NamedTuple):
    attempts: float = 4.0  # in each transition; it must not depend on the state
    rates: Mapping[Family, Rates] = {}  # how often to try each kind on a coordinate, relatively
    widths: Mapping[Family, float] = {}  # of a walk
    members: Mapping[Family, tuple[rows.Member, ...]] = {}  # what grows with a count
    births: Mapping[Any, tuple[float, float]] = {}

    def rates_of(self, address: Address) -> Rates:
        return self.rates.get(address.family) or (DISCRETE_RATES if address.discrete else CONTINUOUS_RATES)


class Jumps(Move):
    """Warm-up shares the attempts among sites and kinds by how they fare."""

    def prepare(self, point: Point, saved: Any) -> None:
        self._planner = Planner(self.context, Plan(*saved) if saved else Plan())
        self._cells: tuple[Point | None, list[float]] = None, []
        self._adopt(self._planner.plan)

    def save(self) -> Any:
        return self._saved_plan

    def _adopt(self, plan: Plan) -> None:
        self._plan, self._saved_plan, self._births = plan, tuple(plan), Births(plan.births)
        self._cumulative_rates = functools.lru_cache(maxsize=256)(self._accumulate)
        self._renaming = functools.lru_cache(maxsize=1024)(rows.renaming)
        self._read_before = functools.lru_cache(maxsize=1024)(rows.read_before)
        self._count_rows = functools.lru_cache(maxsize=1024)(rows.count_rows)

    def _accumulate(self, path: Path) -> list[float]:
        return list(itertools.accumulate(r for a in path.addresses for r in self._plan.rates_of(a)))

    def step(self, point: Point) -> Outcome:
        rng, warming_up = self.context.rng, self.context.warming_up
        attempts = int(self._plan.attempts + rng.random()) if point.x else 0
        accept_prob, chance = 0.0, 0
        for _ in range(attempts):
            cumulative = self._cumulative_rates(point.path)
            index, kind = divmod(bisect.bisect(cumulative, rng.random() * cumulative[-1]), len(KINDS))
            address = point.path.addresses[index]
            leap = self._leap(point, address, kind)
            outcome = Outcome(point, 0.0) if leap is None else involutive_step(leap)
            if warming_up:
                self._planner.observe(address, kind, leap, outcome.accept_prob)
            point, chance = outcome.point, max(chance, outcome.chance)
            accept_prob += outcome.accept_prob / attempts
        if warming_up and self._planner.learn(point):
            self._adopt(self._planner.plan)
        return Outcome(point, accept_prob, chance)

    def _leap(self, point: Point, address: Address, kind: int) -> Leap | None:
        """None for a proposal that is known to be refused."""
        rng, old = self.context.rng, point.x[address]
        edges = self._edges(point, address) if address.discrete else None
        if edges and kind in (STEP, SPLICE):
            step = step_to_neighbour(edges, rng.random() < 0.5, rng.random())
            if step is None:
                return None
            value, log_ratio = step
        elif kind == WALK:
            value = old + rng.gauss(0, self._plan.widths.get(address.family, 0.5))
            log_ratio = 0.5 * (old * old - value * value)
        else:
            value, log_ratio = rng.gauss(), 0.0
        reweighs = not (edges and edges[1] < value < edges[2])
        members = self._plan.members[address.family] if kind == SPLICE else ()
        grow, renaming = value > old, dict[Address, Address | None]()
        counts = [self._count_rows(point.path, member) for member in members]
        if members:
            places = min(counts) + grow  # the same on the way back
            if not places or self._read_before(point.path, members, address):
                return None
            renaming = self._renaming(point.path, members, rng.randrange(places), grow)

        def log_choice_ratio(path: Path) -> float:
            expected = [count + (1 if grow else -1) for count in counts]
            if [self._count_rows(path, member) for member in members] != expected:
                return -math.inf
            return math.log(self._cumulative_rates(point.path)[-1] / self._cumulative_rates(path)[-1])

        return Leap(self.context, point, self._births, address, value, log_ratio, renaming, log_choice_ratio, reweighs)

    def _edges(self, point: Point, address: Address) -> list[float]:
        if self._cells[0] is not point:
            self._cells = point, self.context.target.cells(point.x, point.path)
        first = 4 * point.path.discrete.index(address)
        return self._cells[1][first : first + 4]


class Planner:
    def __init__(self, context: Context, plan: Plan) -> None:
        self.plan = plan
        self._rounds = Rounds(context)
        self._results: Sums[tuple[Family, int]] = Sums(3)  # tries, acceptance, changes of path
        self._walks: Sums[Family] = Sums(2)  # this round's tries, and how many went too far
        self._presence: Sums[Family] = Sums(1)  # this round's coordinates
        self._members: dict[Family, dict[str, int]] = {f: dict(m) for f, m in plan.members.items()}
        self._fitter = BirthFitter()

    def observe(self, address: Address, kind: int, leap: Leap | None, accept_prob: float) -> None:
        family = address.family
        reshapes = leap is not None and leap.path.reads != leap.start.path.reads
        changes = leap is not None and leap.reweighs
        self._results.add((family, kind), 1, accept_prob * changes, reshapes)
        if kind == WALK:
            self._walks.add(family, 1, (1 - accept_prob) * changes)
        if leap is not None and reshapes and kind == STEP and math.isfinite(leap.log_weight):
            before, after = leap.start.path, leap.path
            grew = leap.x[address] > leap.start.x[address]
            found = rows.growing(before, after) if grew else rows.growing(after, before)
            if found and address.site == family[0] and not address.index:  # a lone count
                self._members[family] = found | self._members.get(family, {})

    def learn(self, point: Point) -> bool:
        """Takes in the end of a transition. Returns whether the plan has changed."""
        self._fitter.observe(point.x)
        for address in point.x:
            self._presence.add(address.family, 1)
        if not self._rounds.ends():
            return False
        members = {family: tuple(found.items()) for family, found in self._members.items()}
        rates = {family: self._rates(family) for family in {**self.plan.rates, **self._presence}}
        counts = {family: n / self._rounds.length for family, (n,) in self._presence.items()}
        wanted = sum(n * sum(rates[family]) for family, n in counts.items())
        discrete = sum(n for (_, is_discrete), n in counts.items() if is_discrete)
        attempts = coarse(min(wanted, max(MAX_ATTEMPTS, discrete)))
        self.plan = Plan(attempts, rates, self._widths(), members, self._fitter.fit().fits)
        for sums in (self._results, self._fitter.moments):
            sums.fade(self._rounds.fade)
        self._walks.clear()
        self._presence.clear()
        return True

    def _rates(self, family: Family) -> Rates:
        results = [self._results[family, kind] for kind in KINDS]
        accepts = [(accepted + 0.3) / (tries + 1) for tries, accepted, _ in results]
        tries, _, reshapes = map(sum, zip(*results, strict=True))
        if not family[1]:
            rate = 0.02 + (accepts[REDRAW] if reshapes > 0.05 * tries else 0.0)
            return coarse(rate), 0.0, 0.0, 0.0
        # A change of path is the slow direction: aim at a couple in each transition.
        total = clip(2 / max(accepts), 1.0, MAX_RATE) if reshapes else 1.0
        shares = [0.5 * accepts[REDRAW], 0.3 * accepts[WALK], accepts[STEP], 0.0]
        if family in self._members:
            shares[SPLICE] = 3 * accepts[SPLICE]
        shares = [share * share for share in shares]
        floor = 0.03 * sum(shares)
        shares = [share and share + floor for share in shares]
        redraw, walk, step, splice = (coarse(total * share / sum(shares)) for share in shares)
        return redraw, walk, step, splice

    def _widths(self) -> dict[Family, float]:
        widths = dict(self.plan.widths)
        for family, (tries, too_far) in self._walks.items():
            change = math.exp(2 * (0.5 * tries - too_far) / (tries + 1))
            widths[family] = coarse(min(widths.get(family, 0.5) * change, 3.0))
        return widths
