"""Decides whether trajectories should hold the values of discrete sites."""

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.probing import extensible, held_at
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.runtime.walker import Abandoned
from numpyro_npimcmc.target import Coordinates, Supply


def intervals_move(context: Context, point: Point) -> bool:
    """Whether a discrete site's parameters, and so its intervals, depend on a continuous draw."""
    if not 0 < len(point.path.discrete) < len(point.x):
        return False
    target, x = context.target, _nudged(context, point.x, 1e-3)
    try:
        if target.weight(x)[0].addresses != point.path.addresses:
            return False
    except Abandoned:
        return False
    pairs = zip(target.intervals(point.x), target.intervals(x), strict=True)
    return any(abs(before - after) > 1e-9 for before, after in pairs)


def changes_discrete_sites(context: Context, point: Point) -> bool:
    """Whether small continuous moves change which discrete sites exist, as a random clock does.

    Trajectories that hold the discrete values would reject all such moves.
    """
    x, changes = held_at(context, point), 0
    for _ in range(TUNING.path_probes):
        try:
            path, _ = context.target.weight(_nudged(context, x, 0.5))
            changes += path.discrete != point.path.discrete
        except Abandoned:
            changes += 1
    return 2 * changes > TUNING.path_probes


def _nudged(context: Context, x: Coordinates, width: float) -> Supply:
    gauss = context.rng.gauss
    return extensible(context, {a: z if a.discrete else z + gauss(0, width) for a, z in x.items()})
