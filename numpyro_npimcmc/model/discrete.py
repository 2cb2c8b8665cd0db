"""Step functions from standard normal coordinates to the values of discrete sites.

Each value owns an *interval* of the coordinate. The intervals only have to approximate the prior,
since the weight gets the ratio of the prior's mass to the interval's.

A coordinate may instead be *held*: see ``target.HELD``. One recording serves both cases.

A coordinate becomes an integer in one cast. A float in between would be rounded to 32 bits.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints

from numpyro_npimcmc._support import special
from numpyro_npimcmc._support.special import log_ndtr, ndtr
from numpyro_npimcmc._support.traceable import unless_it_fails
from numpyro_npimcmc.model import parts
from numpyro_npimcmc.target import HELD, MAX_HELD

MIN_INTERVAL_MASS = 1e-6
"""The least stock mass for a possible category, since the data may outweigh any prior."""

MAX_INTERVALS = {"float32": 2**22, "float64": 2**40}
"""The most values that a site can have in each type. Beyond them, rounding blurs the intervals, and
`log_prob` loses its digits.
"""

_FEW_VALUES = (
    dist.BernoulliLogits,
    dist.BernoulliProbs,
    dist.CategoricalLogits,
    dist.CategoricalProbs,
)


class Intervals(NamedTuple):
    """The intervals of an array of integers. Interval n gives the value ``lowest + n``."""

    number: Callable[[Array], Array]  # of the interval that contains a coordinate
    edge: Callable[[Array], Array]  # the lower edge of an interval; infinite beyond the support
    lowest: Any = 0
    # An interval's stock mass, where that is cheaper than from its edges.
    log_mass: Callable[[Array], Array] | None = None


def coordinate_shape(fn: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    if _has_total(fn):
        return *shape[:-1], shape[-1] - 1
    bounded_below = fn.support is constraints.boolean or hasattr(fn.support, "lower_bound")
    if fn.event_dim or not bounded_below or parts.has_densities(fn):
        raise NotImplementedError
    return shape


def draw(fn: Any, z: Array) -> Array:
    """The site's value. A held value outside the support has zero weight, and the model then gets
    the value at coordinate zero in its place.
    """
    is_held, wanted, z = _split(z)
    is_held &= jnp.abs(wanted) <= int(MAX_HELD)
    if not _has_total(fn):
        intervals = _intervals(fn)
        drawn = intervals.number(z) + _integer(intervals.lowest)
        return jnp.where(is_held & fn.support(wanted), wanted, drawn)
    counts = jnp.zeros((*z.shape[:-1], z.shape[-1] + 1), int)
    for i in range(z.shape[-1]):
        fits = is_held[..., i] & (wanted[..., i] >= 0)
        fits &= wanted[..., i] <= _total(fn) - counts.sum(-1)
        drawn = _multinomial_intervals(fn, counts).number(z)[..., i]
        counts = counts.at[..., i].set(jnp.where(fits, wanted[..., i], drawn))
    return counts.at[..., -1].set(_total(fn) - counts.sum(-1))


def _split(z: Array) -> tuple[Array, Array, Array]:
    """Which coordinates are held, their values, and the coordinates with those at zero."""
    z = lax.stop_gradient(jnp.asarray(z))
    is_held = special.is_held(z)
    return is_held, _integer(z - jnp.where(z > 0, HELD, -HELD)), jnp.where(is_held, 0.0, z)


def may_be_large(fn: Any, precise: bool) -> bool:
    """Whether :func:`halves` can be other than zero.

    :param precise: whether the arithmetic has 64 bits, whatever the types say.
    """
    if fn.support is constraints.boolean or (type(fn) in _FEW_VALUES and parts.is_unmodified(fn)):
        return False
    low, high = getattr(fn.support, "lower_bound", 0), getattr(fn.support, "upper_bound", math.inf)
    if isinstance(low, int) and isinstance(high, int) and high - low < MAX_INTERVALS["float32"] / 2:
        return False
    return not (precise and isinstance(low, int) and low >= 0 and jnp.result_type(high) == "int32")


def halves(fn: Any, z: Array, most: Array) -> Array:
    """How near the values are to their limit: 0 below half of it, 1 below it, and 2 beyond it.

    :param most: the number of the last interval that the arithmetic resolves, and the largest
        value.
    """
    if _has_total(fn):
        return jnp.max(jnp.minimum(_total(fn) * (2 / most.min()), 2), initial=0).astype(int)
    intervals, z = _intervals(fn), _split(z)[2]
    last = jnp.minimum(most[0], most[1] - _real(intervals.lowest))
    return jnp.any(z >= intervals.edge(last / 2)).astype(int) + jnp.any(z >= intervals.edge(last))


def to_integers(fn: Any, value: Array) -> Array:
    """The values that have a coordinate. A multinomial's last count has none."""
    return value[..., :-1] if _has_total(fn) else value


