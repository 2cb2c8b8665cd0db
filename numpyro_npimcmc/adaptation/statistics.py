"""What all adaptation shares: rounds, and statistics that forget the start of the chain."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any, Generic, TypeVar

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.moves.settings import width_of
from numpyro_npimcmc.target import Address, SiteGroup

Key = TypeVar("Key", bound=Hashable)


class Rounds:
    """Splits warm-up into rounds that lengthen. Settings change only between rounds."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._began = context.iteration
        self.length = 0
        self.fade = 1.0

    @property
    def next_end(self) -> int:
        """The number of iterations after which the present round ends."""
        done = self._began + 1
        while done - self._began < min(1 + done // 10, TUNING.max_round):
            done += 1
        return min(done, self._context.num_warmup)

    def end(self) -> None:
        """Ends the round with the present iteration, and updates ``length`` and ``fade``."""
        done = self._context.iteration + 1
        self.length, self._began = done - self._began, done
        self.fade = math.exp(-self.length / (TUNING.memory * done))

    @property
    def elapsed(self) -> float:
        """The share of warm-up that is over."""
        return (self._context.iteration + 1) / self._context.num_warmup

    @property
    def gain(self) -> float:
        """The learning rate, by which a round's error is multiplied when a setting is corrected."""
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


class Moments(Sums[Key]):
    """The count, sum and sum of squares for each key."""

    def __init__(self) -> None:
        super().__init__(3)

    def observe(self, key: Key, value: float) -> None:
        sums = self[key]
        sums[0] += 1
        sums[1] += value
        sums[2] += value * value

    def mean(self, key: Key) -> float:
        return self[key][1] / self[key][0]

    def variance(self, key: Key) -> float:
        return max(self[key][2] / self[key][0] - self.mean(key) ** 2, 0.0)


class Widths:
    """Tunes the widths of single-coordinate steps towards a given rejection rate.

    Each site group gets a width, and so does each address that is tried often.
    """

    def __init__(self, context: Context, refusal_rate: float, largest: float) -> None:
        self._site_group, self._refusal_rate, self._largest = (
            context.site_group,
            refusal_rate,
            largest,
        )
        self._counts: Sums[Address] = Sums(2)

    def observe(self, address: Address, refusals: float, tries: float) -> None:
        self._counts.add(address, refusals, tries)

    def retune(self, old: Mapping[Any, float], rounds: Rounds) -> dict[Any, float]:
        new = {key: width for key, width in old.items() if not isinstance(key, Address)}
        site_groups: Sums[SiteGroup] = Sums(2)
        for address, (refusals, tries) in self._counts.items():
            error = (self._refusal_rate * tries - refusals) / (tries + 1)
            log_width = (
                math.log(width_of(old, address, self._site_group(address)))
                + 2 * rounds.gain * error
            )
            log_width = clip(log_width, -30, math.log(self._largest))
            site_groups.add(self._site_group(address), tries * log_width, tries)
            if tries >= 0.3 * rounds.length:
                new[address] = coarse(math.exp(log_width))
        self._counts.clear()
        return new | {
            site_group: coarse(math.exp(total / n))
            for site_group, (total, n) in site_groups.items()
        }


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def coarse(value: float) -> float:
    """Rounds to three digits, so that the interpreter and machine code give the same settings."""
    return float(f"{value:.2e}")
