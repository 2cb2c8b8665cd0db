"""Turns draws into one array for each site, with NaN where a site or an element is absent."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.target import Coordinates, Path, Site

Piece = tuple[Site, list[int], Any]
"""A site on one path, the numbers of the draws on that path, and their values."""

ROWS_PER_BLOCK = 1000


def unpack(
    target: ReplayTarget, draws: Iterable[Coordinates], batch_shape: tuple[int, ...]
) -> tuple[dict[str, Any], list[str]]:
    """The arrays, which begin with ``batch_shape``, and the latent sites that needed no padding."""
    numbered, count = enumerate(draws), math.prod(batch_shape)
    pieces: dict[str, list[Piece]] = {}
    for _ in range(0, count, ROWS_PER_BLOCK):  # Python floats take too much room to hold them all
        for piece in _evaluate(target, itertools.islice(numbered, ROWS_PER_BLOCK)):
            pieces.setdefault(piece[0].name, []).append(piece)
    arrays, complete = {}, []
    for name, parts in pieces.items():
        array, padded = pad(parts, count)
        arrays[name] = array.reshape(batch_shape + array.shape[1:])
        if array.size and not padded and all(site.latent for site, _, _ in parts):
            complete.append(name)
    return arrays, complete


def _evaluate(target: ReplayTarget, numbered: Iterable[tuple[int, Coordinates]]) -> list[Piece]:
    groups: dict[tuple[Site, ...], tuple[list[int], list[list[float]]]] = {}
    path: Path | None = None
    last = None
    for number, x in numbered:
        if x != last or type(x) is not dict:  # after a rejection, the row is the same
            before = path
            path, row = target.evaluate("values", x, path)
            if path is not before:
                draws, rows = groups.setdefault(path.sites, ([], []))
        draws.append(number)
        rows.append(row)
        last = x
    pieces = []
    for sites, (draws, rows) in groups.items():
        columns = np.split(np.array(rows), np.cumsum([math.prod(site.shape) for site in sites]), 1)
        for site, values in zip(sites, columns, strict=False):
            values = values if site.dtype.kind == "c" else values.real
            with np.errstate(over="ignore"):
                pieces.append(
                    (site, draws, values.astype(site.dtype).reshape(len(draws), *site.shape))
                )
    return pieces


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
