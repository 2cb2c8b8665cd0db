"""What one sample site adds to the weight.

These functions are pure, so the compiler traces each once for a kind of distribution and shape.
Those that take the running ``total`` return the new one.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints

from numpyro_npimcmc.model import continuous, discrete

# Their `log_prob` mixes masses and densities.
_WITH_ATOMS = (
    dist.HurdleLogits,
    dist.HurdleProbs,
    dist.IntervalCensoredDistribution,
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.ZeroInflatedLogits,
    dist.ZeroInflatedProbs,
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """What a traced function must see as it is: the site's shape, and NumPyro's global setting."""

    shape: tuple[int, ...]
    validates: bool = field(default_factory=lambda: dist.Distribution._validate_args)


def simplified(fn: Any) -> Any:
    """An equal distribution with a cheaper transport, if there is one."""
    if (
        type(fn) is dist.Gamma
        and isinstance(fn.concentration, int | float)
        and fn.concentration == 1
    ):
        return dist.Exponential(fn.rate)
    return fn


def coordinate_shape(fn: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Raises `NotImplementedError` for a distribution that cannot be latent."""
    if fn.support.is_discrete:
        return discrete.coordinate_shape(fn, shape)
    if isinstance(fn, _WITH_ATOMS):
        raise NotImplementedError
    return tuple(continuous.transport(fn).coordinate_shape(fn, shape))


def coordinates_of(fn: Any, value: Array) -> Any:
    """Coordinates that give ``value``."""
    if fn.support.is_discrete:
        return np.asarray(discrete.inverse(fn, value.astype(int)))
    return np.asarray(continuous.transport(fn).inverse(fn, value.astype(float)))


def draw_continuous(total: Array, fn: Any, z: Array) -> tuple[Array, Array]:
    value, ratio = continuous.transport(fn).forward(fn, z)
    return add(total, jnp.sum(ratio) + _nan_unless_valid(fn)), value


def weigh_discrete(total: Array, fn: Any, value: Array) -> Array:
    return add(total, discrete.log_ratio(fn, value) + _nan_unless_valid(fn))


def observe(total: Array, fn: Any, value: Any, static: Static, mask: Any, scale: Any) -> Array:
    _restore_validation(fn, static.validates)
    log_prob = (fn if mask is None else fn.mask(mask)).log_prob(value)
    # Validation takes NaN for a value outside the support, which would silently rule out the path.
    missing = jnp.isnan(value).any(tuple(range(-min(fn.event_dim, jnp.ndim(value)), 0)))
    log_prob = jnp.where(missing & (log_prob == -jnp.inf), jnp.nan, log_prob)
    batch_shape = static.shape[: len(static.shape) - fn.event_dim]
    log_prob = jnp.broadcast_to(log_prob, jnp.broadcast_shapes(jnp.shape(log_prob), batch_shape))
    return add(total, log_prob if scale is None else scale * log_prob)


def _restore_validation(part: Any, validates: bool) -> None:
    """Passing through a pytree switches validation off, and with it the zero outside the
    support.
    """
    if isinstance(part, dist.Distribution):
        if part._validate_args is None:
            part._validate_args = validates
        part = list(vars(part).values())
    if isinstance(part, list | tuple):
        for child in part:
            _restore_validation(child, validates)


def add(total: Array, term: Any) -> Array:
    """A weight of zero stays zero, whatever nonsense the rest of the run computes."""
    return jnp.where(total == -jnp.inf, total, total + jnp.sum(term))


def _nan_unless_valid(fn: Any) -> Any:
    """A transport would happily use a negative scale, where the density is undefined."""
    total: Any = 0.0
    for name, constraint in fn.arg_constraints.items():
        value = fn.__dict__.get(name)
        checkable = not constraints.is_dependent(constraint) and constraint.event_dim == 0
        if value is not None and checkable and constraint is not constraints.real:
            valid = constraint(value) | (value == 0) | (value == jnp.inf)  # underflow, overflow
            total += jnp.where(valid, 0.0, lax.stop_gradient(value) * jnp.nan).sum()
    return total
