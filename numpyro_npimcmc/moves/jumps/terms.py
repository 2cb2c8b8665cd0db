"""The terms of a running sum, such as waiting times, as functions of their coordinates.

A term's *height* is its value, or its log if terms are positive. Two neighbours are then given by
the height of their sum and by their *balance*, the difference of their heights. Changing only the
balance moves one point of the running sum, and leaves all others where they are.

Heights are interpolated from a table. Any monotone table gives exact jumps, so an error in it
only costs acceptance.
"""

import math

import numpy as np

from numpyro_npimcmc.native.records import Floats, Record, record

EDGE = 5.0  # The table spans the coordinates from minus this to this, and goes on linearly.


@record
class Terms(Record):
    heights: Floats  # at evenly spaced coordinates times `sign`, so that they rise
    sign: float
    spacing: float
    are_positive: bool
    spread: float  # the standard deviation of the balance, when a term is divided

    def __init__(self, heights: bytes, are_positive: bool, spread: float) -> None:
        table = np.frombuffer(heights)
        sign = 1 if table[0] < table[-1] else -1
        super().__init__(heights=Floats.over(table[::sign].copy()), sign=sign)
        self.spacing = 2 * EDGE / (len(table) - 1)
        self.are_positive, self.spread = are_positive, spread

    def height(self, x: float) -> float:
        i = self._segment(x)
        return self.heights[i] + self._slope(i) * (self.sign * x + EDGE - i * self.spacing)

    def coordinate(self, height: float) -> float:
        low, high = 0, len(self.heights) - 1
        while high - low > 1:
            middle = (low + high) >> 1
            if height < self.heights[middle]:
                high = middle
            else:
                low = middle
        beyond = (height - self.heights[low]) / self._slope(low)
        return self.sign * (low * self.spacing - EDGE + beyond)

    def total(self, first: float, second: float) -> float:
        """The height of the sum of two terms, from their heights."""
        return first + _softplus(second - first) if self.are_positive else first + second

    def part(self, total: float, balance: float) -> float:
        """The coordinate of the first of two terms. The opposite balance gives the second."""
        height = total - _softplus(-balance) if self.are_positive else 0.5 * (total + balance)
        return self.coordinate(height)

    def log_density(self, x: float) -> float:
        """That of the stock measure with respect to the height, without the constant in 2π."""
        return -0.5 * x * x - math.log(self._slope(self._segment(x)))

    def log_density_of_pair(self, first: float, second: float) -> float:
        """The same for two coordinates, with respect to their total and their balance."""
        log_jacobian = 0.0 if self.are_positive else math.log(2)
        return self.log_density(first) + self.log_density(second) - log_jacobian

    def _segment(self, x: float) -> int:
        return int(min(max((self.sign * x + EDGE) / self.spacing, 0.0), len(self.heights) - 2.0))

    def _slope(self, segment: int) -> float:
        return (self.heights[segment + 1] - self.heights[segment]) / self.spacing


def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
