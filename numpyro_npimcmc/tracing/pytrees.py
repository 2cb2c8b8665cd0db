"""Takes apart the arguments of an operation, several times faster than JAX does distributions."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from numpyro_npimcmc._support.internals import UNHASHABLE_FIELD
from numpyro_npimcmc.tracing.traced import Traced

_LEAVES = {Traced, float, int, bool, np.ndarray, np.float64, np.float32}


def flatten(tree: Any, leaves: list[Any]) -> Hashable:
    """Adds the leaves in JAX's order. Returns a key that is equal only for equal structures."""
    kind: Any = type(tree)
    if kind in _LEAVES:
        leaves.append(tree)
        return 0
    if kind is tuple or kind is list:
        return kind, *[flatten(item, leaves) for item in tree]
    if tree is None:
        return None
    if fields := _fields(kind):
        get = tree.__dict__.get
        static = tuple(map(get, fields[1]))
        if np.ndarray in map(type, static):  # which JAX's structures cannot compare
            static = tuple(map(_by_content, static))
        if Traced not in map(type, static):
            return kind, static, *[flatten(get(name), leaves) for name in fields[0]]
    found, structure = jax.tree.flatten(tree)
    leaves += found
    return structure


def _by_content(x: Any) -> Hashable:
    return (x.shape, x.dtype, x.tobytes()) if type(x) is np.ndarray else x


@functools.lru_cache(maxsize=1024)
def _fields(kind: Any) -> tuple[tuple[str, ...], tuple[str, ...]] | None:
    if getattr(kind, "tree_flatten", None) is not Distribution.tree_flatten:
        return None
    static = kind.gather_pytree_aux_fields()
    return None if UNHASHABLE_FIELD in static else (kind.gather_pytree_data_fields(), static)


def is_from_libraries(structure: Any) -> bool:
    """Whether a pytree holds no user code, which might read variables that change between runs."""
    if structure.node_data() is None:
        return True
    kind, static = structure.node_data()
    known = kind.__module__.partition(".")[0] in ("builtins", "numpyro", "numpyro_npimcmc")
    foreign = (
        isinstance(x, jax.core.Tracer) or (callable(x) and not x.__module__.startswith("numpyro"))
        for x in jax.tree.leaves(static)
    )
    return known and not any(foreign) and all(map(is_from_libraries, structure.children()))
