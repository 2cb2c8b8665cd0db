"""Transports from standard normal coordinates to the values of continuous sites.

A transport returns a value, and the log of the prior's density over the density that it induces.
That ratio goes into the weight, so any bijection is exact, and one that lands near the prior mixes
well.

The default, ``_GENERIC``, needs only a distribution's `support` and `log_prob`. Each of the others
is for one class of NumPyro's, and never for a subclass.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import biject_to, constraints, transforms
from numpyro.distributions.transforms import ComposeTransform

from numpyro_npimcmc._support.special import bisect, log_ndtr, ndtr, normal_logpdf
from numpyro_npimcmc._support.traceable import unless_it_fails
from numpyro_npimcmc.model import parts
from numpyro_npimcmc.model.wrappers import unwrap

Shape = tuple[int, ...]
Forward = Callable[[Any, Array], tuple[Array, Any]]

LOG_2 = math.log(2)
_ELEMENTWISE = transforms.AffineTransform, transforms.ExpTransform, transforms.PowerTransform


class Transport(NamedTuple):
    forward: Forward
    inverse: Callable[[Any, Array], Array]
    coordinate_shape: Callable[[Any, Shape], Shape] = lambda fn, shape: shape
    exact: bool = False  # whether it gives the prior exactly, so that the log ratio is zero
    redundant: bool = False  # whether the value is normalised, and so has fewer degrees of freedom
    warped: bool = False  # whether the unconstrained value is linear in 2 sinh(z / 2)


_TRANSPORTS: dict[type, Transport] = {}


def transport(fn: Any) -> Transport:
    if not parts.is_unmodified(fn) or (
        type(fn) is dist.TransformedDistribution and not _is_onto(fn)
    ):
        return _GENERIC
    return _TRANSPORTS.get(type(fn), _GENERIC)


def _increasing(cls: Any, exact: bool = False) -> Callable[[Forward], Forward]:
    """Registers a transport that is increasing in each element."""

    def register(forward: Forward) -> Forward:
        def inverse(fn: Any, value: Array) -> Array:
            return bisect(lambda z: forward(fn, z)[0], value)

        _TRANSPORTS[cls] = Transport(forward, inverse, exact=exact)
        return forward

    return register


def _exact(cls: Any, quantile: Callable[[Any, Array], Array]) -> None:
    _increasing(cls, exact=True)(lambda fn, z: (quantile(fn, z), 0.0))


def _exponential(z: Array) -> Array:
    return -log_ndtr(-z)


def _log_exponential(z: Array) -> Array:
    return jnp.where(z < -8, log_ndtr(z), jnp.log(jnp.where(z < -8, 1.0, _exponential(z))))


def _half_cauchy(z: Array) -> Array:
    return jnp.sin(math.pi / 2 * ndtr(z)) / jnp.sin(math.pi / 2 * ndtr(-z))


def _cauchy(z: Array) -> Array:
    return jnp.sin(math.pi / 2 * lax.erf(z / math.sqrt(2))) / jnp.sin(math.pi * ndtr(-jnp.abs(z)))


def _laplace(z: Array) -> Array:
    return jnp.where(z < 0, LOG_2 + log_ndtr(z), -LOG_2 - log_ndtr(-z))


def _positive(x: Array) -> Array:
    return jnp.maximum(x, jnp.finfo(x.dtype).tiny)


_exact(dist.Normal, lambda fn, z: fn.loc + fn.scale * z)
_exact(dist.Exponential, lambda fn, z: _positive(_exponential(z) / fn.rate))
_exact(dist.Laplace, lambda fn, z: fn.loc + fn.scale * _laplace(z))
_exact(dist.Logistic, lambda fn, z: fn.loc + fn.scale * (log_ndtr(z) - log_ndtr(-z)))
_exact(dist.Gumbel, lambda fn, z: fn.loc - fn.scale * _log_exponential(-z))
_exact(dist.Weibull, lambda fn, z: fn.scale * jnp.exp(_log_exponential(z) / fn.concentration))
_exact(dist.Cauchy, lambda fn, z: fn.loc + fn.scale * _cauchy(z))
_exact(dist.HalfCauchy, lambda fn, z: fn.scale * _half_cauchy(z))


@_increasing(dist.Uniform, exact=True)
def _uniform(fn: Any, z: Array) -> tuple[Array, Any]:
    return fn.low + (fn.high - fn.low) * ndtr(z), _zero_where(fn.low > fn.high)


def _zero_where(outside: Any, ratio: Any = 0.0) -> Array:
    """The summed log ratio, or that of a zero weight if any element is ``outside``."""
    return jnp.where(jnp.any(outside), -jnp.inf, jnp.sum(ratio))


@_increasing(dist.HalfNormal)
def _half_normal(fn: Any, z: Array) -> tuple[Array, Any]:
    # x + x²/2 is roughly exponential. Solve that for x.
    e = 1.5 * _exponential(z)
    root = jnp.sqrt(1 + 1.7 * e)
    x = 1.7 * e / (1 + root)
    log_slope = math.log(0.85 * 1.5) - jnp.log(root) - log_ndtr(-z)  # of x, over the stock density
    return _positive(fn.scale * x), LOG_2 + normal_logpdf(x) + log_slope


def _log_gamma_variate(shape: Array, z: Array) -> tuple[Array, Array]:
    """Roughly the log of the Gamma(shape, 1) quantile, and its derivative.

    It is exact at shape 1, and has the right lower tail and nearly the right median at any shape.
    """
    small, large = jnp.minimum(shape, 1.0), jnp.maximum(shape, 1.0)
    a, b, c = 1 / small - 1, 1 / large, (jnp.sqrt(large) - 1) / large
    offset = 0.7 * (small - 1) + jnp.log(large - 1 + LOG_2) - math.log(LOG_2) / large
    log_pdf, log_cdf, log_e = normal_logpdf(z), log_ndtr(z), _log_exponential(z)
    slope = a * jnp.exp(log_pdf - log_cdf) + b * jnp.exp(log_pdf + _exponential(z) - log_e) + c
    return a * log_cdf + b * log_e + c * z + offset, slope


def _log_gamma(shape: Any, z: Array) -> tuple[Array, Array]:
    shape = jnp.asarray(shape, z.dtype)
    y, slope = _log_gamma_variate(shape, z)
    return y, shape * y - jnp.exp(y) - lax.lgamma(shape) + jnp.log(slope) - normal_logpdf(z)


@_increasing(dist.Gamma)
def _gamma(fn: Any, z: Array) -> tuple[Array, Any]:
    y, ratio = _log_gamma(fn.concentration, z)
    return _positive(jnp.exp(y) / fn.rate), ratio


@_increasing(dist.Beta)
def _beta(fn: Any, z: Array) -> tuple[Array, Any]:
    # The logit has the exact tails, and the centre and width of a difference of log gammas.
    a, b = jnp.asarray(fn.concentration1, z.dtype), jnp.asarray(fn.concentration0, z.dtype)
    zero = jnp.zeros((), z.dtype)
    (middle_a, width_a), (middle_b, width_b) = (_log_gamma_variate(s, zero) for s in (a, b))
    linear = jnp.maximum(jnp.sqrt(width_a**2 + width_b**2) - 0.82 * (1 / a + 1 / b), 0.0)
    log_pdf, below, above = normal_logpdf(z), log_ndtr(z), log_ndtr(-z)
    logit = (below + LOG_2) / a - (above + LOG_2) / b + linear * z + middle_a - middle_b
    slope = jnp.exp(log_pdf - below) / a + jnp.exp(log_pdf - above) / b + linear
    log_norm = lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)
    log_density = a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit) - log_norm
    value = jnp.minimum(_positive(lax.logistic(logit)), 1 - jnp.finfo(z.dtype).epsneg)
    return value, log_density + jnp.log(slope) - log_pdf


def _dirichlet(fn: Any, z: Array) -> tuple[Array, Any]:
    # Normalised gammas: when the simplex grows, the old weights keep their proportions.
    y, ratio = _log_gamma(fn.concentration, z)
    scaled = jnp.exp(y - lax.stop_gradient(y.max(-1, keepdims=True)))
    return _positive(scaled / scaled.sum(-1, keepdims=True)), ratio


def _dirichlet_inverse(fn: Any, value: Array) -> Array:
    gammas = value * fn.concentration.sum(-1, keepdims=True)
    return bisect(lambda z: _log_gamma(fn.concentration, z)[0], jnp.log(gammas))


def _multivariate_normal(fn: Any, z: Array) -> tuple[Array, Any]:
    return fn.loc + (fn.scale_tril @ z[..., None])[..., 0], 0.0


def _multivariate_normal_inverse(fn: Any, value: Array) -> Array:
    tril = jnp.broadcast_to(fn.scale_tril, value.shape + value.shape[-1:])
    return solve_triangular(tril, (value - fn.loc)[..., None], lower=True)[..., 0]


def _projected_normal(fn: Any, z: Array) -> tuple[Array, Any]:
    x = fn.concentration + z
    return x / jnp.sqrt((x * x).sum(-1, keepdims=True)), 0.0


def _is_onto(fn: Any) -> bool:
    """Whether the base's values, once transformed, are known to follow the distribution."""
    if not parts.has_density(fn):  # without a density, the transformed draws define it
        return True
    support = fn.base_dist.support
    for step in fn.transforms:
        if not parts.is_all_unmodified(step):
            return False
        total = parts.elementwise(step.domain) is constraints.real or isinstance(step, _ELEMENTWISE)
        if not (total or step.domain is support):
            return False
        support = step.codomain
    return True


