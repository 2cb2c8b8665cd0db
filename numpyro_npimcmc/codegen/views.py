"""Where the elements of an array lie in the memory of a compiled function."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from numpyro_npimcmc.ir.indexing import strides
from numpyro_npimcmc.ir.sizes import Dim, Shape, substitute


@dataclass(frozen=True)
class View:
    """As in NumPy, but counted in doubles. Any of its numbers may be a size with symbols."""

    offset: Dim
    shape: Shape
    strides: Shape

    @classmethod
    def packed(cls, offset: Dim, shape: Shape) -> "View":
        return cls(offset, shape, tuple(strides(shape)))

    @property
    def size(self) -> Dim:
        return math.prod(self.shape)

    @property
    def is_packed(self) -> bool:
        """Whether it is contiguous, in row-major order."""
        axes = zip(self.shape, self.strides, strides(self.shape), strict=True)
        return self.size == 0 or all(n == 1 or ours == packed for n, ours, packed in axes)

    def offsets(self) -> Iterator[Dim]:
        for index in itertools.product(*map(range, self.shape)):
            yield self.offset + sum(i * step for i, step in zip(index, self.strides, strict=True))

    def shifted(self, by: Dim) -> "View":
        return View(self.offset + by, self.shape, self.strides)

    def transposed(self, axes: Sequence[int]) -> "View":
        shape, steps = (tuple(each[i] for i in axes) for each in (self.shape, self.strides))
        return View(self.offset, shape, steps)

    def broadcast(self, shape: Shape) -> "View":
        steps = (0 if n == 1 else step for n, step in zip(self.shape, self.strides, strict=True))
        return View(self.offset, shape, (*[0] * (len(shape) - len(self.shape)), *steps))

    def reshaped(self, shape: Shape) -> "View":
        """Unless it only adds or drops axes of length one, it must be packed."""
        if not self.can_take(shape):
            raise ValueError(f"{self} cannot have the shape {shape} without a copy")
        if self.is_packed:
            return View.packed(self.offset, shape)
        steps = (step for n, step in zip(self.shape, self.strides, strict=True) if n != 1)
        return View(self.offset, shape, tuple(0 if n == 1 else next(steps) for n in shape))

    def can_take(self, shape: Shape) -> bool:
        return self.is_packed or [n for n in self.shape if n != 1] == [n for n in shape if n != 1]

    def window(self, bounds: Sequence[tuple[Dim | None, Dim | None, int]], shape: Shape) -> "View":
        """:param bounds: as for ``ops.window``, which gives a result of this shape."""
        offset, steps = self.offset, []
        for (start, _, step), n, stride in zip(bounds, self.shape, self.strides, strict=True):
            offset += stride * (start if start is not None else 0 if step > 0 else n - 1)
            steps.append(stride * step)
        return View(offset, shape, tuple(steps))

    def of(self, memory: np.ndarray, origin: int = 0, sizes: Sequence[int] = ()) -> np.ndarray:
        """The array itself.

        :param origin: the index in ``memory`` from which offsets count.
        :param sizes: the values of the symbols.
        """
        offset, shape, steps = substitute((self.offset, self.shape, self.strides), sizes)
        first = 0 if 0 in shape else 8 * (origin + offset)
        return np.ndarray(shape, float, memory, first, [8 * step for step in steps])
