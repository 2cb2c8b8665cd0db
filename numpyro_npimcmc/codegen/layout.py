"""Lays out the arrays of a compiled function in one block of memory, whatever its sizes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.codegen.memo import DIGEST_SIZE, NO_MEMO, Memo, digest
from numpyro_npimcmc.codegen.views import View
from numpyro_npimcmc.ir.sizes import Dim, Shape, Size, substitute, symbol

CACHE_LINE = 8  # doubles


class MemoUse(NamedTuple):
    """A place in the code at which a component is looked up."""

    key: View
    entry_size: Dim
    source: str  # of its loop
    result: View  # one of that loop
    constants: Sequence[View]  # the arrays that the loop reads, but that are not in the key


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
        self.stamps: list[int] = []  # the offsets of those by which parts are skipped
        self.memo_uses: list[MemoUse] = []
        self.memo_slot: int | None = None  # the offset of the memo's address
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

    def memo_address(self) -> str:
        """In the function's source."""
        if self.memo_slot is None:
            self.memo_slot = self.allocate(()).offset
        return f"int(memory[{self.memo_slot}])"

    def make_memory(
        self, sizes: Sequence[int], contents: Sequence[tuple[View, Any]], memo: Memo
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
        for key, entry_size, source, result, constants in self.memo_uses:
            arrays = [place.of(block, origin, values) for place in constants]
            start = digest(source, substitute((result.shape, result.strides), values), arrays)
            key.of(block, origin, values)[:DIGEST_SIZE] = start
            memo.make_room(substitute(entry_size, values))
        if self.memo_slot is not None:
            block[origin + self.memo_slot] = memo.address
        return block[origin:]

    @contextmanager
    def without_caches(self, memory: np.ndarray) -> Iterator[None]:
        """Within it, the next call on this memory skips no part, and uses no memo."""
        block: Any = memory.base
        origin = len(block) - len(memory)
        block[[origin + offset for offset in self.stamps]] = 0
        slots = [] if self.memo_slot is None else [origin + self.memo_slot]
        address, block[slots] = block[slots], NO_MEMO.address
        try:
            yield
        finally:
            block[slots] = address