def _transformed(fn: Any, z: Array) -> tuple[Array, Any]:
    base = unwrap(fn.base_dist, masks=False).base
    value, ratio = transport(base).forward(base, z)
    for step in fn.transforms:
        # Check the domain of a power, which would fold negative numbers over, and of the last
        # transform, which sets the support.
        limits = isinstance(step, transforms.PowerTransform) or step is fn.transforms[-1]
        if type(fn) is dist.TransformedDistribution and limits and isinstance(step, _ELEMENTWISE):
            ratio = _within(step.domain, value, ratio)
        value = step(value)
    return value, ratio


def _within(support: Any, value: Array, ratio: Any) -> Any:
    """Gives zero weight to a value outside the support. A NaN is left to be reported elsewhere."""
    each = parts.elementwise(support)
    if each is None or each is constraints.real:
        return ratio
    return _zero_where(~each(value) & ~jnp.isnan(value), ratio)


def _transformed_inverse(fn: Any, value: Array) -> Array:
    base = unwrap(fn.base_dist, masks=False).base
    return transport(base).inverse(base, ComposeTransform(fn.transforms).inv(value))


def _transformed_shape(fn: Any, shape: Shape) -> Shape:
    base = unwrap(fn.base_dist, masks=False).base
    return transport(base).coordinate_shape(
        base, ComposeTransform(fn.transforms).inverse_shape(shape)
    )


