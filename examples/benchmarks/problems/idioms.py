"""An order, a running sum, a choice of model and a model outside JAX, each with an exact answer."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample
from scipy import interpolate, special, stats

from examples.benchmarks.problems.common import case, log_gain
from examples.benchmarks.problems.series import fearnhead

rng = np.random.default_rng(77)

HOURS = np.sort(rng.uniform(0, 2 * np.pi, 80))
WAVES = np.column_stack([f(j * HOURS) for j in range(1, 13) for f in (np.cos, np.sin)])
TIDE = WAVES[:, [0, 3, 11, 12]] @ [1.5, 0.25, 0.22, 0.27] + 0.4 * rng.normal(size=80)


def weigh_harmonics() -> float:
    scales, counts = stats.halfnorm.ppf((np.arange(400) + 0.5) / 400), np.arange(1, 13)
    logs = [[log_gain(WAVES[:, : 2 * k], TIDE, scale, 0.4) for scale in scales] for k in counts]
    return special.softmax(special.logsumexp(logs, axis=1)) @ counts


@case(weigh_harmonics, weigh_harmonics())
def harmonics() -> None:
    """A Fourier series whose coefficients have a latent scale; q is its order."""
    scale, k = sample("scale", dist.HalfNormal(1.0)), sample("k", dist.DiscreteUniform(1, 12))
    level = 0.0
    for j in range(1, k + 1):
        level += sample(f"a{j}", dist.Normal(0, scale)) * np.cos(j * HOURS)
        level += sample(f"b{j}", dist.Normal(0, scale)) * np.sin(j * HOURS)
    sample("y", dist.Normal(level, 0.4), obs=TIDE)
    deterministic("q", k)


LOAD = np.repeat(rng.normal(0, 2, 10), 50) + rng.normal(size=500)


@case(lambda: fearnhead(LOAD, 10.0), fearnhead(LOAD, 10.0))
def waiting_times() -> None:
    """Changes of level in 500 points, written as the waits between them; q is their number."""
    time, changes, mean = 0.0, -1, jnp.zeros(500)
    while time < 499:
        changes += 1
        mean = jnp.where(
            np.arange(500) >= time, sample(f"level_{changes}", dist.Normal(0, 2)), mean
        )
        time += sample(f"wait_{changes}", dist.Exponential(10 / 499))
    sample("y", dist.Normal(mean, 1), obs=LOAD)
    deterministic("q", changes)


AGES = np.linspace(0, 10, 25)


def logistic(size: Any, rate: Any, middle: Any, xp: Any = np) -> Any:
    return size / (1 + xp.exp(-rate * (AGES - middle)))


def gompertz(size: Any, rate: Any, middle: Any, xp: Any = np) -> Any:
    return size * xp.exp(-xp.exp(-rate * (AGES - middle)))


MASS = logistic(5, 0.8, 4) + gompertz(5, 0.55, 3.2) + 0.3 * rng.normal(size=25)


def weigh_laws() -> float:
    """On a grid that covers both posteriors."""
    size, rate, middle = np.ix_(*map(np.linspace, (8, 0.3, 2.4), (13, 1.2, 4.8), [70] * 3))
    log_prior = stats.lognorm.logpdf(size, 1.5, scale=math.exp(2)) + stats.lognorm.logpdf(rate, 1.5)
    log_prior = log_prior + stats.norm.logpdf(middle, 0, 10)
    curves = (
        law(size[..., None], rate[..., None], middle[..., None]) for law in (gompertz, logistic)
    )
    logs = [special.logsumexp(log_prior - 0.5 * (((c - MASS) / 0.3) ** 2).sum(-1)) for c in curves]
    return special.softmax(logs)[1]


@case(weigh_laws, weigh_laws())
def growth_law() -> None:
    """Two growth curves, each with three correlated parameters under vague priors."""
    law = logistic if deterministic("q", sample("law", dist.Bernoulli(0.5))) else gompertz
    size = sample(f"{law.__name__}_size", dist.LogNormal(2, 1.5))
    rate = sample(f"{law.__name__}_rate", dist.LogNormal(0, 1.5))
    middle = sample(f"{law.__name__}_middle", dist.Normal(0, 10))
    sample("y", dist.Normal(law(size, rate, middle, jnp), 0.3), obs=MASS)


MATURITIES = np.linspace(0, 1, 40)
YIELDS = np.sin(5 * MATURITIES) + 0.3 * rng.normal(size=40)


def spline(values: Any) -> np.ndarray:
    return interpolate.CubicSpline(np.linspace(0, 1, len(values)), values)(MATURITIES)


def weigh_splines() -> float:
    counts = np.arange(2, 9)
    return special.softmax([log_gain(spline(np.eye(k)), YIELDS, 1.0, 0.3) for k in counts]) @ counts


@case(weigh_splines, weigh_splines())
def spline_in_scipy() -> None:
    """Each evaluation reruns the model, and every knot moves with their number, which is q."""
    k = int(sample("k", dist.DiscreteUniform(2, 8)))
    values = [float(sample(f"value_{i}", dist.Normal(0, 1))) for i in range(k)]
    sample("y", dist.Normal(spline(values), 0.3), obs=YIELDS)
    deterministic("q", k)
