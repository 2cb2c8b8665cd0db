"""Backends that run the model in plain JAX, without recording it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc._support import data
from numpyro_npimcmc._support.leniency import leniency
from numpyro_npimcmc._support.limits import Meter
from numpyro_npimcmc.model import columns, discrete, sites
from numpyro_npimcmc.target import Address, Coordinates

# These run in 64 bits, since a 32-bit coordinate cannot reach every large count.
_IN_64_BITS = discrete.draw, discrete.edges, discrete.halves, sites.weigh_discrete


class Eager:
    precise = True

    def __init__(self, x: Coordinates, meter: Meter) -> None:
        self.x, self.meter, self._lenient = x, meter, leniency()

    def running(self) -> AbstractContextManager[Any]:
        return columns.converting_operands()

    def read(self, keys: Sequence[Address], shape: tuple[int, ...]) -> Any:
        z = np.reshape([self.x[key] for key in keys], shape)
        return z if keys and keys[0].discrete else jnp.asarray(z, float)

    def call(self, function: Callable[..., Any], *args: Any, opaque: bool = False) -> Any:
        if not opaque and any(map(data.is_foreign, jax.tree.leaves(args))):
            args = jax.tree.map(data.plain, args)
        with self._lenient():
            if function not in _IN_64_BITS:
                return function(*args)
            with jax.enable_x64(True):
                result = function(*args)
        if result.dtype.kind == "i":
            return jnp.asarray(np.asarray(result), int)
        return np.asarray(result) if function is discrete.edges else result

    def peek(self, x: Any) -> Any:
        return jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x


class Differentiable(Eager):
    """Reads the smooth coordinates, in order, from a vector that JAX is differentiating."""

    def __init__(self, vector: Any, x: Coordinates, meter: Meter) -> None:
        super().__init__(x, meter)
        self._vector, self._used = vector, 0

    def read(self, keys: Sequence[Address], shape: tuple[int, ...]) -> Any:
        self._used += len(keys)
        if keys and keys[0].discrete:
            return super().read(keys, shape)
        return self._vector[self._used - len(keys) : self._used].reshape(shape)
