"""What all adaptation shares: rounds, and statistics that forget the start of the chain."""

import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Generic, TypeVar

from numpyro_npimcmc.moves.core import Context

Key = TypeVar("Key", bound=Hashable)

MAX_ROUND = 25
MEMORY = 0.25
"""Statistics fade by a factor of e over this share of the iterations so far."""


class Rounds:
    """Splits warm-up into rounds that lengthen. Settings change only between rounds."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._began = context.iteration
        self.length = 0
        self.fade = 1.0

    def ends(self) -> bool:
        """Whether a round ends with this iteration. If so, updates its ``length`` and ``fade``."""
        done, total = self._context.iteration + 1, self._context.num_warmup
        length = done - self._began
        if length < min(1 + done // 10, MAX_ROUND) and done < total:
            return False
        self._began, self.length, self.fade = done, length, math.exp(-length / (MEMORY * done))
        return True

    @property
    def gain(self) -> float:
        """How far to trust one round's error when correcting a setting."""
        return max(0.25, 1 - 1.5 * self._context.iteration / self._context.num_warmup)


class Sums(defaultdict[Key, list[float]], Generic[Key]):
    """A few running sums for each key."""

    def __init__(self, width: int) -> None:
        super().__init__(lambda: [0.0] * width)

    def add(self, key: Key, *terms: float) -> None:
        sums = self[key]
        for i, term in enumerate(terms):
            sums[i] += term

    def fade(self, factor: float) -> None:
        for sums in self.values():
            sums[:] = [factor * total for total in sums]


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def coarse(value: float) -> float:
    """Drops the digits in which the compiler's tiers may differ, so that they give one chain."""
    return float(f"{value:.2e}")
