"""Turns draws into one array for each site, with NaN where a site or an element is absent."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc.leniency import checks_for_nan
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
    target: ReplayTarget, snapshots: Sequence[Snapshot], batch_shape: tuple[int, ...]
) -> tuple[dict[str, Any], list[str]]:
    """Likewise, but path by path, and in machine code where a path has many draws."""
    groups = defaultdict(list)
    for number, snapshot in enumerate(snapshots):
        groups[id(snapshot.addresses)].append(number)  # a path's draws share them
    pieces: list[Piece] = []
    left: list[int] = []
    for numbers in groups.values():
        many = len(numbers) >= MIN_GROUP
        left += _run_machine_code(target, snapshots, numbers, pieces) if many else numbers
    pieces += _evaluate(target, _without_repeats(snapshots, left))
    return _assemble(sorted(pieces, key=lambda piece: piece[1][0]), batch_shape)


def _run_machine_code(
    target: ReplayTarget, snapshots: Sequence[Snapshot], numbers: list[int], pieces: list[Piece]
) -> list[int]:
    """Adds to the pieces, and returns the draws that are still to do."""
    first = snapshots[numbers[0]]
    path, _ = target.evaluate("values", first.x, None)
    code = path.machine_code("values", calls=len(numbers))
    if code is None or path.addresses != tuple(first.addresses):
        return numbers
    rows, on_path = code.run_each([snapshots[number].coordinates for number in numbers])
    if on_path.any():
        pieces += _split(path.sites, np.compress(on_path, numbers), rows[on_path])
    return np.compress(~on_path, numbers).tolist()


def _without_repeats(
    snapshots: Sequence[Snapshot], numbers: list[int]
) -> Iterator[tuple[int, Coordinates]]:
    """After a rejection, it gives the same object again."""
    last = None
    for number in numbers:
        snapshot = snapshots[number]
        if last != (snapshot.coordinates, snapshot.addresses):
            last, x = (snapshot.coordinates, snapshot.addresses), snapshot.x
        yield number, x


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
            yield from _split(sites, np.array(draws), np.array(rows))


@np.errstate(over="ignore")
def _split(sites: Sequence[Site], numbers: np.ndarray, rows: np.ndarray) -> list[Piece]:
    columns = np.split(rows, np.cumsum([math.prod(site.shape) for site in sites]), 1)
    pieces = []
    for site, values in zip(sites, columns, strict=False):
        values = values if site.dtype.kind == "c" else values.real
        pieces.append((site, numbers, values.astype(site.dtype).reshape(len(rows), *site.shape)))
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


def on_device(array: Any) -> Any:
    """An array stays with NumPy if JAX would take its padding for a fault."""
    return array if checks_for_nan() and not np.isfinite(array).all() else jax.device_put(array)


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
    if padded and any(_loses_digits(values, dtype) for _, _, values in parts):
        warnings.warn(
            f"The integers of site {parts[0][0].name!r} are padded with NaN, and too large for "
            f"{dtype} to hold exactly. Call `numpyro.enable_x64()` to keep all their digits.",
            stacklevel=2,
        )
    return array, padded


def _loses_digits(values: Any, dtype: Any) -> bool:
    return values.dtype.kind == "i" and bool(np.any(values.astype(dtype) != values))
