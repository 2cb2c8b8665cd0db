"""Routines for the instructions that are not elementwise loops, such as gathers and sorting.

All arrays are contiguous, and the result is the first argument. A routine that works along one
axis sees its array with the shape ``(outer, length, inner)``.
"""

import math
import sys

from numpyro_npimcmc.native.primitives import Memory, maximum, minimum, select, to_bits

WAYS = ("set", "add", "sum", "prod", "max", "min", "logsumexp")
"""How `put` and `accumulate` can combine two numbers. Their ``way`` is an index into this."""

_RUN = 32  # elements that are sorted by insertion, which is faster for so few; a power of two
_FIRST_HALF = 0 if sys.byteorder == "little" else 32  # of a double, as the shift that exposes it


def take(result: Memory, table: Memory, indices: Memory, size: int, count: int) -> None:
    for i in range(count):
        result[i] = table[_index(indices[i], size)]


def put(
    result: Memory, old: Memory, indices: Memory, new: Memory, size: int, count: int, way: int
) -> None:
    for i in range(size):
        result[i] = old[i]
    for i in range(count):
        index = _index(indices[i], size)
        result[index] = _combine(way, result[index], new[i])


def searchsorted(
    result: Memory, table: Memory, keys: Memory, size: int, count: int, right: bool
) -> None:
    for i in range(count):
        low, high = 0, size
        while low < high:
            middle = (low + high) >> 1
            if (
                not _precedes(keys[i], table[middle])
                if right
                else _precedes(table[middle], keys[i])
            ):
                low = middle + 1
            else:
                high = middle
        result[i] = low


def accumulate(result: Memory, x: Memory, outer: int, length: int, inner: int, way: int) -> None:
    if way == 2 and outer == 1 and inner == 1:  # as in every categorical site
        total = -0.0  # which changes no number, not even the sign of a zero
        for i in range(length):
            total += x[i]
            result[i] = total
        return
    for block in range(outer):
        for j in range(length * inner):
            i = block * length * inner + j
            result[i] = x[i] if j < inner else _combine(way, result[i - inner], x[i])


def arg_extreme(result: Memory, x: Memory, outer: int, length: int, inner: int, sign: int) -> None:
    """The first NaN, or else the first maximum of ``sign * x``."""
    for block in range(outer):
        for column in range(inner):
            first, best = block * length * inner + column, 0
            for i in range(length):
                if _precedes(sign * x[first + best * inner], sign * x[first + i * inner]):
                    best = i
            result[block * inner + column] = best


def arg_extreme_of_columns(
    result: Memory, best: Memory, x: Memory, length: int, count: int, sign: int
) -> None:
    """`arg_extreme` for many short columns, in a form that becomes vector instructions."""
    for column in range(count):
        result[column], best[column] = 0.0, sign * x[column]
    for i in range(1, length):
        for column in range(count):
            new, old = sign * x[i * count + column], best[column]
            wins = (not new <= old) & (old == old)
            # As a sum this is no masked store, which is slow on some processors.
            result[column] += select(wins, i - result[column], 0.0)
            best[column] = select(wins, new, old)


def argsort(
    result: Memory, x: Memory, outer: int, length: int, inner: int, scratch: Memory
) -> None:
    """A stable merge sort of pairs of a key and its index.

    :param scratch: room for two lists of ``length`` pairs. Each pass merges one into the other.
    """
    for block in range(outer):
        for column in range(inner):
            first, source, target = block * length * inner + column, 0, 2 * length
            for i in range(length):
                _insert(scratch, i - (i & (_RUN - 1)), i, x[first + i * inner])
            run = _RUN
            while run < length:
                _merge_runs(scratch[target:], scratch[source:], length, run)
                source, target, run = target, source, 2 * run
            for i in range(length):
                result[first + i * inner] = scratch[source + 2 * i + 1]


def _insert(pairs: Memory, start: int, index: int, key: float) -> None:
    """Into the sorted pairs from ``start`` up to ``index``."""
    hole = index
    while hole > start and _precedes(key, pairs[2 * hole - 2]):
        pairs[2 * hole], pairs[2 * hole + 1] = pairs[2 * hole - 2], pairs[2 * hole - 1]
        hole -= 1
    pairs[2 * hole], pairs[2 * hole + 1] = key, index


def _merge_runs(target: list[float], source: list[float], length: int, run: int) -> None:
    """Merges each two neighbouring runs. It selects where a branch would often be mispredicted."""
    start = 0
    while start < length:
        middle, stop = min(start + run, length), min(start + 2 * run, length)
        left, right = start, middle
        for i in range(start, stop):
            a, b = source[2 * min(left, middle - 1)], source[2 * min(right, stop - 1)]
            takes_right = (left == middle) | ((right < stop) & _precedes(b, a))
            j = select(takes_right, right, left)
            target[2 * i], target[2 * i + 1] = source[2 * j], source[2 * j + 1]
            left, right = left + 1 - takes_right, right + takes_right
        start = stop


def has_changed(kept: Memory, x: Memory, size: int) -> bool:
    """Whether ``x`` differs in any bit from ``kept``, which then becomes a copy of it."""
    differences = 0
    for i in range(size):
        differences = differences | (to_bits(kept[i]) ^ to_bits(x[i]))
        kept[i] = x[i]
    return differences != 0


def finish_cholesky(matrices: Memory, count: int, size: int) -> None:
    """Clears each upper triangle. As in JAX, a failed factorisation gives NaN."""
    for k in range(count):
        first, failed = k * size * size, False
        for i in range(size):
            failed = failed | (not matrices[first + i * size + i] > 0)
        for i in range(size):
            for j in range(i + 1, size):
                matrices[first + i * size + j] = 0.0
            for j in range(failed * (i + 1)):
                matrices[first + i * size + j] = math.nan


def unpack_pivots(result: Memory, packed: Memory, count: int, size: int) -> None:
    """From LAPACK's integers, which count from one. Each row of them starts at a row of ``packed``.

    They have 32 bits or 64. No pivot is zero, so the upper half of the first 64 bits tells which.
    """
    for first in range(count):
        is_wide = to_bits(packed[first * size]) >> 32 == 0
        for i in range(size):
            bits = to_bits(packed[first * size + select(is_wide, i, i >> 1)])
            shift = select(is_wide, 0, _FIRST_HALF ^ ((i & 1) * 32))
            result[first * size + i] = ((bits >> shift) & 0x7FFFFFFF) - 1


def permutation(result: Memory, pivots: Memory, count: int, size: int) -> None:
    for k in range(count):
        first = k * size
        for i in range(size):
            result[first + i] = i
        for i in range(size):
            other = first + _index(pivots[first + i], size)
            result[first + i], result[other] = result[other], result[first + i]


def _index(number: float, size: int) -> int:
    return min(max(int(number), 0), size - 1)


def _precedes(a: float, b: float) -> bool:
    """The order for sorting, in which NaN comes last."""
    return (a < b) | ((b != b) & (a == a))


def _combine(way: int, old: float, new: float) -> float:
    if way < 3:
        return old + new if way else new
    if way == 6:
        gap = select(old == new, 0.0, abs(old - new))  # two equal infinities are no distance apart
        return maximum(old, new) + math.log1p(math.exp(-gap))
    return old * new if way == 3 else maximum(old, new) if way == 4 else minimum(old, new)
