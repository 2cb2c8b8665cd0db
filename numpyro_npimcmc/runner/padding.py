"""Turns draws into one array for each site, with NaN where a site or an element is absent."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.runner.archive import Snapshot
from numpyro_npimcmc.target import Coordinates, Path, Site

Piece = tuple[Site, Any, Any]
"""A site on one path, the numbers of the draws on that path, and their values."""

ROWS_PER_BLOCK = 1000
MIN_GROUP = 400  # draws that repay machine code


def unpack(
    target: ReplayTarget, draws: Iterable[Coordinates], batch_shape: tuple[int, ...]
) -> tuple[dict[str, Any], list[str]]:
    """The arrays, which begin with ``batch_shape``, and the latent sites that needed no padding."""
    return _assemble(_evaluate(target, enumerate(draws)), batch_shape)


def unpack_snapshots(
    target: ReplayTarget, snapshots: Iterable[Snapshot], batch_shape: tuple[int, ...]
) -> tuple[dict[str, Any], list[str]]:
    """Likewise, but path by path, and in machine code where a path has many draws."""
    groups = defaultdict(list)
    for number, snapshot in enumerate(snapshots):
        groups[id(snapshot.addresses)].append((number, snapshot))  # a path's draws share them
    pieces: list[Piece] = []
    left: list[tuple[int, Snapshot]] = []
    for group in groups.values():
        if len(group) >= MIN_GROUP:
            group = _run_machine_code(target, group, pieces)
        left += group
    pieces += _evaluate(target, _without_repeats(left))
    return _assemble(sorted(pieces, key=lambda piece: piece[1][0]), batch_shape)


def _run_machine_code(
    target: ReplayTarget, group: list[tuple[int, Snapshot]], pieces: list[Piece]
) -> list[tuple[int, Snapshot]]:
    """Adds to the pieces, and returns the draws that are still to do."""
    first = group[0][1]
    path, _ = target.evaluate("values", first.x, None)
    code = path.machine_code("values", calls=len(group))
    if code is None or path.addresses != tuple(first.addresses):
        return group
    rows, on_path = code.run_each([snapshot.coordinates for _, snapshot in group])
    if numbers := [number for number, _ in itertools.compress(group, on_path)]:
        pieces += _split(path.sites, numbers, rows[on_path])
    return list(itertools.compress(group, ~on_path))


def _without_repeats(draws: Iterable[tuple[int, Snapshot]]) -> Iterator[tuple[int, Coordinates]]:
    """After a rejection, it gives the same object again."""
    for _, repeats in itertools.groupby(draws, lambda d: (d[1].coordinates, d[1].addresses)):
        numbers, snapshots = zip(*repeats, strict=True)
        yield from zip(numbers, itertools.repeat(snapshots[0].x))


def _evaluate(target: ReplayTarget, numbered: Iterator[tuple[int, Coordinates]]) -> Iterator[Piece]:
    path: Path | None = None
    last = None
    while True:  # in blocks, since Python floats take too much room to hold them all
        groups: dict[tuple[Site, ...], tuple[list[int], list[list[float]]]] = {}
        sites = None
        for number, x in itertools.islice(numbered, ROWS_PER_BLOCK):
            if x is not last:
                last, (path, row) = x, target.evaluate("values", x, path)
            assert path is not None
            if path.sites is not sites:
                sites, (draws, rows) = path.sites, groups.setdefault(path.sites, ([], []))
            draws.append(number)
            rows.append(row)
        if not groups:
            return
        for sites, (draws, rows) in groups.items():
            yield from _split(sites, draws, np.array(rows))


@np.errstate(over="ignore")
def _split(sites: Sequence[Site], draws: list[int], rows: np.ndarray) -> list[Piece]:
    columns = np.split(rows, np.cumsum([math.prod(site.shape) for site in sites]), 1)
    pieces, numbers = [], np.array(draws)
    for site, values in zip(sites, columns, strict=False):
        values = values if site.dtype.kind == "c" else values.real
        pieces.append((site, numbers, values.astype(site.dtype).reshape(len(draws), *site.shape)))
    return pieces


def _assemble(
    pieces: Iterable[Piece], batch_shape: tuple[int, ...]
) -> tuple[dict[str, Any], list[str]]:
    by_name: dict[str, list[Piece]] = {}
    for piece in pieces:
        by_name.setdefault(piece[0].name, []).append(piece)
    arrays, complete = {}, []
    for name, parts in by_name.items():
        array, padded = pad(parts, math.prod(batch_shape))
        arrays[name] = array.reshape(batch_shape + array.shape[1:])
        if array.size and not padded and all(site.latent for site, _, _ in parts):
            complete.append(name)
    return arrays, complete


def pad(parts: Sequence[Piece], count: int) -> tuple[Any, bool]:
    """One array for ``count`` draws, and whether anything is absent from it."""
    ndim = max(len(site.shape) for site, _, _ in parts)
    shapes = [(1,) * (ndim - len(site.shape)) + site.shape for site, _, _ in parts]
    largest = tuple(map(max, zip(*shapes, strict=True)))
    padded = len(set(shapes)) > 1 or sum(len(draws) for _, draws, _ in parts) < count
    dtype = jax.numpy.result_type(*{site.dtype for site, _, _ in parts}, *[float] * padded)
    array = np.full((count, *largest), np.nan if padded else 0, dtype)
    for shape, (_, draws, values) in zip(shapes, parts, strict=True):
        where: Any = draws, *map(slice, shape)
        array[where] = values.reshape(len(draws), *shape)
    return array, padded
