"""Models whose posterior means are known without a sampler.

Each ends by recording a site "q". `exact` is the posterior mean of q, from a closed form, a sum or
a quadrature; `slack` is its error where it is a Monte Carlo figure.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, plate, sample
from scipy import integrate, special, stats


class Case(NamedTuple):
    model: Callable[[], None]
    exact: float
    slack: float


CASES: dict[str, Case] = {}


def case(exact, slack=0.0):
    def register(model):
        CASES[model.__name__] = Case(model, float(exact), slack)
        return model

    return register


def mean_under(values, log_weights):
    return np.sum(np.asarray(values) * special.softmax(log_weights))


N = np.arange(200)


@case(5.0)
def geometric():
    """Recursion that branches on a continuous value, with nothing observed."""

    def flips(i):
        return 1 if sample(f"u_{i}", dist.Uniform(0, 1)) < 0.2 else 1 + flips(i + 1)

    deterministic("q", flips(0))


@case(0.5911, slack=2e-4)
def random_walk():
    """A while loop that ends at a barrier. `exact` is from 2e8 weighted prior draws."""
    start = sample("start", dist.Uniform(0, 3))
    position, distance, i = start, 0.0, 0
    while position > 0 and distance < 10:
        step = sample(f"step_{i}", dist.Uniform(-1, 1))
        position, distance, i = position + step, distance + jnp.abs(step), i + 1
    sample("distance", dist.Normal(distance, 0.1), obs=1.1)
    deterministic("q", start)


@case(mean_under(N, stats.poisson.logpmf(N, 3) + stats.norm.logpdf(7, N, np.sqrt(N + 1))))
def random_length_loop():
    """A discrete draw is the bound of range()."""
    n = sample("n", dist.Poisson(3.0))
    total = sum(sample(f"x_{i}", dist.Normal(1, 1)) for i in range(n))
    sample("y", dist.Normal(total, 1), obs=7.0)
    deterministic("q", n)


@case(
    mean_under(N == 0, stats.poisson.logpmf(N, 1.5) + stats.norm.logpdf(0.3, 0, np.sqrt(4 * N + 1)))
)
def random_shape():
    """A draw is an array's size, which can be zero."""
    n = sample("n", dist.Poisson(1.5))
    x = sample("x", dist.Normal(jnp.zeros(n), 2.0))
    sample("y", dist.Normal(x.sum(), 1), obs=0.3)
    deterministic("q", n == 0)


@case(0.5)
def site_on_one_branch():
    """The extra site has a wide prior: a wrong extension density shifts the branch's mass."""
    x = sample("x", dist.Normal(0, 1))
    if x > 0:
        sample("z", dist.Normal(0, 3))
    deterministic("q", x > 0)


@case(mean_under([1, 0], stats.norm.logpdf(1004, [1000, 1010], np.hypot([10, 3], 2))))
def priors_far_from_zero():
    first = sample("first", dist.Bernoulli(0.5))
    level = sample("a", dist.Normal(1000, 10)) if first else sample("b", dist.Normal(1010, 3))
    sample("y", dist.Normal(level, 2), obs=1004.0)
    deterministic("q", first)


@case(0.75)
def one_name_two_supports():
    wide = sample("wide", dist.Bernoulli(0.5))
    deterministic("q", sample("x", dist.Uniform(0, 2) if wide else dist.Uniform(0, 1)))


@case(
    mean_under(
        [1, 0],
        [
            special.logsumexp(stats.poisson.logpmf(N, 2) + stats.norm.logpdf(2.5, N, 1)),
            stats.norm.logpdf(2.5, 0, math.sqrt(5)),
        ],
    )
)
def one_name_discrete_or_continuous():
    counts = sample("counts", dist.Bernoulli(0.5))
    x = sample("x", dist.Poisson(2.0) if counts else dist.Normal(0, 2))
    sample("y", dist.Normal(x, 1), obs=2.5)
    deterministic("q", counts)


@case(5.05 / 2)
def support_depends_on_a_draw():
    x = sample("x", dist.Uniform(0.1, 10))
    deterministic("q", sample("y", dist.Uniform(0, x)))


@case(
    mean_under(N, stats.geom.logpmf(N + 1, 0.4) + special.gammaln(N + 2) - special.gammaln(N + 6))
)
def simplex_of_random_length():
    """The first of n + 2 Dirichlet weights explains four successes out of four."""
    n = int(sample("n", dist.Geometric(0.4)))
    weights = sample("weights", dist.Dirichlet(jnp.ones(n + 2)))
    sample("y", dist.Binomial(4, weights[0]), obs=4)
    deterministic("q", n)


@case(mean_under(N, stats.poisson.logpmf(N, 3) + stats.norm.logpdf(45, N, 1.5)))
def deep_in_the_prior_tail():
    """The posterior sits where the prior's CDF rounds to one, on sites no prior draw visits."""
    n = sample("n", dist.Poisson(3.0))
    with plate("items", int(n) + 1):
        sample("x", dist.Normal(0, 1))
    sample("y", dist.Normal(n, 1.5), obs=45.0)
    deterministic("q", n)


@case(mean_under(N[:30], stats.poisson.logpmf(N[:30], 2) + stats.gamma.logsf(4, N[:30] + 1)))
def hard_constraint():
    """Most prior draws have zero weight."""
    n = sample("n", dist.Poisson(2.0))
    total = sum(sample(f"wait_{i}", dist.Exponential(1.0)) for i in range(n + 1))
    factor("late", 0.0 if total > 4 else -jnp.inf)
    deterministic("q", n)


