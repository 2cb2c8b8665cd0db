"""Where jumps draw new coordinates: from the stock measure, or from where warm-up found them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.moves.warmup import Moments, coarse
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Floats, Record, record
from numpyro_npimcmc.target import Address

INFORMED_SHARE = 0.85
MIN_DRAWS = 5.0
NEIGHBOURS = 3

Table = tuple[tuple[float, ...], ...]


@record
class Birth(Record):
    """A mixture of the stock measure and a normal fit, if there is one."""

    mean: float
    width: float

    def draw(self, rng: Random) -> float:
        if self.width and rng.random() < INFORMED_SHARE:
            return self.mean + self.width * rng.gauss()
        return rng.gauss()

    def log_density(self, x: float) -> float:
        """Relative to the stock measure."""
        if not self.width:
            return 0.0
        z = (x - self.mean) / self.width
        informed = 0.5 * (x * x - z * z) + math.log(INFORMED_SHARE / self.width)
        return informed if informed > 40 else math.log(1 - INFORMED_SHARE + math.exp(informed))


def fit_births(seen: Moments[Address]) -> dict[Any, tuple[float, float]]:
    """Fits the continuous coordinates whose posterior is clearly not the stock measure."""
    pooled: Moments[Any] = Moments()
    for address, sums in seen.items():
        if not address.discrete:
            pooled.add(address, *sums)
            pooled.add(address.family, *sums)
    fits = {}
    for key, (count, *_) in pooled.items():
        mean, width = pooled.mean(key), 1.2 * math.sqrt(pooled.variance(key))
        if count >= MIN_DRAWS and width > 0 and (width < 0.8 or abs(mean) > 0.5):
            fits[key] = mean, coarse(width)
    return fits


@record
class Components(Record):
    """A density for all coordinates of a new row at once: kernels around rows seen in warm-up.

    Unlike separate fits it knows, say, which rate goes with which time, and where the clusters are.
    """

    centres: Floats  # kernel by kernel
    sharpness: Floats  # one over the widths
    log_heights: Floats

    def __init__(self, centres: Table, widths: Table) -> None:
        log_heights = math.log(INFORMED_SHARE / len(centres)) - np.log(widths).sum(1)
        super().__init__(
            centres=Floats.over(np.ravel(centres)),
            sharpness=Floats.over(1 / np.ravel(widths)),
            log_heights=Floats.over(log_heights),
        )

    def draw(self, rng: Random, row: Floats) -> None:
        informed, first = rng.random() < INFORMED_SHARE, rng.below(len(self.log_heights)) * len(row)
        for i in range(len(row)):
            z = rng.gauss()
            row[i] = self.centres[first + i] + z / self.sharpness[first + i] if informed else z

    def log_density(self, row: Floats) -> float:
        """Relative to the stock measure."""
        squares = 0.0
        for x in row:
            squares += x * x
        largest, total = math.log(1 - INFORMED_SHARE) - 0.5 * squares, 1.0
        for kernel, term in enumerate(self.log_heights):
            first = kernel * len(row)
            for i, x in enumerate(row):
                z = (x - self.centres[first + i]) * self.sharpness[first + i]
                term -= 0.5 * z * z
            if term > largest:
                largest, total = term, total * math.exp(largest - term) + 1
            elif term > largest - 37:  # any less is lost in rounding
                total += math.exp(term - largest)
        return largest + math.log(total) + 0.5 * squares


def fit_components(
    seen: Sequence[Mapping[Address, float]],
) -> tuple[tuple[Address, ...], Table, Table] | None:
    """The addresses that all rows share, and kernels as wide as their neighbours are far."""
    layout = tuple(address for address in seen[0] if all(address in row for row in seen))
    centres = np.unique([[row[address] for address in layout] for row in seen], axis=0)
    spread = centres.std(0)
    if len(centres) < 4 * NEIGHBOURS or not layout or spread.min() < 1e-5:
        return None
    distances = np.linalg.norm((centres[:, None] - centres) / spread, axis=-1)
    reach = np.sort(distances)[:, NEIGHBOURS, None] / math.sqrt(len(layout))
    widths = np.maximum(reach * spread, 1e-5)
    return layout, tuple(map(tuple, centres.tolist())), tuple(map(tuple, widths.tolist()))
