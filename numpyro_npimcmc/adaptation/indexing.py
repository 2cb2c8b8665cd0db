"""Finds the discrete site groups whose values are labels, that is, index rows."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.moves.jumps import numbering
from numpyro_npimcmc.moves.settings import Member, Plan
from numpyro_npimcmc.target import Address, Path, SiteGroup, address


class Indexing:
    """Keeps each hypothesis until a state contradicts it. Each assumes a lowest label, 0 or 1."""

    def __init__(self) -> None:
        # Labels are numbered as they appear: the members that have a row for each label, with their
        # number of spare rows.
        self._in_order: dict[tuple[SiteGroup, int], set[tuple[Member, int]]] = {}
        # A count bounds the labels: how many states use its last row, or None once refuted.
        self._counted: dict[tuple[SiteGroup, int, SiteGroup], int | None] = {}
        self._states = defaultdict[SiteGroup, int](int)
        self._largest = defaultdict[SiteGroup, int](int)  # the most distinct labels in one state
        self._together: dict[SiteGroup, np.ndarray] = {}  # how often two items have shared a label

    def observe_clusters(self, values: Mapping[Address, float], plan: Plan, fade: float) -> None:
        for site_group in plan.labels:
            labels = np.array(
                [value for each, value in values.items() if each.site_group == site_group]
            )
            if len(labels) <= TUNING.max_related:
                now = labels[:, None] == labels
                before = self._together.get(site_group, np.ones(0))
                self._together[site_group] = now + (
                    fade * before if before.shape == now.shape else 0.0
                )

    def observe(self, path: Path, values: Mapping[Address, float], plan: Plan) -> None:
        site_groups = defaultdict[SiteGroup, list[int]](list)
        for each, value in values.items():
            site_groups[each.site_group].append(int(value))
        for site_group, labels in site_groups.items():
            if len(labels) >= TUNING.min_labels:
                self._states[site_group] += 1
                self._largest[site_group] = max(self._largest[site_group], len(set(labels)))
                for first in (0, 1):
                    self._test(site_group, [label - first for label in labels], first, path, plan)

    def _test(
        self, site_group: SiteGroup, labels: list[int], first: int, path: Path, plan: Plan
    ) -> None:
        rows, distinct = numbering.count_rows(path), list(dict.fromkeys(labels))
        fitting = {
            (member, count - len(distinct))
            for member, count in rows.items()
            if member[0] != site_group[0] and count - len(distinct) in (0, 1)
        }
        if distinct != list(range(len(distinct))):
            fitting = set()
        self._in_order[site_group, first] = fitting & self._in_order.get(
            (site_group, first), fitting
        )
        for count, members in plan.members.items():
            size = min(rows.get(member, 0) for member in members)
            key, is_member = (site_group, first, count), site_group[0] in dict(members)
            reached = self._counted.get(key, 0)
            fits = reached is not None and not is_member and 0 <= min(labels) <= max(labels) < size
            self._counted[key] = (reached or 0) + (max(labels) == size - 1) if fits else None

    def conclude(self, plan: Plan) -> Plan:
        labels: dict[SiteGroup, Any] = {}
        for (site_group, first), members in self._in_order.items():
            if (
                members
                and self._states[site_group] >= TUNING.min_label_states
                and self._largest[site_group] > 1
            ):
                labels[site_group] = tuple(sorted(member for member, _ in members)), first, None
        for (site_group, first, count), reached in self._counted.items():
            if reached and 4 * reached >= self._states[site_group] >= TUNING.min_label_states:
                labels[site_group] = plan.members[count], first, address(count[0], (), True)
        affinities = {
            site_group: (255 * counts / counts[0, 0]).astype(np.uint8).tobytes()
            for site_group, counts in self._together.items()
            if counts.size
        }
        return plan._replace(labels=labels, affinities=affinities)
