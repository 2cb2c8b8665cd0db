"""The densities from which jumps draw new coordinates: the stock measure, mixed with a fit."""

import math

import numpy as np

from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Floats, Record, record

INFORMED_SHARE = 0.85  # the weight of warm-up's fit in the mixture


@record
class Birth(Record):
    """A mixture of the stock measure and a normal fit, if there is one."""

    mean: float
    width: float  # the fit's standard deviation; zero if there is no fit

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


@record
class Components(Record):
    """A joint density for the coordinates of a new row: a kernel estimate from warm-up's rows.

    Unlike a fit to each coordinate, it captures correlations and clusters.
    """

    centres: Floats  # kernel by kernel
    sharpness: Floats  # the reciprocals of their widths
    log_heights: Floats  # each kernel's weight over the product of its widths

    def __init__(self, centres: np.ndarray, widths: np.ndarray) -> None:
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
            elif term > largest - 37:  # a smaller term is lost in rounding
                total += math.exp(term - largest)
        return largest + math.log(total) + 0.5 * squares
