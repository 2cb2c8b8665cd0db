"""The objects that a model can reach by other ways than its variables: its data and its globals."""

import array
import operator
import types
import zlib
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from numpyro_npimcmc._support import reach

MAX_ITEMS = 500  # Objects up to this size are compared at every join, larger ones only at the end.


class Outside:
    """Takes a snapshot, to tell which of them a run changes."""

    def __init__(self, model: Any) -> None:
        self.objects = dict(reach.within_reach(model))
        self.names = {id(item): name for name, item in self.objects.items()}
        mutable = ((name, item) for name, item in self.objects.items() if _can_change(item))
        self._snapshots = [(name, item, _contents(item)) for name, item in mutable]
        self._small = [entry for entry in self._snapshots if 0 < _size(*entry[1:]) <= MAX_ITEMS]

    def changed(self, thorough: bool) -> Iterator[Hashable]:
        for name, item, before in self._snapshots if thorough else self._small:
            now = _contents(item)
            if type(now) is int:
                if now != before:
                    yield name
            elif len(now) != len(before) or not all(map(operator.is_, now, before)):
                yield name


def checksum(array: np.ndarray) -> int:
    return zlib.crc32(array.tobytes())


def _can_change(item: Any) -> bool:
    return not isinstance(item, tuple | types.FunctionType | types.ModuleType)


def _size(item: Any, contents: Any) -> int:
    if reach.package_of(type(item).__module__) == "pandas":  # too slow to look at so often
        return 0
    return np.size(item) if type(contents) is int else len(contents) + isinstance(item, dict | list)


def _contents(item: Any) -> Any:
    """A checksum of an array or a table, or else a list of the objects that it holds."""
    if isinstance(item, np.ndarray):
        return checksum(item)
    if isinstance(item, bytearray | array.array):
        return zlib.crc32(item)
    if reach.package_of(type(item).__module__) == "pandas" and hasattr(item, "to_frame"):
        return _checksum_of_columns([item])
    if reach.package_of(type(item).__module__) == "pandas" and hasattr(item, "itertuples"):
        return _checksum_of_columns(column for _, column in item.items())
    return reach.parts(item)


def _checksum_of_columns(columns: Iterable[Any]) -> int:
    """Covers only columns with a NumPy type. The others would have to be converted each time."""
    plain = (x for x in columns if isinstance(x.dtype, np.dtype) and not x.dtype.hasobject)
    return hash(tuple(checksum(x.to_numpy()) for x in plain))
