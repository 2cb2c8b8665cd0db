"""Labels: discrete values that index rows, as ``z_i`` picks ``mean_{z_i}``.

When rows move, the labels are renumbered to match. An *item* is a coordinate that holds a label,
and a *cluster* is the items that share one.

Either a count sets the number of rows, or there is a row for each label in use. In the second case
the labels are numbered as they first appear, as in a Chinese restaurant process.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from numpyro_npimcmc.moves.jumps.proposal import Jump, JumpCoordinate, JumpProposal
from numpyro_npimcmc.moves.jumps.rows import GONE, Rows
from numpyro_npimcmc.moves.settings import HOLDING, VARIANTS, Plan
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched
from numpyro_npimcmc.native.records import Floats, Ints, Records, record
from numpyro_npimcmc.target import SiteGroup, held, held_value

MIN_AFFINITY = 0.02  # added to every affinity, so that an item can join any cluster


@record
class Labels(Dispatching):
    site_group: int
    first: int  # the label of the first row
    count: JumpCoordinate | None  # that sets the number of rows, if there is one
    rows: Rows

    items: Records[JumpCoordinate]
    labels: Ints  # of the items, from zero; a new row has the next number
    sizes: Ints  # of the start's clusters, and a zero for a new one
    growth: int  # the proposed change in the number of rows
    affinities: Floats  # for each pair of items, how often they shared a label in warm-up
    cluster_weights: Floats  # one item's total affinity for each cluster

    def __init__(
        self, proposal: JumpProposal, plan: Plan, site_group: SiteGroup, variant: int
    ) -> None:
        members, first, count = plan.labels[site_group]
        super().__init__(items=Records(), labels=Ints(), sizes=Ints(), first=first)
        self.site_group, self.count = (
            proposal.number_of(site_group),
            count and proposal.coordinate(count),
        )
        together = np.frombuffer(plan.affinities.get(site_group, b""), np.uint8)
        self.affinities, self.cluster_weights = Floats.over(together / 255 + MIN_AFFINITY), Floats()
        self.rows = Rows(proposal, plan, members, count and count.site_group, variant)

    @dispatched
    def read(self, proposal: JumpProposal) -> bool:
        """Reads the start's labels. Returns False if they do not fit the structure in the plan."""
        self.rows.begin(proposal)
        self.items.clear()
        self.labels.clear()
        used, has_count = 0, False
        for coordinate in proposal.start.coordinates:
            has_count = has_count | (coordinate is self.count)
            if coordinate.site_group == self.site_group:
                label = int(held_value(coordinate.old)) - self.first
                if not 0 <= label < self.rows.size or (self.count is None and label > used):
                    return False
                used = max(used, label + 1)
                self.items.append(coordinate)
                self.labels.append(label)
        if self.count is None:
            self.rows.size = used
        self.sizes.clear()
        for _ in range(self.rows.size + 1):
            self.sizes.append(0)
        for label in self.labels:
            self.sizes[label] += 1
        return has_count or self.count is None

    @dispatched
    def write(self, proposal: JumpProposal, opened: bool, closed: int) -> None:
        """Proposes ``labels``, and moves the rows to match.

        :param opened: whether the new label is in use.
        :param closed: a label that has lost its last item, or ``GONE``.
        """
        rows, count = self.rows, self.count
        self.growth = opened - (closed != GONE)
        if count is None:
            self._number_as_they_appear()
        else:
            place = proposal.rng.below(rows.size + 1) if opened else closed
            rows.open_or_close(place, opened)
            rows.mapping.append(place)
            count.x = held(held_value(count.old) + self.growth)
        rows.rename(proposal)
        if opened:
            rows.draw(proposal, rows.mapping[rows.size])
        if closed != GONE:
            rows.score(proposal, closed)
        self.follow_rows()

    @dispatched
    def weigh_clusters(self, item: int) -> float:
        """Fills ``cluster_weights`` for an item, leaving the item itself out. Returns their sum."""
        count, total = len(self.items), 0.0
        is_known = len(self.affinities) == count * count
        self.cluster_weights.clear()
        for _ in range(self.rows.size + 1):
            self.cluster_weights.append(0.0)
        for other, label in enumerate(self.labels):
            if other != item:
                affinity = self.affinities[item * count + other] if is_known else 1.0
                self.cluster_weights[label] += affinity
                total += affinity
        return total

    def cluster_at(self, ticket: float) -> int:
        """The cluster in which the cumulative sum of ``cluster_weights`` passes ``ticket``."""
        chosen = GONE
        for cluster, weight in enumerate(self.cluster_weights):
            if ticket >= 0 and weight:
                chosen = cluster
            ticket -= weight
        return chosen

    def follow_rows(self) -> bool:
        """Renumbers the labels by ``rows.mapping``. Returns False if a row in use has gone."""
        for i, item in enumerate(self.items):
            row = self.rows.mapping[self.labels[i]]
            if row == GONE:
                return False
            item.x = held(row + self.first)
        return True

    @dispatched
    def can_return(self, proposal: JumpProposal) -> bool:
        """Whether the new route has the same items and count, and the expected number of rows."""
        seen, count = 0, self.count
        for coordinate in proposal.route.coordinates:
            if coordinate.site_group == self.site_group:
                if seen == len(self.items) or coordinate is not self.items[seen]:
                    return False
                seen += 1
        if seen < len(self.items) or (count is not None and not proposal.route.reads(count)):
            return False
        return self.rows.has_grown(proposal, self.growth)

    def _number_as_they_appear(self) -> None:
        mapping, used = self.rows.mapping, 0
        mapping.clear()
        for _ in range(self.rows.size + 1):
            mapping.append(GONE)
        for label in self.labels:
            if mapping[label] == GONE:
                mapping[label] = used
                used += 1


@record
class Relabelling(Jump):
    """A jump that gives items other labels. Their site group is its subject or its argument."""

    labels: Labels

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.labels = Labels(proposal, plan, subject or argument, variant)

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return VARIANTS[HOLDING:]

    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        return self.labels.rows.supply(proposal, coordinate)

    def can_return(self, proposal: JumpProposal) -> bool:
        return self.labels.can_return(proposal)
