"""Where jumps draw new coordinates: from the stock measure, or from where warm-up found them."""

import math
import random
from collections.abc import Mapping
from typing import Any, NamedTuple

from numpyro_npimcmc.moves.warmup import Moments, coarse
from numpyro_npimcmc.target import Address

INFORMED_SHARE = 0.7
MIN_DRAWS = 5.0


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