def _generic(fn: Any, z: Array) -> tuple[Array, Any]:
    """NumPyro's bijection onto the support, centred on the prior and given heavy tails."""
    onto_support = biject_to(fn.support)
    centre, width = _locate(fn, onto_support)
    unconstrained = centre + width * 2 * jnp.sinh(z / 2)
    value = onto_support(unconstrained)
    # Rounding could fail the check of a simplex or a matrix.
    if parts.elementwise(fn.support) is None:
        fn = parts.trusting(fn)
    log_density = (
        fn.log_prob(value).sum() + onto_support.log_abs_det_jacobian(unconstrained, value).sum()
    )
    ratio = log_density + (jnp.log(width * jnp.cosh(z / 2)) - normal_logpdf(z)).sum()
    return value, _within(fn.support, value, ratio)  # the bounds may have crossed


def _generic_inverse(fn: Any, value: Array) -> Array:
    onto_support = biject_to(fn.support)
    centre, width = _locate(fn, onto_support)
    return 2 * jnp.arcsinh((onto_support.inv(value) - centre) / (2 * width))


def _locate(fn: Any, onto_support: Any) -> tuple[Any, Any]:
    """The prior's centre and width in unconstrained space, as far as it can tell them."""
    centre: Any = 0.0
    width: Any = 1.0
    if type(fn) in (dist.StudentT, dist.MultivariateStudentT) and parts.is_unmodified(fn):
        # Its moments may not exist.
        return fn.loc, fn.scale if fn.event_dim == 0 else jnp.linalg.norm(fn.scale_tril, axis=-1)
    if fn.support is constraints.circular:  # moments mean little on a circle that is cut open
        return 0.0, 1.5
    estimates = [
        _by_moments if fn.event_dim == 0 or fn.support is constraints.real_vector else _by_mean
    ]
    if fn.event_dim == 0 and not isinstance(getattr(fn, "base_dist", None), dist.Gamma):
        estimates.append(_by_quantiles)  # a gamma's quantiles take a search
    for estimate in estimates:
        with unless_it_fails():  # any centre is exact, and a user's class may have no moments
            c, w = estimate(fn, onto_support)
            usable = jnp.isfinite(c) & jnp.isfinite(w) & (w > 0)
            centre, width = jnp.where(usable, c, centre), jnp.where(usable, w, width)
    return centre, width


def _by_mean(fn: Any, onto_support: Any) -> tuple[Any, Any]:
    return onto_support.inv(fn.mean), 0.6 if fn.event_dim > 1 else 1.5


def _by_moments(fn: Any, onto_support: Any) -> tuple[Any, Any]:
    mean = fn.mean * 1.0
    centre, width = jax.jvp(onto_support.inv, (mean,), (jnp.sqrt(fn.variance) + 0 * mean,))
    return centre, jnp.abs(width)


def _by_quantiles(fn: Any, onto_support: Any) -> tuple[Any, Any]:
    low, high = (onto_support.inv(fn.icdf(jnp.array(q))) for q in (0.16, 0.84))
    return (low + high) / 2, jnp.abs(high - low) / 2


_GENERIC = Transport(
    _generic,
    _generic_inverse,
    lambda fn, shape: biject_to(fn.support).inverse_shape(shape),
    warped=True,
)
_TRANSFORMED = Transport(_transformed, _transformed_inverse, _transformed_shape)
_TRANSPORTS |= {
    dist.BetaProportion: _TRANSPORTS[dist.Beta],
    dist.Chi2: _TRANSPORTS[dist.Gamma],
    dist.Dirichlet: Transport(_dirichlet, _dirichlet_inverse, redundant=True),
    dist.MultivariateNormal: Transport(
        _multivariate_normal, _multivariate_normal_inverse, exact=True
    ),
    dist.ProjectedNormal: Transport(
        _projected_normal, lambda fn, x: x - fn.concentration, redundant=True
    ),
    **{
        cls: _TRANSFORMED
        for cls in vars(dist).values()
        if getattr(cls, "log_prob", None) is dist.TransformedDistribution.log_prob
    },
}