@case(1.5 + 0.5)
def only_discrete_sites():
    a = sample("a", dist.DiscreteUniform(1, 2))
    b = sample("b", dist.Bernoulli(0.2 if a == 1 else 0.8))
    deterministic("q", a + b)


def _escape_density(x):
    return stats.norm.pdf(x) * stats.norm.pdf(2.0, math.exp(x), 0.5)


@case(
    integrate.quad(lambda x: x * _escape_density(x), -8, 4)[0]
    / integrate.quad(_escape_density, -8, 4)[0]
)
def value_escapes_to_python():
    """`tolist` takes the value out of JAX: no gradient, and no two runs share a recording."""
    x = sample("x", dist.Normal(0, 1))
    sample("y", dist.Normal(math.exp(x.tolist()), 0.5), obs=2.0)
    deterministic("q", x)


_rng = np.random.default_rng(0)
DESIGN = _rng.normal(size=(30, 8))
RESPONSE = DESIGN[:, :3] @ [1.0, -0.5, 0.3] + _rng.normal(size=30)
_SUBSETS = np.array(list(itertools.product([0, 1], repeat=8)))


def log_evidence(design, response, noise):
    """Of a linear model with standard normal coefficients."""
    cov = design @ design.T + noise**2 * np.eye(len(response))
    return stats.multivariate_normal.logpdf(response, cov=cov)


@case(mean_under(_SUBSETS.sum(1), [log_evidence(DESIGN * s, RESPONSE, 1.0) for s in _SUBSETS]))
def variable_selection():
    """Eight independent branches: 256 paths."""
    mean, size = jnp.zeros(30), 0
    for j in range(8):
        if sample(f"use_{j}", dist.Bernoulli(0.5)):
            mean, size = mean + sample(f"beta_{j}", dist.Normal(0, 1)) * DESIGN[:, j], size + 1
    sample("y", dist.Normal(mean, 1), obs=RESPONSE)
    deterministic("q", size)


GRID = np.linspace(-1, 1, 200)
CURVE = 0.5 - GRID + 0.15 * GRID**2 + 0.3 * _rng.normal(size=200)


@case(
    mean_under(
        N[:16],
        stats.poisson.logpmf(N[:16], 2)
        + [log_evidence(np.vander(GRID, d + 1), CURVE, 0.3) for d in N[:16]],
    )
)
def polynomial_degree():
    """The coefficients' posterior is some 30 times narrower than their prior."""
    degree = sample("degree", dist.Poisson(2.0))
    coefficients = sample("coefficients", dist.Normal(0, 1).expand([degree + 1]).to_event(1))
    sample("y", dist.Normal(jnp.polyval(coefficients[::-1], GRID), 0.3), obs=CURVE)
    deterministic("q", degree)


_LEAVES = N[1:60]
_LOG_CATALAN = (
    special.gammaln(2 * _LEAVES - 1) - special.gammaln(_LEAVES + 1) - special.gammaln(_LEAVES)
)


@case(
    mean_under(
        _LEAVES,
        _LOG_CATALAN
        + (_LEAVES - 1) * np.log(0.3)
        + _LEAVES * np.log(0.7)
        + stats.poisson.logpmf(3, _LEAVES),
    )
)
def branching_process():
    """Tree recursion, with sites named after their place in the tree."""

    def leaves(node):
        if sample(f"split_{node}", dist.Bernoulli(0.3)):
            return leaves(node + "L") + leaves(node + "R")
        return 1

    count = leaves("")
    sample("y", dist.Poisson(count), obs=3)
    deterministic("q", count)


@case(stats.gamma.mean(2 + 4, scale=1 / (1 + 1)))
def discrete_site_with_a_latent_rate():
    """Poisson thinning: y ~ Poisson(rate), through a latent count of mean twice the rate."""
    rate = sample("rate", dist.Gamma(2.0, 1.0))
    n = sample("n", dist.Poisson(2 * rate))
    factor("y", dist.Binomial(n, 0.5).log_prob(4) if n >= 4 else -jnp.inf)
    deterministic("q", rate)


def _branch_density(x):
    return stats.norm.pdf(x) * stats.norm.pdf(1.0, x, math.sqrt(3.0 if x > 0 else 2.0))


def _integral(function):
    return sum(integrate.quad(function, *half)[0] for half in [(-9, 0), (0, 9)])


@case(_integral(lambda x: (x + x * x) * _branch_density(x)) / _integral(_branch_density))
def branch_on_a_draw():
    """Wide enough for any reasonable move to mix. q feels both a shift and a change of scale."""
    x = sample("x", dist.Normal(0, 1))
    sample(
        "y", dist.Normal(x + sample("z", dist.Normal(0, 1)) if x > 0 else x, math.sqrt(2)), obs=1.0
    )
    deterministic("q", x + x * x)


HEADS = np.arange(40) < 30


@case(31 / 42)
def many_coins_with_a_latent_bias():
    """The data pin every coin, so the bias can move only if the coins' values are held."""
    bias = sample("bias", dist.Beta(1.0, 1.0))
    with plate("tosses", 40):
        sample("seen", dist.Normal(sample("coins", dist.Bernoulli(bias)), 0.1), obs=1.0 * HEADS)
    deterministic("q", bias)
