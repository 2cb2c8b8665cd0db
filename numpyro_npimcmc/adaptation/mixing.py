"""Measures each coordinate's variance, and how well the moves other than jumps mix it.

A coordinate's *unmixed share* is one minus its mean squared move between two turns of the jumps,
over its variance. It is 1 if the other moves leave it where it is, and near 0 if they mix it well.
"""

import math
from collections.abc import Mapping

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.statistics import Moments, Sums, coarse
from numpyro_npimcmc.moves.jumps.proposal import JumpCoordinate
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.moves.site_groups import SiteGroups
from numpyro_npimcmc.target import Address, SiteGroup


class Mixing:
    def __init__(self, site_group: SiteGroups) -> None:
        self._site_group = site_group
        self.values: Moments[Address] = Moments()  # continuous coordinates, discrete values
        self.has_later_discrete = False  # whether anything is read before a discrete coordinate
        # The number of turns, and the squared moves between them.
        self._drift: Sums[Address] = Sums(2)
        self._presence: Sums[Address] = Sums(1)  # the states of this round that had the coordinate
        self._not_coins: set[SiteGroup] = set()

        # Figures for each site group, as of the last round.
        self.counts: dict[SiteGroup, float] = {}  # the mean number of its coordinates in a state
        self.variances: dict[SiteGroup, float] = {}
        self.unmixed: dict[SiteGroup, float] = {}  # the largest unmixed share among its coordinates
        # Its coordinates, each weighted by its emphasis.
        self.emphasised_counts: dict[SiteGroup, float] = {}
        # Its coordinates, each weighted by how poorly the other moves mix it.
        self.unmixed_counts: dict[SiteGroup, float] = {}

    def collect(self, coordinates: Mapping[Address, JumpCoordinate]) -> None:
        """Moves a round's sums out of the coordinates."""
        for address, it in coordinates.items():
            if it.visits:
                self._presence.add(address, it.visits)
                self.values.add(address, it.visits, it.total, it.squares)
                it.visits = it.total = it.squares = 0.0
            if it.drifts:
                self._drift.add(address, it.drifts, it.squared_drift)
                it.drifts = it.squared_drift = 0.0

    def crossing(self, site_group: SiteGroup, plan: Plan) -> float:
        """The squared distance between two independent values of a discrete site.

        Labels have no order, so for them any change counts as one.
        """
        return 1.0 if site_group in plan.labels else 2 * max(self.variances[site_group], 0.1)

    def fade(self, factor: float) -> None:
        self.values.fade(factor)
        self._drift.fade(factor)

    def conclude(self, plan: Plan, turns: int, effort: float) -> Plan:
        """Updates the figures for each site group, and the plan's emphasis, magnitudes and coins.

        :param effort: evaluations per transition by the other moves.
        """
        least = min(effort / TUNING.long_effort, 1.0) / 2
        # The states, states × variance, squares, turns × variance, and squared moves.
        site_groups: Sums[SiteGroup] = Sums(5)
        unmixed: dict[Address, float] = {}
        for address, (n, total, squares) in self.values.items():
            variance, (count, moved) = self.values.variance(address), self._drift[address]
            site_groups.add(
                self._site_group(address), n, n * variance, squares, count * variance, moved
            )
            if address.discrete and abs(squares - total) > 1e-6 * n:  # for 0 and 1 they are equal
                self._not_coins.add(self._site_group(address))
            if count >= TUNING.min_turns:
                unmixed[address] = _unmixed_share(moved, count * variance, least)
        self.variances = {
            site_group: total / n for site_group, (n, total, *_) in site_groups.items()
        }
        self.unmixed = {
            group: _unmixed_share(moved, spread, least)
            for group, (*_, spread, moved) in site_groups.items()
        }
        for address, share in unmixed.items():
            site_group = self._site_group(address)
            self.unmixed[site_group] = max(self.unmixed[site_group], share)
        emphasis = {
            address: coarse(
                max(share / self.unmixed[self._site_group(address)], TUNING.min_emphasis)
            )
            for address, share in unmixed.items()
            if share < TUNING.clearly_better * self.unmixed[self._site_group(address)]
        }
        present: Sums[SiteGroup] = Sums(2)
        for address, (n,) in self._presence.items():
            present.add(self._site_group(address), n / turns, n / turns * emphasis.get(address, 1))
        self._presence.clear()
        self.counts = {site_group: n for site_group, (n, _) in present.items()}
        self.emphasised_counts = {site_group: n for site_group, (_, n) in present.items()}
        self.unmixed_counts = {
            group: share * self.emphasised_counts.get(group, 0.01)
            for group, share in self.unmixed.items()
        }
        return plan._replace(
            emphasis=emphasis,
            magnitudes={
                group: coarse(math.sqrt(sums[2] / sums[0])) for group, sums in site_groups.items()
            },
            coins=frozenset(
                group for group in self.variances if group[1] and group not in self._not_coins
            ),
        )


def _unmixed_share(moved: float, spread: float, least: float) -> float:
    return max(least, 1 - moved / spread) if spread else 1.0
