"""Turns draws into one array for each site, with NaN where a site or an element is absent."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc._support.garbage import return_freed_memory
from numpyro_npimcmc._support.leniency import checks_for_nan
from numpyro_npimcmc.alerts import ModelWarning, emit
from numpyro_npimcmc.model.replay import Draw, ReplayTarget
from numpyro_npimcmc.target import Site

Piece = tuple[Site, Any, Any]
"""A site in one shape, the numbers of some draws that have it, and their values."""

ROWS_PER_BATCH = 20_000
DOUBLES_PER_BATCH = 500_000
LARGE_ARRAY = 30_000_000  # bytes


def unpack(
    target: ReplayTarget, draws: Iterable[Draw], batch_shape: tuple[int, ...]
) -> tuple[dict[str, Any], list[str]]:
    """The arrays, which begin with ``batch_shape``, and the latent sites that needed no padding."""
    return _assemble(_evaluate(target, iter(draws)), batch_shape)


def _evaluate(target: ReplayTarget, draws: Iterator[Draw]) -> Iterator[Piece]:
    """Works in batches, since the doubles take more room than the values that they become."""
    done, chunks = 0, target.values_of(draws)
    while True:
        lengths, keys, values, parts = list[int](), bytearray(), bytearray(), dict[int, Any]()
        for chunk in chunks:
            lengths += chunk.lengths
            keys += chunk.keys
            values += chunk.values
            parts |= chunk.parts
            if len(lengths) > ROWS_PER_BATCH or len(values) > 8 * DOUBLES_PER_BATCH:
                break
        if not lengths:
            return
        numbers = done + np.repeat(np.arange(len(lengths)), lengths)
        yield from _by_part(parts, np.frombuffer(keys, np.int64), numbers, np.frombuffer(values))
        done += len(lengths)


def _by_part(parts: dict[int, Any], keys: Any, numbers: Any, values: Any) -> Iterator[Piece]:
    """Splits the values by the parts of their paths, handling all draws of one part at once.

    :param keys: the parts of each draw's path in turn. ``values`` follows the same order.
    :param numbers: for each key, the draw to which it belongs.
    """
    distinct, first, which = np.unique(keys, return_index=True, return_inverse=True)
    sites = [parts[key].sites for key in distinct.tolist()]
    widths = np.array([sum(map(_width, each)) for each in sites])
    starts = np.cumsum(widths[which]) - widths[which]
    places = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    for i in np.argsort(first).tolist():
        rows = values[starts[places[i], None] + np.arange(widths[i])]
        yield from _split(sites[i], numbers[places[i]], rows)


def _width(site: Site) -> int:
    return math.prod(site.shape) * (2 if site.dtype.kind == "c" else 1)


@np.errstate(over="ignore", invalid="ignore")
def _split(sites: Sequence[Site], numbers: np.ndarray, rows: np.ndarray) -> list[Piece]:
    pieces = []
    for site, values in zip(
        sites, np.split(rows, np.cumsum([*map(_width, sites)], dtype=int), 1), strict=False
    ):
        if site.dtype.kind == "c":
            real, imaginary = np.split(values, 2, 1)
            values = real + 1j * imaginary
        values = _compact(values.astype(site.dtype))
        pieces.append((site, numbers, values.reshape(len(rows), *site.shape)))
    return pieces


def _compact(values: np.ndarray) -> np.ndarray:
    """Labels take a byte each until they are assembled."""
    if values.dtype.kind == "i" and np.array_equal(small := values.astype(np.int8), values):
        return small
    return values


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
    if array.nbytes > LARGE_ARRAY:  # the coordinates behind it have just been freed
        return_freed_memory()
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
        emit(
            ModelWarning(
                f"The integers of site {parts[0][0].name!r} are padded with NaN, and too large for "
                f"{dtype} to hold exactly. Call `numpyro.enable_x64()` to keep all their digits."
            )
        )
    return array, padded


def _loses_digits(values: Any, dtype: Any) -> bool:
    return values.dtype.kind == "i" and bool(np.any(values.astype(dtype) != values))
