"""Finds what differs among tapes with the same steps, so that one piece of code can serve them all.

What differs becomes an argument of the code, and the rest is compiled into it. A pattern is only a
guess from the tapes seen so far, so each further tape is checked against it.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc._support import data
from numpyro_npimcmc.codegen import integers
from numpyro_npimcmc.codegen.loops import MIN_VECTORISED
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import PLAIN
from numpyro_npimcmc.ir.sizes import SHORT, symbol
from numpyro_npimcmc.tracing.flat import Particulars

LONG = 128  # the typical value of a size that is worth vector instructions
MAX_COPIED = 1000  # elements; up to here, the quickest comparison is that of two copies as bytes


class Pattern:
    """Sizes that have changed in step, such as k and k + 1, share a symbol.

    :param examples: the first decides whether the code is made for short arrays or for long ones.
    """

    def __init__(self, examples: Sequence[Particulars]) -> None:
        self.first = first = examples[0]
        self._sources: list[int] = []  # for each symbol, the index of the size that it stands for
        self._sizes: list[tuple[int, int]] = []  # for each size, its symbol or -1, and an addend
        numbers, own = dict[tuple[int, ...], int](), _all_sizes(first)
        for i, values in enumerate(zip(*map(_all_sizes, examples), strict=True)):
            changes = tuple(value - own[i] for value in values)
            if any(changes) and numbers.setdefault(changes, len(numbers)) == len(self._sources):
                self._sources.append(i)
            number = numbers.get(changes, -1)
            self._sizes.append(
                (number, own[i] - (own[self._sources[number]] if any(changes) else 0))
            )
        self._is_long = self._long_sizes(first)
        self._fixed: dict[int, Any] = {}
        self._has_axes: dict[int, bool] = {}  # for each constant that is a parameter
        for slot, value in first.constants.items():
            others = [example.constants[slot] for example in examples]
            if all(is_same(value, other) for other in others):
                self._fixed[slot] = value
            else:
                self._has_axes[slot] = np.ndarray in map(type, others)

    @property
    def key(self) -> Hashable:
        fixed = tuple((slot, content_of(value)) for slot, value in self._fixed.items())
        return (*self._sizes,), (*self._is_long,), fixed, (*self._has_axes.items(),)

    def covers(self, tape: Particulars) -> bool:
        sizes, constants = _all_sizes(tape), tape.constants
        values = [*(sizes[i] for i in self._sources), 0]
        return (
            sizes == [values[number] + addend for number, addend in self._sizes]
            and all(is_same(value, constants[slot]) for slot, value in self._fixed.items())
            and all(
                yes or type(constants[i]) is not np.ndarray for i, yes in self._has_axes.items()
            )
        )

    def suits(self, tape: Particulars) -> bool:
        return self._long_sizes(tape) == self._is_long and self.covers(tape)

    def sizes_of(self, tape: Particulars) -> list[int]:
        """The values of the symbols."""
        sizes = _all_sizes(tape)
        return [sizes[i] for i in self._sources]

    def parameters_of(self, tape: Particulars) -> list[Any]:
        return [
            np.broadcast_to(tape.constants[slot], tape.sizes[slot]) if yes else tape.constants[slot]
            for slot, yes in self._has_axes.items()
        ]

    def generic(self) -> tuple[Particulars, list[Node]]:
        """Those of all the tapes that it covers, and the nodes of the parameters among them."""
        symbols: list[Any] = [
            *(symbol(i, LONG if yes else SHORT) for i, yes in enumerate(self._is_long)),
            0,
        ]
        flat = (symbols[number] + addend for number, addend in self._sizes)
        sizes = {i: (*itertools.islice(flat, len(own)),) for i, own in self.first.sizes.items()}
        parameters = {
            slot: Node(sizes[slot] if yes else (), np.asarray(self.first.constants[slot]).dtype)
            for slot, yes in self._has_axes.items()
        }
        return Particulars(sizes, self._fixed | parameters), [*parameters.values()]

    def _long_sizes(self, tape: Particulars) -> list[bool]:
        return [size >= MIN_VECTORISED for size in self.sizes_of(tape)]


def _all_sizes(tape: Particulars) -> list[int]:
    return list(itertools.chain.from_iterable(tape.sizes.values()))


def is_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, np.ndarray | np.generic):
        return a.dtype == b.dtype and a.shape == b.shape and _have_same_bits(a, b)
    return isinstance(a, int | float | complex) and repr(a) == repr(b)


def _have_same_bits(a: Any, b: Any) -> bool:
    if a.size > MAX_COPIED and a.dtype in PLAIN:
        return np.array_equal(a.view(f"u{a.itemsize}"), b.view(f"u{a.itemsize}"))
    return bool(a.tobytes() == b.tobytes())


def can_vary(value: Any) -> bool:
    """Whether machine code can take a constant as an argument."""
    if not isinstance(value, int | float | np.ndarray):
        return False
    array = np.asarray(value)
    return array.dtype in PLAIN and array.size > 0 and not integers.is_large(array)


def content_of(value: Any) -> Hashable:
    """Equal only for constants that are the same. Whoever keeps it must keep the constant alive."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, data.digest(value)
    return repr(value) if isinstance(value, int | float | complex) else id(value)
