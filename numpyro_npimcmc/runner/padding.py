"""Turns snapshots into one array for each site, with NaN where a site or an element is absent."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.runner.archive import Snapshot, Values
from numpyro_npimcmc.target import Site

Piece = tuple[Site, list[int], Any]
"""A site on one path, the numbers of the draws on that path, and their values."""

ROWS_PER_BLOCK = 1000


def unpack(target: ReplayTarget, table: Sequence[Sequence[Snapshot]]) -> tuple[Values, list[str]]:
    """The arrays, with axes for chains and draws, and the latent sites that needed no padding."""
    snapshots = [snapshot for chain in table for snapshot in chain]
    pieces: dict[str, list[Piece]] = {}
    for first in range(0, len(snapshots), ROWS_PER_BLOCK):  # Python floats take too much room
        for site, draws, values in _evaluate(
            target, snapshots[first : first + ROWS_PER_BLOCK], first
        ):
            pieces.setdefault(site.name, []).append((site, draws, values))
    arrays, complete = {}, []
    for name, parts in pieces.items():
        array, padded = pad(parts, len(snapshots))
        arrays[name] = array.reshape(len(table), len(table[0]), *array.shape[1:])
        if not padded and all(site.latent for site, _, _ in parts):
            complete.append(name)
    return arrays, complete


def _evaluate(target: ReplayTarget, snapshots: Sequence[Snapshot], first: int) -> list[Piece]:
    groups: dict[tuple[Site, ...], tuple[list[int], list[list[float]]]] = {}
    path, last = None, None
    for number, snapshot in enumerate(snapshots, first):
        if last is None or (snapshot.coordinates, snapshot.addresses) != (
            last.coordinates,
            last.addresses,
        ):
            before = path
            path, row = target.evaluate("values", snapshot.x, path)
            if path is not before:
                draws, rows = groups.setdefault(path.sites, ([], []))
        draws.append(number)
        rows.append(row)
        last = snapshot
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
        array[(draws, *map(slice, shape))] = values.reshape(len(draws), *shape)
    return array, padded
