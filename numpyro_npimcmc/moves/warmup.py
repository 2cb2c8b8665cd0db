"""What all adaptation shares: rounds, and statistics that forget the start of the chain."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any, Generic, TypeVar

from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.target import Address, Family, Path

Key = TypeVar("Key", bound=Hashable)

# Rough microseconds: for the way from NumPyro to the moves and back, and to record a path.
TRANSITION_COST, PATH_COST = 50.0, 5000.0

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


def spare_evaluations(path: Path, novelty: float = 0.0) -> float:
    """How many evaluations take as long as a transition that makes none.

    :param novelty: the share of them that find a new path.
    """
    return TRANSITION_COST / (path.cost + 0.1 + 0.01 * len(path.addresses) + novelty * PATH_COST)


class Elsewhere:
    """Counts the evaluations that other moves make between a move's turns."""

    def __init__(self, context: Context) -> None:
        self._effort, self._total, self._left_at = context.effort, 0, context.effort.evaluations

    def arrive(self) -> None:
        self._total += self._effort.evaluations - self._left_at

    def leave(self) -> None:
        self._left_at = self._effort.evaluations

    def take(self) -> int:
        total, self._total = self._total, 0
        return total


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


class Moments(Sums[Key]):
    def __init__(self) -> None:
        super().__init__(3)

    def observe(self, key: Key, value: float) -> None:
        self.add(key, 1, value, value * value)

    def mean(self, key: Key) -> float:
        return self[key][1] / self[key][0]

    def variance(self, key: Key) -> float:
        return max(self[key][2] / self[key][0] - self.mean(key) ** 2, 0.0)


class Widths:
    """Tunes the widths of single-coordinate steps so that a given share is refused.

    The result maps addresses and, for the rare ones, families.
    """

    def __init__(self, refusal_rate: float, largest: float) -> None:
        self._refusal_rate, self._largest = refusal_rate, largest
        self._counts: Sums[Address] = Sums(2)

    def observe(self, address: Address, refusals: float, tries: float) -> None:
        self._counts.add(address, refusals, tries)

    def retune(self, old: Mapping[Any, float], rounds: Rounds) -> dict[Any, float]:
        new = {key: width for key, width in old.items() if not isinstance(key, Address)}
        families: Sums[Family] = Sums(2)
        for address, (refusals, tries) in self._counts.items():
            error = (self._refusal_rate * tries - refusals) / (tries + 1)
            log_width = math.log(width_of(old, address)) + 2 * rounds.gain * error
            log_width = clip(log_width, -30, math.log(self._largest))
            families.add(address.family, tries * log_width, tries)
            if tries >= 0.3 * rounds.length:
                new[address] = coarse(math.exp(log_width))
        self._counts.clear()
        return new | {
            family: coarse(math.exp(total / n)) for family, (total, n) in families.items()
        }


def width_of(widths: Mapping[Any, float], address: Address) -> float:
    return widths.get(address) or widths.get(address.family, 0.3)


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def coarse(value: float) -> float:
    """Drops the digits in which the compiler's tiers may differ, so that they give one chain."""
    return float(f"{value:.2e}")
