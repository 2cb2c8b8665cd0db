"""The metric: a scale for each coordinate, and dense metrics over some sets of coordinates."""

import math
from collections.abc import Sequence

import numpy as np

from numpyro_npimcmc.moves.cholesky import Cholesky
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched
from numpyro_npimcmc.native.records import Floats, Ints, Records, record
from numpyro_npimcmc.runtime.route import Coordinate, Route

# A kick, the change in a momentum, may be any function of the position without harm to exactness.
# Capping it keeps a wild gradient from throwing a count so far out that the model runs for long.
# Rounding it hides that the interpreter and machine code differ in their last bits, which a chain
# would amplify.
MAX_KICK = 20.0
_ROUNDER = 1.5 * 2.0**42  # adding and subtracting it rounds to a multiple of 2**-10


def limit_kick(kick: float) -> float:
    return 0.0 if math.isnan(kick) else (min(max(kick, -MAX_KICK), MAX_KICK) + _ROUNDER) - _ROUNDER


@record
class PhaseCoordinate(Coordinate):
    """A coordinate with its momentum, its step size, and its statistics for warm-up."""

    # These two must depend on the address alone, never on the state.
    step: float  # zero if trajectories do not move it
    discontinuous: bool

    p: float
    kept: float  # the momentum that persists from the last trajectory, or NaN
    stride: float  # the step in this trajectory, which may be jittered
    cos: float  # of the angle by which one drift rotates (x, p)
    sin: float
    is_dense: bool
    slope: float  # the gradient, which a dense metric's kick reads

    # For warm-up, which clears the sums after each round.
    useful_distance: float  # in strides; further travel counts for nothing; zero for no limit
    halfway: float  # x in the middle of the trajectory
    tries: float  # steps of a discontinuous coordinate
    stops: float  # those of them that were refused at their first stride
    secants: float  # the number of first steps in the next two sums
    squared_moves: float
    squared_slope_changes: float
    travels: float  # the sum of the acceptance probabilities that weight the next two sums
    half_travel: float  # squared distance in strides per step of cost, at the middle
    whole_travel: float  # and at the end


@record
class DenseMetric(Dispatching):
    """Coordinates that take leapfrog steps together. Their momenta are in whitened units.

    :param warps: for each, whether it moves in the space of 2 sinh(x / 2). The generic transport
        bends a straight ridge of the posterior, and this straightens it again.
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
        """Makes this metric move its coordinates in the present trajectory."""
        for i, it in enumerate(self.coordinates):
            it.stride = step * self.widths[i] / (math.cosh(it.x / 2) if self.warps[i] else 1.0)
            it.is_dense, it.slope = True, 0.0

    @dispatched
    def log_jacobian(self) -> float:
        """The term that the warps add to the log acceptance ratio."""
        total = 0.0
        for i, it in enumerate(self.coordinates):
            if self.warps[i]:
                total += math.log(math.cosh(it.old / 2) / math.cosh(it.x / 2))
        return total

    def is_on(self, route: Route[PhaseCoordinate]) -> bool:
        """Whether the route, which must be marked, reads all of its coordinates."""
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
            it.p += share * limit_kick(step * self.vector[i])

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
