"""The table in the state that holds the next transitions, so that NumPyro's loop seldom calls back.

A row is a handle, the state's integers, its key and its reals, all as 32-bit integers. A row that
does not follow the state's handle is empty.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc.runner.statistics import INTEGERS, REALS

ROWS = 127
MIN_TRANSITIONS = 3000  # in a run; a shorter one would not win back XLA's time to compile more

_KEY = 1 + len(INTEGERS)
_REALS = _KEY + 4  # a key has at most so many words
_WIDTH = _REALS + 2 * len(REALS)


def pays(collected: range | None) -> bool:
    """:param collected: the transitions that `MCMC` keeps, last first, if it makes the calls."""
    return bool(collected and collected[0] >= MIN_TRANSITIONS)


def empty(chains: tuple[int, ...]) -> np.ndarray:
    return np.full((*chains, ROWS, _WIDTH), -1, np.int32)


def write(table: np.ndarray, first: int, integers: Any, reals: Any, keys: Any) -> None:
    """Fills one chain's table. ``first`` is the handle of its first row."""
    rows, keys, reals = table[: len(keys)], keys.view(np.int32), reals.view(np.int32)
    rows[:, 0], rows[:, 1:_KEY] = np.arange(first, first + len(rows)), integers
    rows[:, _KEY : _KEY + keys.shape[1]], rows[:, _REALS : _REALS + reals.shape[1]] = keys, reals
    table[len(rows) :] = -1


def pop_or_call(table: Any, reals: Any, call: Callable[..., Any], handles: Any, key: Any) -> Any:
    """The next handles, integers, reals and key, and the table that is left.

    :param reals: the present ones, which give the type and the shape.
    :param call: gives all those from the handles and the key, if the table is empty.
    """
    follows = jnp.all(table[..., 0, 0] == handles + 1)
    return jax.lax.cond(follows, lambda *_: _pop(table, reals, key), call, handles, key)


def _pop(table: Any, reals: Any, key: Any) -> tuple[Any, ...]:
    row, words = table[..., 0, :], reals.dtype.itemsize // 4
    bits = row[..., _REALS : _REALS + words * len(REALS)].reshape(*reals.shape, *[2] * (words - 1))
    return (
        row[..., 0],
        row[..., 1:_KEY],
        jax.lax.bitcast_convert_type(bits, reals.dtype),
        jax.lax.bitcast_convert_type(row[..., _KEY : _KEY + key.shape[-1]], key.dtype),
        jnp.pad(
            table[..., 1:, :], [(0, 0)] * (table.ndim - 2) + [(0, 1), (0, 0)], constant_values=-1
        ),
    )
