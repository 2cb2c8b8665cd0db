"""Inspects a distribution and its parts: the distributions and transforms nested in it."""

import copy
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms
from numpyro.distributions.distribution import Unit

# Their `log_prob` mixes masses and densities, unless their support is discrete.
_WITH_ATOMS = (
    dist.Delta,
    dist.HurdleLogits,
    dist.HurdleProbs,
    dist.IntervalCensoredDistribution,
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
)


def is_unmodified(part: Any) -> bool:
    """Whether a distribution or transform is one of NumPyro's own, with nothing overridden.

    Any other can be used only through its methods, and flattening it as a pytree may drop
    attributes.
    """
    cls: Any = type(part)
    return _is_numpyros(cls) and _overridable(cls).isdisjoint(vars(part))


def is_all_unmodified(fn: Any) -> bool:
    if _is_simple(fn):
        return is_unmodified(fn)
    return all(map(is_unmodified, _walk(fn)))


def strict(fn: Any) -> Any:
    """A copy in which every part has zero density outside its support, even with validation off."""
    if _is_simple(fn) and is_unmodified(fn):
        result = object.__new__(type(fn))
        result.__dict__.update(fn.__dict__, _validate_args=True)
        return result
    if isinstance(fn, list | tuple):
        return fn if not (fn and isinstance(fn[0], _PARTS)) else type(fn)(map(strict, fn))
    if type(fn) is transforms.AffineTransform and fn.domain is not constraints.real:
        return _Reflection(fn.loc, fn.scale, fn.domain) if _is_negative(fn.scale) else fn
    if type(fn) is transforms.ComposeTransform:
        return transforms.ComposeTransform(strict(fn.parts))
    if not isinstance(fn, dist.Distribution) or isinstance(fn, Unit):
        return fn
    result = copy.copy(fn)
    vars(result).update(
        {name: strict(part) for name, part in vars(fn).items() if isinstance(part, _HOLDERS)},
        _validate_args=True,
    )
    if not is_unmodified(fn) and not _is_unknown(fn.support):  # its `log_prob` may not check it
        result.log_prob = _WithinSupport(result.log_prob, fn.support)
    return result


def log_prob(fn: Any, value: Any, mask: Any) -> Any:
    """The log density of a :func:`strict` distribution. It also checks the support for those few of
    NumPyro's that never do.
    """
    if (
        is_unmodified(fn)
        and not hasattr(type(fn).log_prob, "__wrapped__")
        and not isinstance(fn, Unit)
    ):
        fn = copy.copy(fn)
        fn.log_prob = _WithinSupport(fn.log_prob, fn.support)
    return (fn if mask is None else fn.mask(mask)).log_prob(value)


def trusting(fn: Any) -> Any:
    """A copy of a :func:`strict` distribution that skips the check of the support."""
    result = copy.copy(fn)
    result._validate_args = False
    masked = vars(fn).get("log_prob")
    if isinstance(masked, _WithinSupport) and getattr(masked.log_prob, "__self__", None) is fn:
        del result.log_prob
    return result


def has_atoms(fn: Any) -> bool:
    """Whether a distribution gives mass to single points, even if its support looks continuous."""
    if isinstance(fn, _WITH_ATOMS) or fn.support.is_discrete:
        return True
    return any(map(has_atoms, _sources(fn)))


def has_densities(fn: Any) -> bool:
    """Whether a mixture whose support looks discrete has a continuous component."""
    components = fn.component_distributions if isinstance(fn, dist.MixtureGeneral) else ()
    return any(not has_atoms(part) or has_densities(part) for part in components)


def has_density(fn: Any) -> bool:
    """False if a transform lacks its inverse or its Jacobian."""
    return type(fn) is not dist.TransformedDistribution or all(
        getattr(type(step), method) is not getattr(transforms.Transform, method)
        for step in fn.transforms
        for method in ("_inverse", "log_abs_det_jacobian")
    )


def elementwise(support: Any) -> Any:
    """The constraint on each element, or None if it ties elements together."""
    support = getattr(support, "base_constraint", support)
    return support if support.event_dim == 0 else None


_PARTS = dist.Distribution, transforms.Transform
_HOLDERS = *_PARTS, list, tuple


def _is_simple(fn: Any) -> bool:
    """A quick test for common classes that have no parts."""
    return type(fn) in _SIMPLE


_SIMPLE = {
    *(dist.BernoulliLogits, dist.BernoulliProbs, dist.CategoricalLogits, dist.CategoricalProbs),
    *(dist.DiscreteUniform, dist.Exponential, dist.Gamma, dist.Normal, dist.Poisson, dist.Uniform),
}


def _walk(part: Any) -> Iterator[Any]:
    if isinstance(part, _PARTS):
        yield part
        part = list(vars(part).values())
    if isinstance(part, list | tuple):
        for child in part:
            if isinstance(child, _HOLDERS):
                yield from _walk(child)


def _sources(fn: Any) -> list[Any]:
    """The parts whose draws become those of ``fn``."""
    if isinstance(fn, dist.MixtureGeneral):
        return fn.component_distributions
    if isinstance(fn, dist.MixtureSameFamily):
        return [fn.component_distribution]
    passes_on = isinstance(fn, dist.TransformedDistribution) or _is_numpyros(type(fn))
    return [fn.base_dist] if passes_on and hasattr(fn, "base_dist") else []


def _is_numpyros(cls: type) -> bool:
    return cls.__module__.startswith("numpyro.distributions.") or cls is _Reflection


@functools.lru_cache(maxsize=1024)
def _overridable(cls: Any) -> frozenset[str]:
    """The attributes that could change an instance's density, and that a pytree would drop."""
    if not issubclass(cls, dist.Distribution):
        return frozenset(["_inverse", "log_abs_det_jacobian", "domain", "codomain"])
    fields = {*cls.gather_pytree_data_fields(), *cls.gather_pytree_aux_fields()}
    return frozenset({"support", "_support", "log_prob"} - fields)


def _is_unknown(support: Any) -> bool:
    return support is None or constraints.is_dependent(support)


class _WithinSupport(NamedTuple):
    log_prob: Any
    support: Any

    def __call__(self, value: Any, *args: Any, **kwargs: Any) -> Any:
        result, inside = self.log_prob(value, *args, **kwargs), self.support(value)
        inside = jnp.all(inside, tuple(range(jnp.ndim(result), jnp.ndim(inside))))
        return jnp.where(inside, result, -jnp.inf)


def _is_negative(scale: Any) -> bool:
    try:
        return bool((jnp if isinstance(scale, jax.Array) else np).all(scale < 0))
    except jax.errors.TracerBoolConversionError:  # inside `scan`
        return False


class _Reflection(transforms.AffineTransform):
    """An affine transform with a negative scale.

    NumPyro takes a traced scale to be positive, and so would put the support on the wrong side.
    """

    @property
    def codomain(self) -> Any:
        if isinstance(self.domain, constraints.greater_than):
            return constraints.less_than(self(self.domain.lower_bound))
        if isinstance(self.domain, constraints.less_than):
            return constraints.greater_than(self(self.domain.upper_bound))
        return constraints.interval(self(self.domain.upper_bound), self(self.domain.lower_bound))
