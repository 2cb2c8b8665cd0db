"""Where jumps draw new coordinates: from the stock measure, or from where warm-up found them."""

import math
import random
from collections.abc import Mapping
from typing import Any, NamedTuple

from numpyro_npimcmc.moves.warmup import Sums, coarse
from numpyro_npimcmc.target import Address, Coordinates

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


class BirthFitter:
    def __init__(self) -> None:
        self.moments: Sums[Address] = Sums(3)

    def observe(self, x: Coordinates) -> None:
        for address, value in x.items():
            if not address.discrete:
                self.moments.add(address, 1, value, value * value)

    def fit(self) -> Births:
        families: Sums[Any] = Sums(3)
        for address, sums in self.moments.items():
            families.add(address.family, *sums)
        fits = {}
        for key, (count, total, squares) in [*self.moments.items(), *families.items()]:
            if count >= MIN_DRAWS:
                mean = total / count
                width = 1.2 * math.sqrt(max(squares / count - mean * mean, 0.0))
                if 0 < width < 0.8 or (width and abs(mean) > 0.5):
                    fits[key] = mean, coarse(width)
        return Births(fits)