def edges(fn: Any, value: Array) -> Array:
    """The four edges around the previous, the current and the next value, along a last axis."""
    intervals, n = _locate(fn, value)
    return jnp.stack(jnp.broadcast_arrays(*(intervals.edge(n + i) for i in range(-1, 3))), -1)


def log_ratio(fn: Any, value: Array, z: Array) -> Array:
    """The log of the prior's mass over the stock mass of the intervals that are not held."""
    (is_held, wanted, _), (intervals, n) = _split(z), _locate(fn, value)
    log_mass = (
        intervals.log_mass(n)
        if intervals.log_mass
        else _log_mass(intervals.edge(n), intervals.edge(n + 1))
    )
    # NumPyro clamps a probability of zero, so only an empty interval shows an impossible value.
    possible = log_mass != -jnp.inf if intervals.log_mass else True
    misses = jnp.where(possible & (wanted == to_integers(fn, value)), 0.0, jnp.inf)
    log_mass = lax.stop_gradient(jnp.where(is_held, misses, log_mass).sum())

    # Unless a value is held, the ratio is about constant, and its derivative only noise or NaN.
    def gate(x: Any) -> Any:
        is_real = isinstance(x, jax.core.Tracer) and x.dtype.kind == "f"
        return jnp.where(is_held.any(), x, lax.stop_gradient(x)) if is_real else x

    if parts.is_all_unmodified(fn):
        log_prob = jax.tree.map(gate, fn).log_prob(value).sum()
    else:
        log_prob = gate(fn.log_prob(value).sum())
    # Held values need no guard against NaN, so their term stays a plain sum that a plate can split.
    is_zero = (log_prob == -jnp.inf) & ~is_held.all()
    return jnp.where(is_zero, log_prob, log_prob - log_mass)


def inverse(fn: Any, value: Array) -> Array:
    """A coordinate inside the value's interval, near zero."""
    intervals, n = _locate(fn, value)
    low, high = intervals.edge(n), intervals.edge(n + 1)
    margin = jnp.minimum((high - low) / 2, 0.1)
    return jnp.clip(0.0, low + margin, high - margin)


def _has_total(fn: Any) -> bool:
    return isinstance(fn.support, constraints.multinomial)


def _total(fn: Any) -> Array:
    return _integer(fn.support.upper_bound)


def _integer(x: Any) -> Array:
    return jnp.asarray(x).astype(int)


def _real(x: Any) -> Array:
    return jnp.asarray(x).astype(float)


def _locate(fn: Any, value: Array) -> tuple[Intervals, Array]:
    if _has_total(fn):
        return _multinomial_intervals(fn, value), value[..., :-1]
    intervals = _intervals(fn)
    return intervals, value - _integer(intervals.lowest)


def _log_mass(low: Array, high: Array) -> Array:
    left = low < -high  # work in the lower tail, where the CDF keeps its digits
    near, far = log_ndtr(jnp.where(left, high, -low)), log_ndtr(jnp.where(left, low, -high))
    return near + jnp.log(-jnp.expm1(far - near))


def _intervals(fn: Any) -> Intervals:
    kind = type(fn) if parts.is_unmodified(fn) else None
    if kind is dist.CategoricalProbs:
        return _categories(fn.probs, fn.probs > 0)
    if kind is dist.CategoricalLogits:
        return _categories(jax.nn.softmax(fn.logits * 1.0), fn.logits > -jnp.inf)
    if kind is dist.BernoulliProbs:
        return _coin(fn.probs, fn.probs < 1, fn.probs > 0)
    if kind is dist.BernoulliLogits:
        return _coin(lax.logistic(fn.logits * 1.0), fn.logits < jnp.inf, fn.logits > -jnp.inf)
    boolean = fn.support is constraints.boolean
    lowest = 0 if boolean else fn.support.lower_bound
    highest = 1 if boolean else getattr(fn.support, "upper_bound", None)
    if highest is None or (isinstance(highest, float) and highest == math.inf):
        mean, variance = _moments(fn)
        return _unbounded(mean - lowest, variance)._replace(lowest=lowest)
    last = jnp.maximum(_integer(highest) - _integer(lowest), 0)  # crossed bounds have no weight
    if kind is dist.DiscreteUniform:
        return _equal(last)._replace(lowest=lowest)
    mean, variance = _moments(fn)
    return _bounded(mean - lowest, variance, last)._replace(lowest=lowest)


def _moments(fn: Any) -> tuple[Any, Any]:
    mean = variance = _real(jnp.nan)
    with unless_it_fails():  # any intervals are exact, and a user's class may have no moments
        mean = _real(fn.mean)
        variance = jnp.maximum(_real(fn.variance), 0.0)
    return mean, variance


