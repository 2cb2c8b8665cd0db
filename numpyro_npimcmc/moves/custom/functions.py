"""Runs a user's `jax.numpy` function on vectors of many lengths, avoiding an XLA compilation for
each length where it can.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Vector = np.ndarray[Any, Any]


class Function:
    """Takes arrays and returns a list of float arrays, the leaves of the function's result."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._compiled: dict[tuple[Any, ...], Callable[..., Sequence[Any]]] = {}

    def __call__(self, jit: bool, *args: Vector) -> list[Vector]:
        run: Callable[..., Sequence[Any]] = self._eager
        if jit:
            key = jax.config.jax_enable_x64, *[x.shape for x in args]  # type: ignore[attr-defined]
            run = self._compiled.get(key) or self._compiled.setdefault(key, self._compile(args))
        with np.errstate(all="ignore"):
            return [np.asarray(y, float) for y in run(*args)]

    def _eager(self, *args: Vector) -> Sequence[Any]:
        return jax.tree.leaves(self.function(*map(jnp.asarray, args)))

    def _compile(self, args: Sequence[Vector]) -> Callable[..., Sequence[Any]]:
        # A function that branches on its input runs eagerly. So does a faulty one, to raise its
        # error.
        with suppress(Exception):
            from numpyro_npimcmc.tracing.lookup import alone

            operation = alone(self.function, tuple((jax.typeof(x), True) for x in args))
            return operation.run if operation.function.is_cheap else jax.jit(self._eager)
        return self._eager
