"""Has JAX trace a function once for all sizes, by giving it symbols in their place.

JAX raises an error when a function needs a symbol's value or order. But it answers ``n == 3`` with
False, so such questions are noted, and the result serves only the sizes that give the same answers.
"""

import functools
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from numpyro_npimcmc._support.overrides import Overrides
from numpyro_npimcmc._support.traceable import SIZES_ARE_SYMBOLS
from numpyro_npimcmc.ir.sizes import LEAST, Dim, NotGeneric, Size, substitute, symbol

MAX_SYMBOLS = 12  # of one function
_NAMES = [f"s{i}" for i in range(MAX_SYMBOLS)]

_lock = threading.RLock()


class Symbols:
    """Numbers the sizes of one call. Equal sizes get the same symbol."""

    def __init__(self) -> None:
        self.numbers: dict[int, int] = {}

    @property
    def values(self) -> tuple[int, ...]:
        return tuple(self.numbers)

    def pattern(self, x: Any) -> Any:
        """A size or nested tuples of them, with the name of its symbol for each that gets one."""
        if type(x) is tuple:
            return tuple(map(self.pattern, x))
        if type(x) is not int or x < LEAST:
            return x
        return f"s{self.numbers.setdefault(x, len(self.numbers))}"

    def replace(self, x: Any, sizes: Sequence[Any]) -> Any:
        """Likewise, with other values for the symbols."""
        if type(x) is tuple:
            return tuple(self.replace(item, sizes) for item in x)
        return sizes[self.numbers[x]] if type(x) is int and x in self.numbers else x


class Conditions:
    """On the sizes for which a jaxpr is what JAX would have traced."""

    def __init__(self) -> None:
        self._nonzero: set[Dim] = set()
        self._sizes: set[Dim] = set()

    def hold_for(self, values: Sequence[int]) -> bool:
        return all(substitute(tuple(self._nonzero), values)) and all(
            size >= LEAST for size in substitute(tuple(self._sizes), values)
        )

    def trace(self, make_jaxpr: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
        """Calls it, and adds the conditions of the jaxpr that it returns first."""
        kind, noted = type(dimensions()[0]), list[tuple[Any, Any]]()

        def equals(a: Any, b: Any) -> Any:
            """JAX's own functions are written for symbols, and need no watching."""
            answer = comparisons.original(kind, "__eq__")(a, b)
            if answer is False and isinstance(b, int | kind) and not _is_jax(sys._getframe(1)):
                noted.append((a, b))
            return answer

        before = SIZES_ARE_SYMBOLS.set(True)
        try:
            with _lock, (comparisons := Overrides({(kind, "__eq__"): equals})).applied():
                jaxpr, structure = make_jaxpr()
        finally:
            SIZES_ARE_SYMBOLS.reset(before)
        self._nonzero.update(from_jax(a) - from_jax(b) for a, b in noted)
        self._sizes.update(n for n in map(from_jax, set(_sizes_in(jaxpr))) if type(n) is Size)
        return jaxpr, structure


@functools.cache
def dimensions() -> Sequence[Any]:
    """JAX's counterparts of our symbols."""
    constraints = [f"{name} >= {LEAST}" for name in _NAMES]
    return jax.export.symbolic_shape(",".join(_NAMES), constraints=constraints)


def from_jax(x: Any) -> Any:
    """One of JAX's sizes, or nested sequences of them, in our terms."""
    if type(x) is int:
        return x
    if isinstance(x, tuple | list):
        return tuple(map(from_jax, x))
    return _parsed(x) if jax.export.is_symbolic_dim(x) else int(x)


@functools.lru_cache(maxsize=1024)
def _parsed(dimension: Any) -> Dim:
    text = str(dimension)
    if not re.fullmatch(r"[-+*^ s\d]+", text):
        raise NotGeneric(f"{text} is no polynomial")
    return eval(text.replace("^", "**"), {name: symbol(i) for i, name in enumerate(_NAMES)})


def _is_jax(frame: Any) -> bool:
    return str(frame.f_globals.get("__name__")).startswith("jax.")


def _sizes_in(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        for var in eqn.outvars:
            yield from var.aval.shape
        for inner in jaxprs_in_params(eqn.params):
            yield from _sizes_in(inner)
