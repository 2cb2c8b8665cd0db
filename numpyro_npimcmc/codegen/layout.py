"""Lays out the arrays of a compiled function in one block of memory, whatever its sizes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen.views import View
from numpyro_npimcmc.ir.sizes import Dim, Shape, Size, substitute, symbol

CACHE_LINE = 8  # doubles


class Layout:
    """The function's results and inputs come first, one after the other.

    Without symbols, all else follows them. With symbols, what has a known size lies *before* the
    start, where its offset is known too. That includes a table of the sizes and offsets that the
    code needs, so that the same code serves all sizes.

    :param num_sizes: the number of symbols in the graph.
    """

    def __init__(self, num_sizes: int = 0) -> None:
        self.num_sizes = num_sizes
        self.end: Dim = 0
        self.constants: list[tuple[View, Any]] = []
        self._before = 0
        self._unsized: list[Size] = []  # the sizes of further arrays; a new symbol is each's offset
        self._table: dict[Size, int] = {}  # the offset of each entry

    def append(self, shape: Shape) -> View:
        """The place of the next result or input."""
        place = View.packed(self.end, shape)
        self.end += place.size
        return place

    def allocate(self, shape: Shape, aligned: bool = False) -> View:
        size = math.prod(shape)
        if not self.num_sizes:
            self.end += -self.end % CACHE_LINE * aligned
            return self.append(shape)
        if type(size) is Size:
            self._unsized.append(size)
            return View.packed(symbol(self.num_sizes + len(self._unsized) - 1), shape)
        self._before += size + -(self._before + size) % CACHE_LINE * aligned
        return View.packed(-self._before, shape)

    def expression(self, size: Dim) -> str:
        """For a size or an offset, in the function's source."""
        if type(size) is not Size:
            return str(size)
        if size not in self._table:
            self._table[size] = self.allocate(()).offset
        return f"to_bits(memory[{self._table[size]}])"

    def make_memory(
        self, sizes: Sequence[int] = (), contents: Sequence[tuple[View, Any]] = ()
    ) -> np.ndarray:
        """The function's argument, which is a view that has the table before it.

        :param contents: to fill in, besides the constants.
        """
        values, end = list(sizes), substitute(self.end, sizes)
        for size in self._unsized:
            values.append(end := end + -end % CACHE_LINE)
            end += substitute(size, sizes)
        block = np.zeros(self._before + end + CACHE_LINE)
        origin = self._before + -(block.ctypes.data // 8 + self._before) % CACHE_LINE
        entries = origin + np.fromiter(self._table.values(), int)
        block.view(np.int64)[entries] = substitute(tuple(self._table), values)
        for place, value in (*self.constants, *contents):
            place.of(block, origin, values)[...] = value
        return block[origin:]
