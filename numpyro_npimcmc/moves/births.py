"""Where jumps draw new coordinates: from the stock measure, or from where warm-up found them."""

import math
import random
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.moves.warmup import Moments, coarse
from numpyro_npimcmc.target import Address

INFORMED_SHARE = 0.85
MIN_DRAWS = 5.0
NEIGHBOURS = 3

Table = tuple[tuple[float, ...], ...]


class Births(NamedTuple):
    """A mixture of the stock measure and a normal fit, by address or else by family."""

    fits: Mapping[Any, tuple[float, float]] = {}

    def draw(self, address: Address, rng: random.Random) -> float:
        fit = self.fits.get(address) or self.fits.get(address.family)
        return rng.gauss(*fit) if fit and rng.random() < INFORMED_SHARE else rng.gauss()

    def log_density(self, address: Address, x: float) -> float:
        """Relative to the stock measure."""
        fit = self.fits.get(address) or self.fits.get(address.family)
        if fit is None:
            return 0.0
        informed = 0.5 * (x * x - ((x - fit[0]) / fit[1]) ** 2) + math.log(INFORMED_SHARE / fit[1])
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


class Components:
    """A density for all coordinates of a new row at once: kernels around rows seen in warm-up.

    Unlike separate fits it knows, say, which rate goes with which time, and where the clusters are.
    """

    def __init__(self, centres: Table, widths: Table) -> None:
        self._centres, self._widths = centres, widths
        mean, precision = np.array(centres), np.array(widths) ** -2.0
        # The log of each kernel over the stock density is linear in (1, x, x²).
        constant = 0.5 * (np.log(precision) - precision * mean**2).sum(1, keepdims=True)
        constant += math.log(INFORMED_SHARE / len(centres))
        self._coefficients = np.hstack([constant, precision * mean, 0.5 * (1 - precision)])
        self._ones = np.ones(len(centres))

    def draw(self, rng: random.Random) -> list[float]:
        if rng.random() >= INFORMED_SHARE:
            return [rng.gauss() for _ in self._centres[0]]
        kernel = int(rng.random() * len(self._centres))
        return list(map(rng.gauss, self._centres[kernel], self._widths[kernel]))

    def log_density(self, row: Sequence[float]) -> float:
        """Relative to the stock measure."""
        squares = [x * x for x in row]
        logs = self._coefficients.dot([1.0, *row, *squares])
        if sum(squares) > 600:  # `exp` would overflow
            return float(np.logaddexp.reduce(logs, initial=math.log(1 - INFORMED_SHARE)))
        return math.log(1 - INFORMED_SHARE + np.exp(logs).dot(self._ones))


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
