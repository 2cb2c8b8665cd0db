"""The metric: a scale for each coordinate, and dense blocks over some sets of them."""

import math
from collections.abc import Sequence

import numpy as np

from numpyro_npimcmc.moves.cholesky import Cholesky
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched
from numpyro_npimcmc.native.records import Floats, Ints, Records, record
from numpyro_npimcmc.runtime.route import Coordinate, Route

# A kick may be any function of the position without harm to exactness. Capping it keeps a wild
# gradient from throwing a count so far out that the model runs for long. Rounding it to 2**-10
# hides that the compiler's tiers differ in their last bits, which a chain would amplify.
MAX_KICK = 20.0
_ROUNDER = 1.5 * 2.0**42


def tamed(kick: float) -> float:
    return 0.0 if math.isnan(kick) else (min(max(kick, -MAX_KICK), MAX_KICK) + _ROUNDER) - _ROUNDER


@record
class PhaseCoordinate(Coordinate):
    # These two must depend on the address alone, never on the state.
    step: float  # zero if it stays where it is
    discontinuous: bool

    p: float
    stride: float  # this trajectory's step
    cos: float  # of a drift
    sin: float
    in_block: bool
    slope: float  # in a block, during a kick

    # For warm-up, which clears the sums.
    useful: float  # the strides beyond which there is no use in taking it; zero for any
    halfway: float
    tries: float
    stops: float
    secants: float
    moved: float  # squared, in first steps
    turned: float  # the squared change in the slope
    travels: float
    half_travel: float  # squared distance in strides, over the cost of getting there
    whole_travel: float


@record
class Block(Dispatching):
    """Coordinates that take leapfrog steps together. Their momenta are in whitened units.

    :param warps: which of them move as 2 sinh(x / 2). The transport for a flat or unknown prior
        bends a straight ridge of the posterior, and this undoes that.
    """

    coordinates: Records[PhaseCoordinate]
    factor: Cholesky  # of their precision
    warps: Ints
    widths: Floats  # their standard deviations
    vector: Floats

    def __init__(
        self, coordinates: Sequence[PhaseCoordinate], factor: Sequence[float], warps: Sequence[bool]
    ) -> None:
        size = len(coordinates)
        widths = np.linalg.norm(np.linalg.inv(np.reshape(factor, (size, size))), axis=0)
        super().__init__(coordinates=Records(coordinates), factor=Cholesky(), warps=Ints(warps))
        self.widths, self.vector = Floats.over(widths), Floats([0.0] * size)
        self.factor.reshape(size, False)
        self.factor.entries.assign(factor)

    @dispatched
    def take_over(self, step: float) -> None:
        for i, it in enumerate(self.coordinates):
            it.stride = step * self.widths[i] / (math.cosh(it.x / 2) if self.warps[i] else 1.0)
            it.in_block, it.slope = True, 0.0

    @dispatched
    def log_jacobian(self) -> float:
        total = 0.0
        for i, it in enumerate(self.coordinates):
            if self.warps[i]:
                total += math.log(math.cosh(it.old / 2) / math.cosh(it.x / 2))
        return total

    def is_on(self, route: Route[PhaseCoordinate]) -> bool:
        """The route must be marked."""
        for coordinate in self.coordinates:  # noqa: SIM110
            if not route.reads(coordinate):
                return False
        return True

    @dispatched
    def kick(self, step: float, share: float) -> None:
        for i, it in enumerate(self.coordinates):
            self.vector[i], it.slope = it.slope - it.x, 0.0
            if self.warps[i]:
                self.vector[i] = (self.vector[i] - math.tanh(it.x / 2) / 2) / math.cosh(it.x / 2)
        self.factor.solve_lower(self.vector)
        for i, it in enumerate(self.coordinates):
            it.p += share * tamed(step * self.vector[i])

    @dispatched
    def drift(self, step: float) -> None:
        for i, it in enumerate(self.coordinates):
            self.vector[i] = it.p
        self.factor.solve_upper(self.vector)
        for i, it in enumerate(self.coordinates):
            if self.warps[i]:
                it.x = 2 * math.asinh(math.sinh(it.x / 2) + step * self.vector[i] / 2)
            else:
                it.x += step * self.vector[i]
