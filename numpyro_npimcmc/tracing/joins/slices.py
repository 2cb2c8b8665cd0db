"""Indices that make a view of a NumPy array."""

import itertools
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Slices:
    """An index that has one slice for each axis, and leaves some elements. Calling it indexes."""

    ranges: tuple[range, ...]

    @classmethod
    def of(cls, index: Any, shape: tuple[int, ...]) -> "Slices | None":
        parts = index if type(index) is tuple else (index,)
        if {*map(type, parts)} != {slice} or len(parts) > len(shape):
            return None
        pairs = itertools.zip_longest(shape, parts, fillvalue=slice(None))
        ranges = tuple(range(size)[part] for size, part in pairs)  # type: ignore[arg-type, call-overload]
        return cls(ranges) if all(ranges) else None

    @property
    def index(self) -> tuple[slice, ...]:
        steps = (r.step if len(r) > 1 else 1 for r in self.ranges)
        return tuple(
            slice(r[0], r[-1] + 1 if step > 0 else r[-1] - 1 if r[-1] else None, step)
            for r, step in zip(self.ranges, steps, strict=True)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ranges))

    def __call__(self, array: Any) -> Any:
        return array[self.index]


@dataclass(frozen=True)
class Replacing:
    """Takes one of JAX's arrays and a new part for it."""

    slices: Slices

    def __call__(self, array: Any, part: Any) -> Any:
        return array.at[self.slices.index].set(part)
