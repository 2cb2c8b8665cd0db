"""Looks up a drawn integer among the keys of a dict, and forks only on whether it is there.

Each function returns `NotImplemented` where only Python's own look-up will do.
"""

from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc.tracing.joins import branchless, hosted, stacks
from numpyro_npimcmc.tracing.traced import Traced

DICTS = dict, defaultdict, Counter
COLLECTIONS = *DICTS, list, tuple, set, frozenset


def is_integer(x: Any) -> bool:
    if type(x) is not Traced and not hosted.is_host(x):
        return False
    number = hosted.number_of(x)
    return number.kind is not np.ndarray and not number.aval.shape and number.aval.dtype.kind == "i"


def position(keys: Collection[Any], key: Any) -> Any:
    """The index of the first equal key, as a hosted number. None if there is none."""
    if not (keys and is_integer(key)):
        return NotImplemented
    if not (any(map(hosted.is_dynamic, [key, *keys])) and all(map(is_integer, keys))):
        return NotImplemented
    array = np.array([*keys]) if {*map(type, keys)} == {int} else stacks.as_array([*keys])
    index = hosted.compute(_index, [*keys] if array is None else array, key, python=True)
    return index if index >= 0 else None


def contains(collection: Collection[Any], key: Any) -> Any:
    index = position(collection, key)
    return index if index is NotImplemented else index is not None


def get(mapping: dict[Any, Any], key: Any, default: Any = None) -> Any:
    if (index := position(mapping, key)) is None:
        return default
    return index if index is NotImplemented else branchless.item([*mapping.values()], index)


def replace(mapping: dict[Any, Any], key: Any, value: Any) -> Any:
    """Gives a new value to a key that is there already."""
    if (index := position(mapping, key)) is None or index is NotImplemented:
        return NotImplemented
    values = branchless.with_item([*mapping.values()], index, value)
    if values is NotImplemented:
        return values
    return dict.update(mapping, list(zip(mapping, values, strict=True)))


def _index(keys: Any, key: Any) -> Any:
    matches = (jnp.stack(keys) if type(keys) is list else keys) == key
    return jnp.where(matches.any(), matches.argmax(), -1)
