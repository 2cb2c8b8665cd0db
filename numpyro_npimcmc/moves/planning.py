"""Warm-up for jump moves: how many to try, on which sites, and of which kind."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from numpyro_npimcmc.moves import rows
from numpyro_npimcmc.moves.births import fit_births
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.flight import FREE_GROWTH
from numpyro_npimcmc.moves.growth import Growth
from numpyro_npimcmc.moves.leaps import KINDS, REDRAW, SPLICE, Habit, Leaps
from numpyro_npimcmc.moves.warmup import (
    MAX_ROUND,
    Elsewhere,
    Moments,
    Rounds,
    Sums,
    Widths,
    clip,
    coarse,
    spare_evaluations,
)
from numpyro_npimcmc.target import Address, Coordinates, Family
from numpyro_npimcmc.walk import NO_GRAPH, Graph

Rates = tuple[float, float, float, float]

DISCRETE_RATES: Rates = (0.15, 0.05, 0.5, 0.0)
CONTINUOUS_RATES: Rates = (0.1, 0.1, 0.0, 0.0)
PREFERENCE: Rates = (0.5, 0.5, 1.0, 3.0)
"""A step that drops the row just added only looks like progress; a splice renews any row."""
MAX_RECORDINGS = 2.0, 0.2
"""In a transition, without joins and with them. One costs as much as a hundred evaluations."""
SITES_OF_A_PATH = 10
RENEWALS_WANTED = 2.0  # that are accepted, in a transition
MIN_RENEWALS = 5.0  # to judge them by
SPARE_SHARE = 1.5  # attempts count as free up to this many times the cost of an empty transition
MAX_SURPLUS = 8.0  # how many times the attempts that seem needed are made, if they are free
MIN_BUDGET = 12.0
"""The evaluations that a site may get in a transition, unless the other moves use more."""


class Plan(NamedTuple):
    attempts: float = 4.0  # in each transition; it must not depend on the state
    rates: Mapping[Family, Rates] = {}  # how often to try each kind on a coordinate, relatively
    widths: Mapping[Any, float] = {}  # of a walk
    members: Mapping[Family, tuple[rows.Member, ...]] = {}  # what grows with a count
    births: Mapping[Any, tuple[float, float]] = {}
    components: Mapping[Family, Any] = {}  # where a count's new rows are born
    renewals: int = 0  # of the whole trace, in each transition
    free_growth: int = FREE_GROWTH

    def rates_of(self, address: Address) -> Rates:
        return self.rates.get(address.family) or (
            DISCRETE_RATES if address.discrete else CONTINUOUS_RATES
        )


class Planner:
    """Gathers statistics over a round of transitions, and then changes the plan.

    :param alone: whether there are no trajectories to move the continuous coordinates.
    """

    def __init__(self, context: Context, plan: Plan, alone: bool) -> None:
        self.plan, self._context, self._alone = plan, context, alone
        self._rounds = Rounds(context)
        self._results: Sums[tuple[Family, int]] = Sums(2)  # tries, expected squared change
        self._walks = Widths(refusal_rate=0.5, largest=3.0)
        self._presence: Sums[Family] = Sums(1)  # this round's coordinates
        self.growth = Growth(context, plan.members)
        self._values: Moments[Address] = Moments()  # continuous coordinates, discrete values
        self._drift: Sums[Family] = Sums(2)  # the squared move between our turns, and the variance
        self._last: Coordinates = {}
        self._recordings = 0
        self._renewals: Sums[None] = Sums(2)  # tries, and their acceptance probabilities
        self._novelty: Sums[None] = Sums(2)  # leaps, and those that took a new recording
        self._others = Elsewhere(context)

    def arrive(self, point: Point) -> None:
        """Takes in what the other moves have done since the last turn."""
        self._others.arrive()
        self._recordings = self._graph.recordings
        for address, value in point.x.items():
            if not address.discrete and address in self._last:
                moved = (value - self._last[address]) ** 2
                self._drift.add(address.family, moved, self._values.variance(address))

    def learn(self, point: Point, leaps: Leaps, habits: Mapping[Family, Habit]) -> bool:
        """Takes in the end of a transition. Returns whether the plan has changed."""
        self._count_paths(leaps)
        self._renewals.add(None, leaps.num_renewals, leaps.renewed)
        integers = self._context.target.integers(point.x) if point.path.discrete else []
        self._others.leave()
        self._last = point.x | dict(zip(point.path.discrete, integers, strict=True))
        for address, value in self._last.items():
            self._presence.add(address.family, 1)
            self._values.observe(address, value)
        self.growth.observe_state(point)
        if not self._rounds.ends():
            return False
        self._collect(leaps, habits)
        self.plan = self._replan(point)._replace(free_growth=leaps.suggest_growth())
        for sums in (self._results, self._novelty, self._renewals, self._drift, self._values):
            sums.fade(self._rounds.fade)
        self._presence.clear()
        return True

    def _count_paths(self, leaps: Leaps) -> None:
        novel = max(self._graph.recordings - self._recordings, leaps.wasted / SITES_OF_A_PATH)
        leaps.wasted = 0
        self._novelty.add(None, leaps.num_attempts + leaps.num_renewals, novel)

    @property
    def _graph(self) -> Graph:
        shortcut = self._context.target.shortcut
        return shortcut.graph if shortcut else NO_GRAPH

    def _collect(self, leaps: Leaps, habits: Mapping[Family, Habit]) -> None:
        for family, habit in habits.items():
            for kind in KINDS:
                self._results.add((family, kind), habit.tries[kind], habit.progress[kind])
        for address, slot in leaps.coordinates.items():
            if slot.walks:
                self._walks.observe(address, slot.refusals, slot.walks)
                slot.refusals = slot.walks = 0.0

    def _replan(self, point: Point) -> Plan:
        leaps, novel = self._novelty[None]
        novelty = novel / leaps if leaps else 0.0
        spare = SPARE_SHARE * spare_evaluations(point.path, novelty)
        budget = max(MIN_BUDGET, spare, 0.5 * self._others.take() / self._rounds.length)
        members, components = self.growth.conclude()
        counts = {family: n / self._rounds.length for family, (n,) in self._presence.items()}
        variances: Sums[Family] = Sums(2)
        for address, (n, *_) in self._values.items():
            variances.add(address.family, n * self._values.variance(address), n)
        rates = {
            family: self._discrete_rates(family, total / n, budget, splices=family in members)
            if family[1]
            else self._continuous_rates(family, counts.get(family, 0.0))
            for family, (total, n) in variances.items()
        }
        wanted = sum(n * sum(rates[family]) for family, n in counts.items())
        affordable = MAX_RECORDINGS[self._graph.has_joins] / novelty if novelty else math.inf
        wanted = max(min(wanted, affordable), min(MAX_SURPLUS * wanted, spare))
        left_to_us = sum(n for (_, discrete), n in counts.items() if discrete or self._alone)
        attempts = coarse(clip(wanted, 0.2, max(2 * budget, left_to_us)))
        widths = self._walks.retune(self.plan.widths, self._rounds)
        return Plan(
            attempts,
            rates,
            widths,
            members,
            fit_births(self._values),
            components,
            self._count_renewals(budget, affordable),
        )

    def _count_renewals(self, budget: float, affordable: float) -> int:
        """Where the data say little, a few draws of the prior do more than any number of small
        steps. They roam all paths, so they are only tried once those join.
        """
        tries, accepted = self._renewals[None]
        if not self._graph.has_joins:
            return 0
        if tries < MIN_RENEWALS:
            return int(self._context.iteration + MAX_ROUND < self._context.num_warmup)
        rate = accepted / tries
        return (
            round(min(RENEWALS_WANTED / rate, budget, max(affordable, 1)))
            if rate * budget > 0.5
            else 0
        )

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

    def _discrete_rates(
        self, family: Family, variance: float, budget: float, splices: bool
    ) -> Rates:
        """Enough attempts to cross the posterior in about a transition, most of the best kind."""
        kinds = KINDS if splices else KINDS[:SPLICE]
        progress = [self._progress(family, kind) for kind in kinds]
        total = clip(2 * max(variance, 0.1) / max(progress), 0.5, budget)
        shares = [(PREFERENCE[kind] * progress[kind]) ** 2 for kind in kinds]
        shares = [share / sum(shares) + 0.04 for share in shares] + [0.0]
        redraw, walk, step, splice = (coarse(total * share / sum(shares)) for share in shares[:4])
        return redraw, walk, step, splice
