"""The stable level of a checkpoint: a chain's kept transitions, as plain data."""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc._support import cancellation
from numpyro_npimcmc.errors import CheckpointError, RunTooLong
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.runner import storage
from numpyro_npimcmc.runner.archive import Snapshot
from numpyro_npimcmc.runner.checkpoint import files
from numpyro_npimcmc.runner.statistics import INTEGERS, REALS
from numpyro_npimcmc.target import Coordinates, zero_extended

TOLERANCE = 1e-5, 5e-7  # for a log weight, absolute and relative
ROUNDING = 2.0**-20  # a few units in the last place of a 32-bit float


class Rows(NamedTuple):
    """Some of a chain's transitions, each with its statistics and its point."""

    integers: np.ndarray
    reals: np.ndarray
    snapshots: list[Snapshot]


class Saved(NamedTuple):
    """All that the stable level holds of a chain."""

    rows: Rows
    latest: Snapshot  # from which the chain can go on
    max_dim: int


def join(parts: Sequence[Rows]) -> Rows:
    integers, reals, snapshots = zip(*parts, strict=True)
    return Rows(
        np.vstack(integers), np.vstack(reals), [each for part in snapshots for each in part]
    )


def dump_rows(rows: Rows) -> dict[str, Any]:
    paths: dict[Any, int] = {}
    which = [paths.setdefault(each.addresses, len(paths)) for each in rows.snapshots]
    return {
        "statistics": dict(zip(INTEGERS + REALS, [*rows.integers.T, *rows.reals.T], strict=True)),
        "paths": list(paths),
        "path": np.array(which, np.int32),
        "coordinates": [each.coordinates for each in rows.snapshots],
        "log_weight": np.array([each.log_weight for each in rows.snapshots]),
    }


def dump_state(latest: Snapshot, max_dim: int | None) -> dict[str, Any]:
    return {"format": storage.FORMAT_VERSION, "snapshot": storage.dump(latest), "max_dim": max_dim}


def load(contents: files.Contents) -> Saved | None:
    """None if nothing has been saved."""
    if contents.state is None:
        return None
    storage.check(contents.state["format"])
    latest = storage.load(contents.state["snapshot"])
    rows = join([_load_rows(record["draws"], latest) for record in contents.records])
    return Saved(rows, latest, contents.state["max_dim"])


def _load_rows(fields: dict[str, Any], latest: Snapshot) -> Rows:
    """:param latest: supplies what a chain's snapshots have in common."""
    statistics = fields["statistics"]
    columns = statistics["i"], fields["path"], fields["log_weight"]
    snapshots = [
        latest._replace(
            iteration=iteration, addresses=fields["paths"][path], coordinates=x, log_weight=weight
        )
        for x, iteration, path, weight in zip(
            fields["coordinates"], *(column.tolist() for column in columns), strict=True
        )
    ]
    integers, reals = (np.stack([statistics[n] for n in names], 1) for names in (INTEGERS, REALS))
    return Rows(integers, reals, snapshots)


def check(snapshots: Iterable[Snapshot], target: ReplayTarget, log: Path) -> None:
    """Raises unless the target gives each stored point its stored weight."""
    for snapshot in _without_repeats(snapshots):
        cancellation.check()
        x, stored = snapshot.x, snapshot.log_weight
        found = _weigh(target, x)
        error = abs(found - stored) - TOLERANCE[0] - TOLERANCE[1] * abs(stored)
        if not (error <= 0 or error <= 4 * _effect_of_rounding(target, x, found) < math.inf):
            now = "reads other sites" if math.isnan(found) else f"gives it {found:.8g}"
            raise CheckpointError(
                f"The model or its data have changed since {log} was saved: the point of iteration "
                f"{snapshot.iteration} had a log weight of {stored:.8g}, but the model now {now}. "
                "Nothing has been changed. Use the same model and data, or another folder."
            )


def _without_repeats(snapshots: Iterable[Snapshot]) -> Iterator[Snapshot]:
    last = None
    for snapshot in snapshots:
        if last != (last := (snapshot.coordinates, snapshot.addresses)):
            yield snapshot


def _weigh(target: ReplayTarget, x: Coordinates) -> float:
    """NaN if the model reads other coordinates than these."""
    try:
        path, (log_weight,) = target.evaluate("weight", zero_extended(x))
    except RunTooLong:
        return math.nan
    return log_weight if x.keys() == path.reads else math.nan


def _effect_of_rounding(target: ReplayTarget, x: Coordinates, log_weight: float) -> float:
    """NumPy gets a draw in 32 bits until paths join, and in 64 from then on. So the same model
    may give a point weights that differ as if it had been rounded.
    """
    rng, changes = random.Random(0), []
    for _ in range(4):
        nearby = {
            a: z * (1 + ROUNDING * rng.choice((-1, 1)) * (not a.discrete)) for a, z in x.items()
        }
        changes.append(abs(_weigh(target, nearby) - log_weight))
    return float(np.max(changes))
