"""Watches the paths that are recorded, for signs that they would join."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

MAX_HISTORIES = 8  # ways by which a site that a guard follows may be reached
SPARE_PATHS = 24


class Forking:
    def __init__(self) -> None:
        self._histories: dict[str, set[int]] = defaultdict(set)
        self._firsts: set[Hashable] = set()
        self._paths = self._longest = 0

    def is_explosive(self, outcomes: Sequence[Any], sites: Sequence[tuple[str, int]]) -> bool:
        """Takes in a new path. A count or a plain loop has few enough paths to keep them whole.

        :param sites: each site that a guard follows, and the guards before it.
        """
        histories = [0]
        for outcome in outcomes:
            histories.append(hash((histories[-1], outcome)))
        for name, guards in sites:
            self._histories[name].add(histories[guards])
        self._firsts.update(histories[1:3])
        self._paths, self._longest = self._paths + 1, max(self._longest, len(outcomes))
        many = self._paths > SPARE_PATHS + len(self._firsts) + self._longest
        return many or any(len(self._histories[name]) >= MAX_HISTORIES for name, _ in sites)