def _quantile(below: Array, above: Array) -> Array:
    """The coordinate that splits the stock measure in these proportions."""
    return math.sqrt(2) * lax.erf_inv((below - above) / (below + above))


def _open(probs: Array, possible: Array) -> Array:
    return jnp.where(possible, jnp.maximum(_real(probs), MIN_INTERVAL_MASS), 0.0)


def _coin(probs: Array, tails_possible: Array, heads_possible: Array) -> Intervals:
    tails, heads = _open(1 - probs, tails_possible), _open(probs, heads_possible)
    threshold, total = _quantile(tails, heads), tails + heads
    return Intervals(
        number=lambda z: (z > threshold).astype(int),
        edge=lambda n: jnp.where(n <= 0, -jnp.inf, jnp.where(n == 1, threshold, jnp.inf)),
        log_mass=lambda n: jnp.log(jnp.where(n == 1, heads, tails) / total),
    )


def _categories(probs: Array, possible: Array) -> Intervals:
    probs = _open(probs, possible)
    axis = probs.ndim - 1
    padded = jnp.pad(probs, [(0, 0)] * axis + [(1, 1)])
    below, above = lax.cumsum(padded[..., :-1], axis), lax.cumsum(padded[..., 1:], axis, True)
    bounds = (below - above) / (below + above)  # on the scale of `erf`, from -1 to 1

    def look_up(table: Array, n: Array) -> Array:
        n = jnp.clip(n, 0, table.shape[-1] - 1)
        if table.ndim == 1:
            return table[n]
        rows = jnp.broadcast_to(table, (*n.shape, table.shape[-1]))
        return jnp.take_along_axis(rows, n[..., None], -1, mode="clip")[..., 0]

    def number(z: Array) -> Array:
        # The level must stay above -1, or it would be in no interval.
        level = lax.erf(jnp.maximum(z, -5.0) / math.sqrt(2))
        return (level[..., None] > bounds[..., 1:-1]).sum(-1)

    return Intervals(
        number=number,
        edge=lambda n: math.sqrt(2) * lax.erf_inv(look_up(bounds, n)),
        log_mass=lambda n: jnp.log(look_up(probs, n) / probs.sum(-1)),
    )


def _equal(last: Array) -> Intervals:
    count = _real(last) + 1

    def edge(n: Array) -> Array:
        below = jnp.clip(_real(n), 0, count)
        return _quantile(below, count - below)

    return Intervals(
        number=lambda z: jnp.minimum(_integer(ndtr(z) * count), last),
        edge=edge,
        log_mass=lambda n: -jnp.log(count),
    )


def _unbounded(mean: Any, variance: Any) -> Intervals:
    """Intervals from Wilson and Hilferty's approximation to a gamma variate with these moments."""
    known = (mean > -0.4) & (variance < jnp.inf)
    mean = jnp.where(known, mean + 0.5, 2.0)
    c = jnp.where(known, jnp.minimum((variance + 1 / 12) / mean / (9 * mean), 0.5), 0.3)

    def number(z: Array) -> Array:
        return _integer(mean * jnp.maximum(1 - c + z * jnp.sqrt(c), 0.0) ** 3)

    def edge(n: Array) -> Array:
        return jnp.where(n <= 0, -jnp.inf, (jnp.cbrt(n / mean) - 1 + c) / jnp.sqrt(c))

    return Intervals(number, edge)


def _bounded(mean: Any, variance: Any, last: Array) -> Intervals:
    """Intervals from a logit-normal variate with about these moments."""
    count = _real(last) + 1
    known = (mean > -0.4) & (mean < count - 0.6) & (variance < jnp.inf)
    share = jnp.where(known, (mean + 0.5) / count, 0.5)
    width = jnp.where(known, jnp.sqrt(variance + 1 / 12) / (count * share * (1 - share)), 1.7)
    centre = jnp.log(share / (1 - share))

    def number(z: Array) -> Array:
        return jnp.minimum(_integer(count * lax.logistic(centre + width * z)), last)

    def edge(n: Array) -> Array:
        n = jnp.clip(_real(n), 0, count)
        return (jnp.log(n / (count - n)) - centre) / width

    return Intervals(number, edge)


def _multinomial_intervals(fn: Any, counts: Array) -> Intervals:
    """The intervals of all but the last count of a multinomial, each given the counts before it."""
    left = (jnp.expand_dims(_total(fn), -1) - counts.cumsum(-1) + counts)[..., :-1]
    mean = jnp.broadcast_to(_moments(fn)[0], fn.shape()) + MIN_INTERVAL_MASS
    share = (mean / lax.cumsum(mean, mean.ndim - 1, reverse=True))[..., :-1]
    return _bounded(left * share, left * share * (1 - share), left)
