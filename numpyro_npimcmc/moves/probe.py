"""Tests whether the weight jumps as one coordinate moves.

Reading the model's operations cannot tell: `logsumexp` compares without jumping, `searchsorted`
jumps without branching, and a branch may leave the weight as it was.
"""

import math

from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.flight import FREE_GROWTH
from numpyro_npimcmc.target import Address, Supply
from numpyro_npimcmc.walk import Abandoned

MIN_JUMP = 0.05
"""Smaller jumps in the log weight cost a leapfrog trajectory next to nothing."""

HALVINGS = 14


def finds_jump(context: Context, point: Point, address: Address, distance: float) -> bool:
    """Bisects towards the place where the gradient fails to explain the change in the weight."""
    try:
        return _bisect(context, point, address, distance)
    except Abandoned:  # so large a change of path is as good as a jump
        return True


def _bisect(context: Context, point: Point, address: Address, distance: float) -> bool:
    allowance = 2 * len(point.x) + FREE_GROWTH

    def extend(new: Address) -> float:
        nonlocal allowance
        if (allowance := allowance - (not any(new.index))) < 0:
            raise Abandoned
        return context.rng.gauss()

    x = Supply(extend, point.x)

    def at(value: float) -> tuple[float, float, float]:
        x[address] = value
        path, log_weight, gradient = context.target.gradient(x)
        slope = gradient[path.addresses.index(address)] if log_weight > -math.inf else 0.0
        return value, log_weight, slope if math.isfinite(slope) else 0.0

    def unexplained(a: tuple[float, ...], b: tuple[float, ...]) -> float:
        if not (math.isfinite(a[1]) and math.isfinite(b[1])):
            return math.inf if math.isfinite(a[1]) else 0.0
        return abs(b[1] - a[1] - (b[0] - a[0]) * (a[2] + b[2]) / 2)

    near, far = at(point.x[address]), at(point.x[address] + distance)
    gap = previous = unexplained(near, far)
    for _ in range(HALVINGS):
        if gap < MIN_JUMP + 1e-5 * abs(near[1]):
            return False
        middle = at((near[0] + far[0]) / 2)
        near, far = max((near, middle), (middle, far), key=lambda half: unexplained(*half))
        previous, gap = gap, unexplained(near, far)
    # Smooth error shrinks eightfold with each halving, and overflow lies far below the posterior.
    return gap >= 0.5 * previous and near[1] > point.log_weight - 100
