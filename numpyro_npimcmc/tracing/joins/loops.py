"""Iterators that a join can see into, in place of Python's and JAX's own."""

import operator
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc.tracing.joins import hosted
from numpyro_npimcmc.tracing.joins.counting import Counting
from numpyro_npimcmc.tracing.joins.hosted import Hosted

MIN_TURNS = 12  # of a loop whose turns share their recordings

_SEQUENCES = list, tuple, range, np.ndarray


class Rows:
    """JAX iterates with a generator, which cannot be seen into. Python iterates this by index."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: int) -> Any:
        if index >= len(self.array):
            raise IndexError(index)
        return self.array[hosted.for_jax(index) if isinstance(self.array, jax.Array) else index]


class Turns:
    """Iterates over a long sequence. From the first join inside its loop, its position is a term.

    :param begun: a list to which it adds itself at its first turn.
    """

    def __init__(self, sequence: Any, begun: list["Turns"]) -> None:
        self.sequence, self._begun = sequence, begun
        self.position: Any = 0

    def __iter__(self) -> "Turns":
        return self

    def __next__(self) -> Any:
        if not self.position < len(self.sequence):
            self.sequence = ()  # a list that grows later does not revive its iterator
            raise StopIteration
        if type(self.position) is int and not self.position:
            self._begun.append(self)
        value = item(self.sequence, self.position)
        self.position += 1
        return value

    def start_counting(self, counting: Counting) -> None:
        self.position = hosted.counted(counting, counting.derive(int, self.position))


def by_index(x: Any) -> Any:
    """An iterable with the same items, whose iterator a join can describe."""
    if type(x) is not Hosted and not isinstance(x, jax.Array):
        return x
    return Rows(x) if getattr(x, "ndim", 0) else hosted.shown(x)


def is_long(x: Any) -> bool:
    if type(x) is range:  # whose length may be too large for `len`
        return MIN_TURNS <= len(x[: hosted.MAX_INTEGER]) < hosted.MAX_INTEGER
    is_sequence = type(x) is Rows or (type(x) in _SEQUENCES and getattr(x, "ndim", 1) > 0)
    return is_sequence and len(x) >= MIN_TURNS


def item(owner: Any, index: Any) -> Any:
    """``owner[index]``. If the index has terms and the item is a number, that is a term too."""
    if type(owner) is Rows:
        return owner[index]
    parts = index if type(index) is tuple else (index,)
    if has_counted_items(owner, index):
        counting = next(filter(hosted.is_counted, parts)).counting
        lookup = _element if type(index) is tuple else operator.getitem
        term = counting.derive(lookup, counting.frozen(owner), *map(hosted.term_of, parts))
        if hosted.is_plain_number(term.value):
            return hosted.counted(counting, term)
    return owner[hosted.shown(index)]


def has_counted_items(owner: Any, index: Any) -> bool:
    parts = index if type(index) is tuple else (index,)
    if type(owner) not in _SEQUENCES or not hosted.are_terms(parts):
        return False
    if type(owner) is np.ndarray:
        return owner.ndim == len(parts) and owner.size <= hosted.MAX_SIZE
    return type(owner) is range or len(owner) <= hosted.MAX_SIZE


def _element(array: Any, *index: Any) -> Any:
    return array[index]
