"""The terms of the log weight that one sample site contributes. Each term is a scalar.

These functions are pure, so the compiler traces each once for a kind of distribution and shape.
Distributions come from `parts.strict`.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ComposeTransform

from numpyro_npimcmc._support.traceable import Static
from numpyro_npimcmc.model import continuous, discrete, parts
from numpyro_npimcmc.model.wrappers import unwrap


@jax.tree_util.register_static
@dataclass(frozen=True)
class Precision:
    """The model's type of float, for a function that may run with 64 bits switched on."""

    dtype: Any


def simplified(fn: Any) -> Any:
    """An equal distribution with a cheaper transport, if there is one."""
    is_gamma = type(fn) is dist.Gamma and parts.is_unmodified(fn)
    if is_gamma and isinstance(fn.concentration, int | float) and fn.concentration == 1:
        return parts.strict(dist.Exponential(fn.rate))
    return fn


def relabelled(fn: Any) -> Any:
    """The base, if ``fn`` transforms a count or a constant. NumPyro takes that for continuous."""
    if type(fn) is dist.TransformedDistribution and parts.is_unmodified(fn):
        base = unwrap(fn.base_dist, masks=False).base
        if base.support.is_discrete or type(base) is dist.Delta:
            return base
    return None


def takes_integers(wrapped: Any) -> bool:
    fn = unwrap(wrapped).base
    if (base := relabelled(fn)) is None or not base.support.is_discrete:
        return bool(fn.support.is_discrete)
    return ComposeTransform(fn.transforms)(jnp.zeros(base.shape(), int)).dtype.kind == "i"


def relabel(fn: Any, value: Array) -> tuple[list[Array], Array]:
    """The terms and the transformed value. As in NumPyro, the Jacobian counts even for a mass."""
    terms = []
    for step in fn.transforms:
        value, old = step(value), value
        terms.append(-jnp.sum(step.log_abs_det_jacobian(old, value)))
    return [*terms, jnp.sum(jnp.where(fn.support(value), 0.0, -jnp.inf))], value


def coordinate_shape(fn: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Raises `NotImplementedError` for a distribution that cannot be latent."""
    if fn.support.is_discrete:
        return discrete.coordinate_shape(fn, shape)
    if parts.has_atoms(fn):
        raise NotImplementedError
    return tuple(continuous.transport(fn).coordinate_shape(fn, shape))


def traits(fn: Any) -> tuple[bool, bool]:
    """Whether its coordinates are redundant, and whether they are warped. See ``target.Origin``."""
    if fn.support.is_discrete:
        return False, False
    return (transport := continuous.transport(fn)).redundant, transport.warped


def coordinates_of(fn: Any, value: Array) -> Any:
    """Coordinates that give ``value``."""
    if not fn.support.is_discrete:
        return np.asarray(continuous.transport(fn).inverse(fn, value.astype(float)))
    with jax.enable_x64(True):
        return np.asarray(discrete.inverse(fn, value.astype(int)))


def draw_continuous(fn: Any, z: Array) -> tuple[Array, Array]:
    """The term and the value. The term is the prior's density over that of the coordinates."""
    value, ratio = continuous.transport(fn).forward(fn, z)
    return jnp.sum(ratio) + _nan_unless_valid(fn), value


def weigh_discrete(fn: Any, value: Array, z: Array, precision: Precision) -> Array:
    term = discrete.log_ratio(fn, value, z) + _nan_unless_valid(fn)
    return jnp.sum(term).astype(precision.dtype)


def observe(fn: Any, value: Any, static: Static, mask: Any, scale: Any) -> Array:
    log_prob = parts.log_prob(fn, value, mask)
    # Validation takes NaN for a value outside the support, which would silently rule out the path.
    missing = jnp.isnan(value).any(tuple(range(-min(fn.event_dim, jnp.ndim(value)), 0)))
    log_prob = jnp.where(missing & (log_prob == -jnp.inf), jnp.nan, log_prob)
    batch_shape = static.shape[: len(static.shape) - fn.event_dim]
    log_prob = jnp.broadcast_to(log_prob, jnp.broadcast_shapes(jnp.shape(log_prob), batch_shape))
    return jnp.sum(log_prob if scale is None else scale * log_prob)


def add(total: Array, term: Any) -> Array:
    """A weight of zero stays zero, even if a later term is NaN or infinite."""
    return jnp.where(total == -jnp.inf, total, total + term)


def _nan_unless_valid(fn: Any) -> Any:
    """A transport would happily use a negative scale, where the density is undefined."""
    total: Any = 0.0
    for name, constraint in fn.arg_constraints.items():
        value = fn.__dict__.get(name)
        checkable = not constraints.is_dependent(constraint) and constraint.event_dim == 0
        if value is not None and checkable and constraint is not constraints.real:
            valid = constraint(value) | (value == 0) | (value == jnp.inf)  # underflow, overflow
            if constraint is constraints.unit_interval:  # `log_prob` clamps a rounding error
                valid = jnp.abs(value - 0.5) < 0.5 + 1e-6
            total += jnp.where(valid, 0.0, lax.stop_gradient(value) * jnp.nan).sum()
    return total
