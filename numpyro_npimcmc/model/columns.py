"""Makes columns of pandas and xarray, and lists, act as arrays where they meet a model's draws.

Left alone, pandas would do the arithmetic between a column and a JAX array. That fails for most of
its types, loses the gradient, and aligns rows by label, which compiled code does not.
"""

import functools
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from numpyro_npimcmc._support import data
from numpyro_npimcmc._support.overrides import Overrides, constructing_with
from numpyro_npimcmc.model.counts import Count

_REFUSAL = re.compile(r"<class '(pandas|xarray|list)\b|'list'|__jax_array__|only integers, slices")
_MASK_INIT = handlers.mask.__init__
_FOR_COUNTS = Overrides({(Count, "converts_columns"): True})


@contextmanager
def columns_as_arrays(with_counts: bool) -> Iterator[None]:
    """In operators with JAX's arrays, as their indices, and as masks.

    :param with_counts: whether also in operators with a drawn integer that is not traced.
    """
    with (
        _overrides(sys.modules.get("pandas"), sys.modules.get("xarray")).applied(),
        _FOR_COUNTS.applied() if with_counts else nullcontext(),
    ):
        yield


def converting_operands() -> AbstractContextManager[None]:
    """Lets JAX's operators take NumPy arrays of objects, as ``table.values`` often is.

    The compiler's tracers do that themselves, so only runs in plain JAX pay for this.
    """
    return _operator_overrides().applied()


def converting_parameters() -> AbstractContextManager[None]:
    return constructing_with(_construct)


@contextmanager
def explaining_refusals() -> Iterator[None]:
    """Adds the cure to the error of a function of JAX that was given a column or a list."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        if _REFUSAL.search(str(error)):
            error.add_note("If JAX was given a list or a column, wrap that in `jnp.asarray`.")
        raise


def convert_partly_observed(msg: Any) -> None:
    """Under ``obs_mask``, NumPyro hands the observed value to `jnp.where`."""
    if msg["type"] == "sample" and msg["is_observed"] and msg["name"].endswith("_observed"):
        msg["value"] = data.site_value(msg["name"], msg["value"])


@functools.cache
def _overrides(pandas: Any, xarray: Any) -> Overrides:
    """Neither library is required. One that has not been imported has no columns to convert."""
    arrays = [] if pandas is xarray is None else [_concrete_array_class(), jax.core.Tracer]
    values: dict[tuple[type, str], Any] = {(handlers.mask, "__init__"): _initialise_mask}
    for cls in arrays:
        values[cls, "__getitem__"] = _indexing_by_columns(cls.__getitem__)
    for cls in data.column_classes():
        values[cls, "__jax_array__"] = data.plain
    if pandas is not None:
        values |= {(cls, "__pandas_priority__"): data.PANDAS_PRIORITY for cls in arrays}
        values |= {(cls, "dot"): _dot(cls.dot) for cls in (pandas.Series, pandas.DataFrame)}
    return Overrides(values)


@functools.cache
def _operator_overrides() -> Overrides:
    def converting(original: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        return lambda self, x: original(self, data.plain(x) if type(x) is np.ndarray else x)

    arithmetic = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"
    names = *arithmetic, *(f"r{name}" for name in arithmetic), "lt", "le", "gt", "ge", "eq", "ne"
    return Overrides(
        {
            (cls, f"__{name}__"): converting(getattr(cls, f"__{name}__"))
            for cls in (_concrete_array_class(), jax.core.Tracer)
            for name in names
        }
    )


def _initialise_mask(self: Any, fn: Any = None, mask: Any = True) -> None:
    if isinstance(mask, (list, *data.column_classes())):
        mask = data.as_array(mask, "A mask")
    _MASK_INIT(self, fn, mask)


def _concrete_array_class() -> Any:
    with jax.core.eval_context():
        return type(jax.device_put(0))


def _indexing_by_columns(original: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def plain(x: Any) -> Any:
        return data.plain(x, "An index") if isinstance(x, data.column_classes()) else x

    def getitem(self: Any, index: Any) -> Any:
        return original(self, tuple(map(plain, index)) if type(index) is tuple else plain(index))

    return getitem


def _dot(original: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """This also serves ``table @ array``, for which pandas does not look at priorities."""

    def dot(self: Any, other: Any) -> Any:
        if isinstance(other, jax.Array):
            return jnp.dot(data.plain(self), other)
        return original(self, other)

    return dot


def _construct(cls: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """A user's own class gets its arguments as they are."""
    kinds = list, tuple, *data.column_classes()
    if not (
        cls.__module__.startswith("numpyro.")
        and any(isinstance(x, kinds) for x in (*args, *kwargs.values()))
    ):
        return None
    parameters = dict(zip(inspect.signature(cls).parameters, args, strict=False)) | kwargs
    # Other lists are shapes, transforms or components.
    numeric = {*(cls.arg_constraints if isinstance(cls.arg_constraints, dict) else ()), "mask"}
    converted = {
        name: data.as_array(x, f"Parameter `{name}` of {cls.__name__}")
        for name, x in parameters.items()
        if isinstance(x, kinds if name in numeric else data.column_classes())
    }
    if not converted or len(parameters) < len(args) + len(kwargs):  # NumPyro says what is wrong
        return None
    return cls(**parameters | converted)
