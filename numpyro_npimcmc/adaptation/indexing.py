"""Finds the discrete families whose values index rows."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_npimcmc.moves.jumps import numbering
from numpyro_npimcmc.moves.settings import Member, Plan
from numpyro_npimcmc.target import Address, Family, Path, address

MIN_ITEMS, MIN_STATES = 3, 4
MAX_RELATED = 500  # items, for a table of all pairs


class Indexing:
    """Each guess holds until a state contradicts it. A guess names the label of the first row."""

    def __init__(self) -> None:
        # Where labels are numbered as they appear: the members that have a row for each.
        self._in_order: dict[tuple[Family, int], set[tuple[Member, int]]] = {}
        # Where a count bounds them: the states in which they reach its last row, or None.
        self._counted: dict[tuple[Family, int, Family], int | None] = {}
        self._states = defaultdict[Family, int](int)
        self._largest = defaultdict[Family, int](int)
        self._together: dict[Family, np.ndarray] = {}  # how often two items have shared a label

    def observe_groups(self, values: Mapping[Address, float], plan: Plan, fade: float) -> None:
        for family in plan.labels:
            labels = np.array([value for each, value in values.items() if each.family == family])
            if len(labels) <= MAX_RELATED:
                now = labels[:, None] == labels
                before = self._together.get(family, np.ones(0))
                self._together[family] = now + (fade * before if before.shape == now.shape else 0.0)

    def observe(self, path: Path, values: Mapping[Address, float], plan: Plan) -> None:
        families = defaultdict[Family, list[int]](list)
        for each, value in values.items():
            families[each.family].append(int(value))
        for family, labels in families.items():
            if len(labels) >= MIN_ITEMS:
                self._states[family] += 1
                self._largest[family] = max(self._largest[family], len(set(labels)))
                for first in (0, 1):
                    self._test(family, [label - first for label in labels], first, path, plan)

    def _test(self, family: Family, labels: list[int], first: int, path: Path, plan: Plan) -> None:
        rows, distinct = numbering.count_rows(path), list(dict.fromkeys(labels))
        fitting = {
            (member, count - len(distinct))
            for member, count in rows.items()
            if member[0] != family[0] and count - len(distinct) in (0, 1)
        }
        if distinct != list(range(len(distinct))):
            fitting = set()
        self._in_order[family, first] = fitting & self._in_order.get((family, first), fitting)
        for count, members in plan.members.items():
            size = min(rows.get(member, 0) for member in members)
            key, is_member = (family, first, count), family[0] in dict(members)
            reached = self._counted.get(key, 0)
            fits = reached is not None and not is_member and 0 <= min(labels) <= max(labels) < size
            self._counted[key] = (reached or 0) + (max(labels) == size - 1) if fits else None

    def conclude(self, plan: Plan) -> Plan:
        labels: dict[Family, Any] = {}
        for (family, first), members in self._in_order.items():
            if members and self._states[family] >= MIN_STATES and self._largest[family] > 1:
                labels[family] = tuple(sorted(member for member, _ in members)), first, None
        for (family, first, count), reached in self._counted.items():
            if reached and 4 * reached >= self._states[family] >= MIN_STATES:
                labels[family] = plan.members[count], first, address(count[0], (), True)
        affinities = {
            family: (255 * counts / counts[0, 0]).astype(np.uint8).tobytes()
            for family, counts in self._together.items()
            if counts.size
        }
        return plan._replace(labels=labels, affinities=affinities)
