"""The tracer that a recorded model computes with."""

import operator
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

from numpyro_npimcmc._support import data, internals
from numpyro_npimcmc._support.stack import is_library

if TYPE_CHECKING:
    from numpyro_npimcmc.tracing.recorder import Recorder


class Traced(jax.core.Tracer):
    """An array with a known value. Showing that value to Python adds a guard to the tape."""

    __slots__ = ("slot", "smooth", "value")
    __pandas_priority__ = 5000  # makes a column leave `column * draw` to us
    _trace: "Recorder"

    def __init__(self, trace: "Recorder", aval: Any, value: Any, slot: int, smooth: bool) -> None:
        self._trace, self.aval, self.value, self.slot, self.smooth = (
            trace,
            aval,
            value,
            slot,
            smooth,
        )

    @property
    def constant(self) -> bool:
        return self._trace.tape.slots[self.slot] is not None

    def reveal(self, keeps_gradient: bool = False) -> Any:
        self._trace.reveal(self, keeps_gradient)
        return np.asarray(self.value, self.dtype)

    def to_concrete_value(self) -> Any:
        is_needed = self.constant or internals.needs_value(sys._getframe(1))
        return self.reveal() if is_needed else None

    def __bool__(self) -> bool:
        direct = self.constant or self.dtype == bool or self.slot in self._trace.coins
        return bool((self if direct else self._trace.call(_nonzero, self)).reveal())

    def __int__(self) -> int:
        return int((self._trace.call(jnp.trunc, self) if self.smooth else self).reveal())

    def __floor__(self) -> int:
        return int(self._trace.call(jnp.floor, self))

    def __ceil__(self) -> int:
        return int(self._trace.call(jnp.ceil, self))

    def __index__(self) -> int:
        if self.shape or not jnp.issubdtype(self.dtype, jnp.integer):
            raise TypeError("Only integer scalar arrays can be converted to a scalar index.")
        return int(self.reveal())

    def __float__(self) -> float:
        return float(self.reveal())

    def __complex__(self) -> complex:
        return complex(self.reveal())

    def __array__(self, dtype: Any = None, context: Any = None, copy: Any = None) -> Any:
        return np.array(self.reveal(), dtype)

    def __hash__(self) -> int:  # type: ignore[override]
        if internals.interns_by_identity(sys._getframe(1)):
            return id(self)  # funsor interns terms by the identity of their arrays
        if self.shape:
            raise TypeError("unhashable type: an array with axes")
        return hash(self.item())

    def __getitem__(self, index: Any) -> Any:
        """Indexing by arrays is one operation, where JAX would take half a dozen."""
        parts = index if type(index) is tuple else (index,)
        marks = tuple(map(_mark, parts))
        is_simple = _ARRAY in marks and None not in marks
        if is_simple and type(trace := find_top_trace(())) is type(self._trace):
            arrays = [part for part, mark in zip(parts, marks, strict=True) if mark == _ARRAY]
            result = trace.operate_for_library(_Indexing(marks), (self, *arrays))  # type: ignore[arg-type]
            if result is not NotImplemented:
                return result
        return super().__getitem__(index)  # type: ignore[no-untyped-call]

    def item(self, *index: Any) -> Any:
        return self.reveal().item(*index)

    def tolist(self) -> Any:
        return self.reveal().tolist()

    def block_until_ready(self) -> "Traced":
        return self

    def __format__(self, spec: str) -> str:
        return format(self.reveal(keeps_gradient=True)[()], spec)

    def __str__(self) -> str:
        return str(self.reveal(keeps_gradient=True))

    def __repr__(self) -> str:
        if is_library(sys._getframe(1)):  # JAX builds messages that it then throws away
            return f"Traced<{self.aval}>"
        return f"Array({self}, dtype={self.dtype})"


_ARRAY = "array"
_WHOLE_AXES = {"new": None, "rest": ..., "all": slice(None)}


def _mark(part: Any) -> str | None:
    """The kind of one part of an index. None if its value decides the result's shape, or may."""
    if type(part) in (Traced, np.ndarray):
        return _ARRAY if part.dtype.kind == "i" else None
    if type(part) is slice:
        return "all" if part.start is part.stop is part.step is None else None
    return "new" if part is None else "rest" if part is ... else None


class _Indexing(NamedTuple):
    marks: tuple[Any, ...]

    def __call__(self, x: Any, *arrays: Any) -> Any:
        rest = iter(arrays)
        return x[tuple(next(rest) if mark == _ARRAY else _WHOLE_AXES[mark] for mark in self.marks)]


def _nonzero(x: Any) -> Any:
    return x != 0


def _operand(x: Any) -> Any:
    return x.__jax_array__() if stands_for_array(x) else data.plain(x)


def stands_for_array(x: Any) -> bool:
    return callable(getattr(type(x), "__jax_array__", None))


def _reflected(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: function(b, a)


def _add_operator(name: str, function: Callable[..., Any]) -> None:
    """Gives tracers an operator that skips JAX's dispatch, which takes most of a recording."""
    inherited = getattr(jax.core.Tracer, name)

    def method(self: Traced, *others: Any) -> Any:
        if name in ("__mul__", "__rmul__") and isinstance(others[0], list | tuple | str | bytes):
            return others[0] * operator.index(self)
        others = tuple(map(_operand, others))
        simple = all(type(x) in (Traced, float, int, np.ndarray) for x in others)
        if simple and type(trace := find_top_trace(())) is type(self._trace):
            return trace.operate(function, self, *others)
        if self._trace.finished and self.constant:  # a library has kept it, say as a cache key
            return function(self.reveal(), *others)
        return inherited(self, *others)

    setattr(Traced, name, method)


_ARITHMETIC = ("add", "sub", "mul", "truediv", "matmul", "floordiv", "mod")
for _name in _ARITHMETIC:
    _add_operator(f"__r{_name}__", _reflected(getattr(operator, _name)))
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
for _name in (*_ARITHMETIC, *_COMPARISONS, "neg", "abs", "and", "or"):
    _add_operator(f"__{_name}__", getattr(operator, f"__{_name}__"))
