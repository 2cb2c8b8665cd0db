"""The type of a drawn integer in runs that are not traced."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc._support import data


class Count(int):
    """A Python integer that has the arithmetic and the methods of a JAX array."""

    __array_priority__ = 100
    __pandas_priority__ = data.PANDAS_PRIORITY  # or a nullable column would never equal a count
    converts_columns = False  # see `columns.columns_as_arrays`

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "aval":  # or NumPy and JAX would take it for an array
            raise AttributeError(name)
        return getattr(_as_array(self), name)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int):  # or Python would iterate over it as an empty sequence
            raise TypeError("A count has no axes.")
        return _as_array(self)[index]

    __iter__ = None
    __hash__ = int.__hash__


def as_count(x: Any) -> Any:
    """Turns an untraced scalar integer array into a `Count`, and returns anything else as it is."""
    known = isinstance(x, jax.Array | np.ndarray) and not isinstance(x, jax.core.Tracer)
    return Count(x) if known and x.shape == () and x.dtype.kind == "i" else x


def _as_array(x: Any) -> Any:
    return jnp.asarray(int(x), int) if isinstance(x, Count) else x


def _with_column(function: Callable[..., Any], count: Count, column: Any) -> Any:
    if not count.converts_columns:
        return function(int(count), column)
    result = function(_as_array(count), data.plain(column))
    is_mask = result.dtype == bool and not isinstance(result, jax.core.Tracer)
    return np.asarray(result) if is_mask else result  # pandas cannot select rows by a JAX array


def _add_operator(name: str, function: Callable[..., Any]) -> None:
    def method(self: Count, *others: Any) -> Any:
        if others and isinstance(others[0], data.column_classes()):
            return _with_column(function, self, others[0])
        if not all(isinstance(x, int | float | np.generic | np.ndarray) for x in others):
            return NotImplemented
        return as_count(function(_as_array(self), *map(_as_array, others)))

    setattr(Count, name, method)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    _function = getattr(operator, _name)
    _add_operator(f"__{_name}__", _function)
    _add_operator(f"__r{_name}__", lambda a, b, function=_function: function(b, a))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs"):
    _add_operator(f"__{_name}__", getattr(operator, _name))
