"""Warm-up for jump moves: how many to try, on which sites, and of which kind."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from numpyro_npimcmc.moves import rows
from numpyro_npimcmc.moves.births import fit_births, fit_components
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.leaps import Leap
from numpyro_npimcmc.moves.warmup import Elsewhere, Moments, Rounds, Sums, Widths, clip, coarse
from numpyro_npimcmc.target import Address, Coordinates, Family

REDRAW, WALK, STEP, SPLICE = KINDS = range(4)
"""Redraw from the prior; add noise; go to the next value; do so and insert or remove any row."""

Rates = tuple[float, float, float, float]

DISCRETE_RATES: Rates = (0.15, 0.05, 0.5, 0.0)
CONTINUOUS_RATES: Rates = (0.1, 0.1, 0.0, 0.0)
PREFERENCE: Rates = (0.5, 0.5, 1.0, 3.0)
"""A step that drops the row just added only looks like progress; a splice renews any row."""
POOL, KERNELS = 600, (30, 90)  # from the states, and from rows that came or went
MAX_NEW_PATHS = 2.0  # in a transition; recording one costs as much as a hundred evaluations
MIN_BUDGET = 12.0
"""The evaluations that a site may get in a transition, unless the other moves use more."""


class Plan(NamedTuple):
    attempts: float = 4.0  # in each transition; it must not depend on the state
    rates: Mapping[Family, Rates] = {}  # how often to try each kind on a coordinate, relatively
    widths: Mapping[Any, float] = {}  # of a walk
    members: Mapping[Family, tuple[rows.Member, ...]] = {}  # what grows with a count
    births: Mapping[Any, tuple[float, float]] = {}
    components: Mapping[Family, Any] = {}  # where a count's new rows are born

    def rates_of(self, address: Address) -> Rates:
        return self.rates.get(address.family) or (
            DISCRETE_RATES if address.discrete else CONTINUOUS_RATES
        )


class Planner:
    """:param alone: whether there are no trajectories to move the continuous coordinates."""

    def __init__(self, context: Context, plan: Plan, alone: bool) -> None:
        self.plan, self._context, self._alone = plan, context, alone
        self._rounds = Rounds(context)
        self._results: Sums[tuple[Family, int]] = Sums(2)  # tries, expected squared change
        self._walks = Widths(refusal_rate=0.5, largest=3.0)
        self._presence: Sums[Family] = Sums(1)  # this round's coordinates
        self._members: dict[Family, dict[str, int]] = {f: dict(m) for f, m in plan.members.items()}
        self._values: Moments[Address] = Moments()  # continuous coordinates, discrete values
        self._drift: Sums[Family] = Sums(2)  # the squared move between our turns, and the variance
        self._last: Coordinates = {}
        self._paths: set[int] = set()
        self._novelty: Sums[None] = Sums(2)  # leaps, and those onto a path never seen before
        self._others = Elsewhere(context)
        # Recent rows of the states, and recent rows that came or went.
        self._rows: dict[Family, list[deque[Any]]] = defaultdict(
            lambda: [deque(maxlen=POOL) for _ in "ab"]
        )

    def arrive(self, point: Point) -> None:
        """Takes in what the other moves have done since the last turn."""
        self._others.arrive()
        for address, value in point.x.items():
            if not address.discrete and address in self._last:
                moved = (value - self._last[address]) ** 2
                self._drift.add(address.family, moved, self._values.variance(address))

    def observe(self, address: Address, kind: int, leap: Leap | None, accept_prob: float) -> None:
        family, change = address.family, 0.0
        if leap is not None and leap.reweighs and accept_prob > 1e-4:
            change = self._change(address, leap) if address.discrete and kind < STEP else 1.0
        self._results.add((family, kind), 1, accept_prob * change**2)
        known = len(self._paths)
        if leap is not None and leap.path is not leap.start.path:
            self._paths.add(hash(tuple([site[:2] for site in leap.path.sites])))
        self._novelty.add(None, 1, len(self._paths) - known)
        if kind == WALK:
            self._walks.observe(address, (1 - accept_prob) * (leap is not None and leap.reweighs))
        if leap is not None and leap.gap and self._context.rng.random() < accept_prob:
            x = leap.x if len(leap.path.addresses) > len(leap.start.x) else leap.start.x
            self._rows[family][1].append(
                rows.component(x, self.plan.members[family], leap.gap.rows)
            )
        lone = address.site == family[0] and not address.index
        if leap is not None and kind == STEP and lone and math.isfinite(leap.log_weight):
            paths = [leap.start.path, leap.path]
            small, large = paths if leap.x[address] > leap.start.x[address] else paths[::-1]
            if len(small.addresses) < len(large.addresses) and (
                found := rows.growing(small, large)
            ):
                self._members[family] = found | self._members.get(family, {})

    def _change(self, address: Address, leap: Leap) -> float:
        integers, start = self._context.target.integers, leap.start
        before = integers(start.x, start.path)[start.path.discrete.index(address)]
        return integers(leap.x, leap.path)[leap.path.discrete.index(address)] - before

    def learn(self, point: Point) -> bool:
        """Takes in the end of a transition. Returns whether the plan has changed."""
        integers = self._context.target.integers(point.x, point.path) if point.path.discrete else []
        self._others.leave()
        self._last = point.x | dict(zip(point.path.discrete, integers, strict=True))
        for address, value in self._last.items():
            self._presence.add(address.family, 1)
            self._values.observe(address, value)
        for family, members in self.plan.members.items():
            if min(sizes := rows.count_each(point.path, members)):
                depth = 1 + self._context.rng.randrange(min(sizes))
                where = {name: n - depth for (name, _), n in zip(members, sizes, strict=True)}
                self._rows[family][0].append(rows.component(point.x, members, where))
        if not self._rounds.ends():
            return False
        self._budget = max(MIN_BUDGET, 0.5 * self._others.take() / self._rounds.length)
        counts = {family: n / self._rounds.length for family, (n,) in self._presence.items()}
        variances: Sums[Family] = Sums(2)
        for address, (n, *_) in self._values.items():
            variances.add(address.family, n * self._values.variance(address), n)
        rates = {
            family: self._discrete_rates(family, total / n)
            if family[1]
            else self._continuous_rates(family, counts.get(family, 0.0))
            for family, (total, n) in variances.items()
        }
        wanted = sum(n * sum(rates[family]) for family, n in counts.items())
        discrete = sum(n for (_, is_discrete), n in counts.items() if is_discrete)
        leaps, novel = self._novelty[None]
        wanted = min(wanted, MAX_NEW_PATHS * leaps / novel) if novel else wanted
        attempts = coarse(
            clip(
                wanted,
                0.2,
                max(2 * self._budget, sum(counts.values()) if self._alone else discrete),
            )
        )
        growing = {family: tuple(found.items()) for family, found in self._members.items()}
        widths = self._walks.retune(self.plan.widths, self._rounds)
        self.plan = Plan(
            attempts, rates, widths, growing, fit_births(self._values), self._components()
        )
        for sums in (self._results, self._novelty, self._drift, self._values):
            sums.fade(self._rounds.fade)
        self._presence.clear()
        return True

    def _components(self) -> dict[Family, Any]:
        recent = self._context.iteration // 2 + 1
        fits = {}
        for family, pools in self._rows.items():
            sample: list[Any] = []
            for pool, kernels in zip(pools, KERNELS, strict=True):
                latest = list(pool)[-recent:]
                sample += latest[:: len(latest) // kernels + 1]
            fits[family] = fit_components(sample)
        return fits

    def _progress(self, family: Family, kind: int) -> float:
        tries, total = self._results[family, kind]
        return (total + 0.3) / (tries + 1)

    def _continuous_rates(self, family: Family, count: float) -> Rates:
        """Redraws make up for what the other moves leave undone. A few always look for modes."""
        if self._alone:
            share = clip(2 * self._progress(family, REDRAW) - 0.2, 0.1, 0.95)
            return coarse(share), coarse(1 - share), 0.0, 0.0
        moved, spread = self._drift[family]
        undone = max(0.0, 1 - moved / spread) if spread else 1.0
        rate = 0.2 / max(count, 1) + undone * min(1.0, 1.5 * self._progress(family, REDRAW))
        return coarse(rate), 0.0, 0.0, 0.0

    def _discrete_rates(self, family: Family, variance: float) -> Rates:
        """Enough attempts to cross the posterior in about a transition, most of the best kind."""
        kinds = KINDS if family in self._members else KINDS[:SPLICE]
        progress = [self._progress(family, kind) for kind in kinds]
        total = clip(2 * max(variance, 0.1) / max(progress), 0.5, self._budget)
        shares = [(PREFERENCE[kind] * progress[kind]) ** 2 for kind in kinds]
        shares = [share / sum(shares) + 0.04 for share in shares] + [0.0]
        redraw, walk, step, splice = (coarse(total * share / sum(shares)) for share in shares[:4])
        return redraw, walk, step, splice
