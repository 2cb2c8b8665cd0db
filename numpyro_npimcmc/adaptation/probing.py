"""Evaluations near the chain's point, with which warm-up learns about the model."""

from typing import NamedTuple

from numpyro_npimcmc.moves.compiled import FREE_GROWTH
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.runtime.walker import Abandoned
from numpyro_npimcmc.target import Address, Coordinates, Supply, held


class State(NamedTuple):
    """Unlike a point, it keeps no block of the graph alive."""

    x: dict[Address, float]
    values: dict[Address, float]  # of its discrete coordinates


def values_at(context: Context, point: Point) -> dict[Address, float]:
    """The integer value of each discrete coordinate."""
    integers = context.target.integers(point.x) if point.path.discrete else []
    return dict(zip(point.path.discrete, integers, strict=True))


def held_at(context: Context, point: Point) -> dict[Address, float]:
    return point.x | {a: held(value) for a, value in values_at(context, point).items()}


def extensible(context: Context, x: Coordinates) -> Supply:
    """Adds coordinates to ``x`` on demand, but raises `Abandoned` after far too many new sites."""
    allowance = 2 * len(x) + FREE_GROWTH

    def extend(new: Address) -> float:
        nonlocal allowance
        if (allowance := allowance - (not any(new.index))) < 0:
            raise Abandoned
        return context.rng.gauss()

    return Supply(extend, x)
