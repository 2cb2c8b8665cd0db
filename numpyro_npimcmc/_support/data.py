"""Users' data, in the form that JAX takes."""

import functools
import hashlib
import sys
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc.errors import ModelError

PANDAS_PRIORITY = 5000  # above a DataFrame's, so that pandas leaves `column * x` to x


def bind(model: Callable[..., Any], args: Any, kwargs: Any) -> functools.partial[Any]:
    """JAX refuses arrays in the other byte order, such as FITS files give, so this swaps them."""

    def native(tree: Any) -> Any:  # a needless copy would cut the model off from its caller's lists
        swapped = any(map(_is_swapped, jax.tree.leaves(tree)))
        return jax.tree.map(_native, tree) if swapped else tree

    keywords = {name: native(value) for name, value in (kwargs or {}).items()}
    return functools.partial(model, *map(native, args), **keywords)


def is_foreign(x: Any) -> bool:
    if type(x) is np.ndarray:
        return not x.dtype.isnative or x.dtype in (object, np.longdouble)
    return hasattr(type(x), "__array__") and not isinstance(x, jax.Array | np.generic)


def digest(array: Any) -> bytes:
    """Of an array's elements, which it does not copy if they are contiguous."""
    elements = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return hashlib.sha1(elements.data, usedforsecurity=False).digest()


def plain(x: Any, what: str = "An array that meets a draw") -> Any:
    """A NumPy array for anything like one, such as a column of a table. All else stays as it is."""
    if not is_foreign(x):
        return x
    if np.ma.is_masked(x):
        raise ModelError(
            f"{what} is a masked array, and JAX would ignore its mask. Use `data.filled()` under "
            "`numpyro.handlers.mask(mask=~data.mask)`, or `data.compressed()`."
        )
    array = _native(np.asarray(x))
    if array.dtype == object:  # as in a table with columns of several types
        array = _from_objects(array)
    if array.dtype.kind in "OSUMm":
        raise ModelError(
            f"{what} holds things that are not numbers. Encode text with `pandas.factorize` or "
            "`column.cat.codes`, and dates as the time since an origin."
        )
    return array.astype(float) if array.dtype == np.longdouble else array


def column_classes() -> tuple[type, ...]:
    """Those of pandas and xarray, if the program has imported them."""
    return _column_classes(sys.modules.get("pandas"), sys.modules.get("xarray"))


@functools.cache
def _column_classes(pandas: Any, xarray: Any) -> tuple[type, ...]:
    classes = [] if xarray is None else [xarray.DataArray]
    if pandas is not None:
        extension = pandas.api.extensions.ExtensionArray
        classes += pandas.Series, pandas.DataFrame, pandas.Index, extension
    return tuple(classes)


def _from_objects(array: np.ndarray) -> np.ndarray:
    """None and the NA of pandas become NaN, so that a mask can hide them."""
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    items = [
        np.nan if x is None or x is missing else float(x) if isinstance(x, Decimal) else x
        for x in array.flat
    ]
    numbers = np.array(items)  # the items may be rows
    return numbers.reshape(array.shape + numbers.shape[1:])


def as_array(value: Any, what: str) -> Any:
    """An array from a column, or from nested lists, which may hold draws."""
    if isinstance(value, list | tuple) and any(
        isinstance(x, jax.Array) for x in jax.tree.leaves(value)
    ):
        return jax.numpy.asarray(value)
    rows = value if hasattr(value, "__array__") else np.ma.array(value)  # a list keeps its masks
    return np.asarray(plain(rows, what))


def site_value(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array | int | float):
        return value
    if not isinstance(value, str | bytes | Mapping | None):
        array = as_array(value, f"The value of site {name!r}")
        if array.dtype.kind in "biufc":
            return array
    raise ModelError(
        f"The value of site {name!r} is a {type(value).__name__} that is not an array of "
        "numbers. Give the site an array, or return the value from the model instead."
    )


def observation(name: str, value: Any) -> Any:
    """Widens a narrow type, in which the arithmetic of `log_prob` would wrap or round."""
    array = site_value(name, value)
    dtype = getattr(array, "dtype", None)
    if dtype is None or dtype.kind not in "iuf" or (dtype.itemsize >= 4 and dtype.kind != "u"):
        return array
    return array.astype(float if dtype.kind == "f" else int)


def agree(these: Sequence[Any], those: Sequence[Any]) -> bool:
    """Whether two lists of arrays are equal, but for the order in which threads have summed."""
    return len(these) == len(those) and all(map(_agree, these, those))


def _agree(a: Any, b: Any) -> bool:
    if a is b or (isinstance(a, int | float) and isinstance(b, int | float) and a == b):
        return True
    if jax.dtypes.issubdtype(getattr(a, "dtype", float), jax.dtypes.prng_key):
        a, b = jax.random.key_data(a), jax.random.key_data(b)
    a, b = np.asarray(a), np.asarray(b)
    if a.shape == b.shape and a.tobytes() == b.tobytes():
        return True
    tolerance = 1e-6 * (a.dtype.kind in "fc")
    return a.shape == b.shape and np.allclose(a, b, tolerance, 1e-12, equal_nan=True)


def _is_swapped(x: Any) -> bool:
    return isinstance(x, np.ndarray) and not x.dtype.isnative


def _native(x: Any) -> Any:
    return x.astype(x.dtype.newbyteorder("=")) if _is_swapped(x) else x
