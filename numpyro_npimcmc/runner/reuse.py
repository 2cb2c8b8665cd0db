"""Lets a continued run keep the recordings of the run before it, if they cannot be stale."""

import functools
import re
import types
from collections import deque
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.primitives import _PYRO_STACK

from numpyro_npimcmc import reach
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.outside import Outside

_PURE_LIBRARIES = {
    *("builtins", "collections", "dataclasses", "funsor", "functools", "itertools", "jax"),
    *("jaxlib", "math", "numpy", "numpyro", "numpyro_npimcmc", "operator", "scipy", "typing"),
}
_READS = re.compile(
    "load|read|open|input|import|fromfile|fromtxt|memmap|callback|^(eval|exec|globals)$"
)
_TRANSPARENT = (
    *(bool, int, float, complex, str, bytes, range, slice, type(None), np.generic, np.dtype),
    *(dict, list, tuple, set, frozenset, deque, functools.partial, jax.Array, np.ufunc),
    *(type, property, staticmethod, classmethod, reach.Global, types.CellType, types.MethodType),
    *(types.GetSetDescriptorType, types.MemberDescriptorType, types.SimpleNamespace),
)


class Recordings:
    """The targets of a bound model, and all that they could depend on."""

    def __init__(self, model: functools.partial[Any]) -> None:
        self.idle: list[ReplayTarget] = []
        self._roots, self._settings = _roots(model), _settings(model)
        self._outside = Outside(self._roots)
        objects = self._outside.objects.values()
        self._is_whole = len(objects) < reach.MAX_OBJECTS and all(map(_is_transparent, objects))

    def serve(self, model: functools.partial[Any]) -> bool:
        """Whether it has the very same arguments, and nothing within its reach has changed."""
        return (
            self._is_whole
            and not _PYRO_STACK
            and self._settings == _settings(model)
            and all(map(_is_same, self._roots, _roots(model)))
            and not any(True for _ in self._outside.changed(thorough=True))
        )


def _roots(model: functools.partial[Any]) -> list[Any]:
    return [model.func, *model.args, *model.keywords.values()]


def _settings(model: functools.partial[Any]) -> tuple[Any, ...]:
    switches = Distribution._validate_args, dict(jax.config.values), len(_PYRO_STACK)
    return len(model.args), list(model.keywords), jax.dtypes.canonicalize_dtype(float), switches


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and type(a) in (int, float, str) and repr(a) == repr(b))


def _is_transparent(item: Any) -> bool:
    """Whether a change in what it gives a model would show in the objects within reach."""
    if isinstance(item, np.ndarray):
        return type(item) is np.ndarray and not item.dtype.hasobject
    if isinstance(item, types.ModuleType):
        return not reach.is_library(item.__name__) or _is_pure(item.__name__)
    if isinstance(item, types.FunctionType) and not reach.is_library(item.__module__):
        return not any(map(_READS.search, reach.names_in(item.__code__)))
    if isinstance(item, types.FunctionType | types.BuiltinFunctionType):
        return _is_pure(item.__module__ or "builtins") and not _READS.search(item.__name__)
    if isinstance(item, dict | list | tuple) and len(reach.parts(item)) > reach.MAX_OBJECTS:
        return all(type(part) in (bool, int, float, str) for part in reach.parts(item))
    kind: Any = type(item)
    module = kind.__module__
    is_plain = reach.is_plain_class(kind) and (_is_pure(module) or not reach.is_library(module))
    return is_plain or isinstance(item, _TRANSPARENT) or (callable(item) and _is_numerical(module))


def _is_pure(module: str) -> bool:
    return module.partition(".")[0].lstrip("_") in _PURE_LIBRARIES


def _is_numerical(module: str) -> bool:
    return module.startswith(("jax", "numpy"))
