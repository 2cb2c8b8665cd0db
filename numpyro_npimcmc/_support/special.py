"""Special functions that stay accurate far into the tails and are quick to trace."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_npimcmc.target import HELD

LOG_SQRT_TAU = 0.5 * math.log(2 * math.pi)


def normal_logpdf(z: Array) -> Array:
    return -0.5 * z * z - LOG_SQRT_TAU


def ndtr(z: Array) -> Array:
    """The standard normal CDF."""
    return 0.5 * lax.erfc(z * -math.sqrt(0.5))


@jax.jit
def _log_ndtr(z: Array) -> Array:
    # The compiler knows this function by its name, and evaluates it as one operation.
    cutoff = -37.0 if z.dtype == jnp.float64 else -12.0  # below it, the CDF underflows
    tail = ndtr(-jnp.abs(z))
    r = 1 / (z * z)
    series = normal_logpdf(z) - jnp.log(-z) + jnp.log1p(r * (-1 + r * (3 + r * (-15 + r * 105))))
    return jnp.where(z > 0, jnp.log1p(-tail), jnp.where(z > cutoff, jnp.log(tail), series))


@jax.jit
def count_below(table: Array, x: Array) -> Array:
    """`jnp.searchsorted`, whose own methods cannot be traced for a table of unknown size."""
    return _precedes(table, x[..., None]).sum(-1, dtype="int32")


@jax.jit
def count_up_to(table: Array, x: Array) -> Array:
    """Likewise, from the right side."""
    return (~_precedes(x[..., None], table)).sum(-1, dtype="int32")


def _precedes(a: Array, b: Array) -> Array:
    return (a < b) | (jnp.isnan(b) & ~jnp.isnan(a))


@jax.custom_jvp
def log_ndtr(z: Array) -> Array:
    """The logarithm of the standard normal CDF."""
    return _log_ndtr(z)


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = log_ndtr(primals[0])
    return value, tangents[0] * jnp.exp(normal_logpdf(primals[0]) - value)


def bisect(increasing: Callable[[Array], Array], value: Array) -> Array:
    """The coordinates at which an elementwise increasing function reaches ``value``."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        reached = increasing(jnp.sinh(middle)) >= value
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    limit = jnp.full(jnp.shape(value), 20.0, jnp.result_type(float))
    return jnp.sinh(lax.fori_loop(0, 64, halve, (-limit, limit))[1])


@jax.jit
def is_held(z: Array) -> Array:
    """A function of its own, so that the compiler can take it for granted."""
    return jnp.abs(z) >= HELD
