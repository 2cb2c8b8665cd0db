"""Takes apart the arguments of an operation, several times faster than JAX does distributions."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions import Distribution

from numpyro_npimcmc._support.internals import SAMPLING_FIELDS, SIZE_FIELDS
from numpyro_npimcmc._support.stack import package_of
from numpyro_npimcmc._support.traceable import Static
from numpyro_npimcmc.tracing.traced import Traced

_LEAVES = {Traced, float, int, bool, np.ndarray, np.float64, np.float32}


def flatten(tree: Any, leaves: list[Any], on_size: Callable[[Any], Any] | None = None) -> Hashable:
    """Adds the leaves in JAX's order. Returns a key that is equal only for equal structures.

    :param on_size: gives what stands in the key for a size or a shape.
    """
    kind: Any = type(tree)
    if kind in _LEAVES:
        leaves.append(tree)
        return 0
    if kind is tuple or kind is list:
        return kind, *[flatten(item, leaves, on_size) for item in tree]
    if tree is None:
        return None
    if kind is Static:
        return kind, on_size(tree.shape) if on_size else tree.shape
    if fields := _fields(kind):
        get = tree.__dict__.get
        static, sizes = tuple(map(get, fields.static)), tuple(map(get, fields.sizes))
        if np.ndarray in map(type, static):  # which JAX's structures cannot compare
            static = tuple(map(_by_content, static))
        if Traced not in map(type, static):
            parts = [flatten(get(name), leaves, on_size) for name in fields.data]
            return kind, static, on_size(sizes) if on_size else sizes, *parts
    found, structure = jax.tree.flatten(tree)
    leaves += found
    return 0 if found and found[0] is tree else structure


def resized(tree: Any, on_size: Callable[[Any], Any]) -> Any:
    """Changes the sizes that :func:`flatten` sees, in a tree that nobody else holds."""
    kind: Any = type(tree)
    if kind is tuple or kind is list:
        return kind(resized(item, on_size) for item in tree)
    if kind is Static:
        return Static(on_size(tree.shape))
    if fields := _fields(kind):
        given = vars(tree)
        given |= {name: on_size(given[name]) for name in fields.sizes if name in given}
        given |= {name: resized(given[name], on_size) for name in fields.data if name in given}
    return tree


def _by_content(x: Any) -> Hashable:
    return (x.shape, x.dtype, x.tobytes()) if type(x) is np.ndarray else x


class _Fields(NamedTuple):
    data: tuple[str, ...]
    static: tuple[str, ...]
    sizes: tuple[str, ...]


@functools.lru_cache(maxsize=1024)
def _fields(kind: Any) -> _Fields | None:
    if getattr(kind, "tree_flatten", None) is not Distribution.tree_flatten:
        return None
    names = set(kind.gather_pytree_aux_fields()).difference(SAMPLING_FIELDS)
    static, sizes = sorted(names.difference(SIZE_FIELDS)), sorted(names.intersection(SIZE_FIELDS))
    return _Fields(kind.gather_pytree_data_fields(), tuple(static), tuple(sizes))


def is_from_libraries(structure: Any) -> bool:
    """Whether a pytree holds no user code, which might read variables that change between runs."""
    if structure.node_data() is None:
        return True
    kind, static = structure.node_data()
    known = package_of(kind.__module__) in ("builtins", "numpyro", "numpyro_npimcmc")
    foreign = (
        isinstance(x, jax.core.Tracer) or (callable(x) and not x.__module__.startswith("numpyro"))
        for x in jax.tree.leaves(static)
    )
    return known and not any(foreign) and all(map(is_from_libraries, structure.children()))
