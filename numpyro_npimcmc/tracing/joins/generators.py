"""A generator cannot be seen into, so `sum` and its like are given a list in its place.

They take in each item before the generator makes the next, which may change the one before. So the
list has to hold each item as it was at that time.
"""

from typing import Any

import jax
import numpy as np

from numpyro_npimcmc.tracing.joins.hidden import Hidden
from numpyro_npimcmc.tracing.joins.hosted import Hosted

_COLLECT_FIRST = list, sorted, tuple
_CONSUME_AT_ONCE = dict, max, min, set, sum
_IMMUTABLE = int, float, complex, str, bytes, np.number, np.bool_, jax.Array, type(None)


def may_take_list(function: Any, has_key: bool) -> bool:
    """The calls of a ``key`` would no longer take turns with the generator's steps."""
    consumers = _COLLECT_FIRST if has_key else _COLLECT_FIRST + _CONSUME_AT_ONCE
    return any(function is consumer for consumer in consumers)


def as_consumed(function: Any, item: Any) -> Any:
    """What stands in the list for an item. `NotImplemented` if nothing can."""
    if function in _COLLECT_FIRST or _is_immutable(item):
        return item
    if function is dict and type(item) in (tuple, list):
        return tuple(item)
    if function is sum and item.__class__ in (np.ndarray, list):
        return item.copy()
    return NotImplemented


def _is_immutable(x: Any) -> bool:
    if type(x) is Hosted:
        return x.kind is not np.ndarray
    if type(x) is Hidden:  # the consumer will look at it, and so end the run
        return True
    if isinstance(x, tuple | frozenset):
        return all(map(_is_immutable, x))
    return isinstance(x, _IMMUTABLE)
