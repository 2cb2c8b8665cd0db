"""How widely each coordinate ranges, and how much of that the other moves cover."""

import math
from collections.abc import Mapping

from numpyro_npimcmc.adaptation.statistics import Moments, Sums, coarse
from numpyro_npimcmc.moves.core import Point
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.moves.site_groups import SiteGroups
from numpyro_npimcmc.target import Address, Coordinates, SiteGroup

MIN_EMPHASIS = 0.1
LONG_EFFORT = 400.0
"""Trajectories that take so many evaluations mean a hard geometry, in which they get stuck too
seldom for warm-up to see. Half of their work then counts as undone.
"""
MIN_TURNS = 10.0  # to judge a coordinate apart from its site group


class Mixing:
    def __init__(self, site_group: SiteGroups) -> None:
        self._site_group = site_group
        self.values: Moments[Address] = Moments()  # continuous coordinates, discrete values
        self.has_later_discrete = False  # whether anything is read before a discrete coordinate
        self._drift: Sums[Address] = Sums(2)  # the turns, and the squared moves between them
        self._presence: Sums[Address] = Sums(1)  # in this round
        self._not_coins: set[SiteGroup] = set()
        self._last: Coordinates = {}

        # For each site group, as of the last round.
        self.counts: dict[SiteGroup, float] = {}  # of coordinates in a state
        self.variances: dict[SiteGroup, float] = {}
        self.undone: dict[SiteGroup, float] = {}  # by the other moves, from 0 to 1, at the worst
        self.emphasised: dict[SiteGroup, float] = {}  # the count, weighed by emphasis
        self.backlog: dict[SiteGroup, float] = {}  # and by what is undone

    def arrive(self, point: Point) -> None:
        last, drift = self._last, self._drift
        for address, x in point.x.items():
            if not address.discrete and address in last:
                drift.add(address, 1, (x - last[address]) ** 2)

    def leave(self, point: Point, values: Mapping[Address, float]) -> None:
        self._last = {**point.x, **values}
        for address, value in self._last.items():
            self._presence[address][0] += 1
            self.values.observe(address, value)
        self.has_later_discrete |= bool(values) and point.path.discrete != point.path.addresses[:1]

    def crossing(self, site_group: SiteGroup, plan: Plan) -> float:
        """The progress with which a discrete site crosses its posterior. Labels have no order."""
        return 1.0 if site_group in plan.labels else 2 * max(self.variances[site_group], 0.1)

    def fade(self, factor: float) -> None:
        self.values.fade(factor)
        self._drift.fade(factor)

    def conclude(self, plan: Plan, turns: int, effort: float) -> Plan:
        """:param effort: the evaluations of the other moves in a transition."""
        least = min(effort / LONG_EFFORT, 1.0) / 2
        site_groups: Sums[SiteGroup] = Sums(
            5
        )  # states, variance, squares, turns times variance, moves
        undone: dict[Address, float] = {}
        for address, (n, total, squares) in self.values.items():
            variance, (count, moved) = self.values.variance(address), self._drift[address]
            site_groups.add(
                self._site_group(address), n, n * variance, squares, count * variance, moved
            )
            if address.discrete and abs(squares - total) > 1e-6 * n:  # for 0 and 1 they are equal
                self._not_coins.add(self._site_group(address))
            if count >= MIN_TURNS:
                undone[address] = _undone(moved, count * variance, least)
        self.variances = {
            site_group: total / n for site_group, (n, total, *_) in site_groups.items()
        }
        self.undone = {
            f: _undone(moved, spread, least) for f, (*_, spread, moved) in site_groups.items()
        }
        for address, share in undone.items():
            self.undone[self._site_group(address)] = max(
                self.undone[self._site_group(address)], share
            )
        emphasis = {
            address: coarse(max(share / self.undone[self._site_group(address)], MIN_EMPHASIS))
            for address, share in undone.items()
            if share < 0.7 * self.undone[self._site_group(address)]
        }
        present: Sums[SiteGroup] = Sums(2)
        for address, (n,) in self._presence.items():
            present.add(self._site_group(address), n / turns, n / turns * emphasis.get(address, 1))
        self._presence.clear()
        self.counts = {site_group: n for site_group, (n, _) in present.items()}
        self.emphasised = {site_group: n for site_group, (_, n) in present.items()}
        self.backlog = {f: share * self.emphasised.get(f, 0.01) for f, share in self.undone.items()}
        return plan._replace(
            emphasis=emphasis,
            magnitudes={f: coarse(math.sqrt(sums[2] / sums[0])) for f, sums in site_groups.items()},
            coins=frozenset(f for f in self.variances if f[1] and f not in self._not_coins),
        )


def _undone(moved: float, spread: float, least: float) -> float:
    return max(least, 1 - moved / spread) if spread else 1.0
