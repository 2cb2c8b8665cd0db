"""A polynomial, a spline and a tree, each of unknown size."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample
from scipy import special

from examples.benchmarks.problems.common import case, collapsed, log_gain, log_gain_of_groups

GRID = np.linspace(0, 1, 100)
CURVE = np.sin(6 * GRID) + 0.1 * np.random.default_rng(5).normal(size=100)


def weigh_degrees() -> float:
    gains = [log_gain(GRID[:, None] ** np.arange(d + 1), CURVE, 30.0, 0.1) for d in range(11)]
    return special.softmax(gains) @ np.arange(11)


@case(weigh_degrees, 6.57159)
def polynomial() -> None:
    """Raw powers on [0, 1]; q is the degree. Exact, by conjugacy."""
    degree = int(sample("degree", dist.DiscreteUniform(0, 10)))
    beta = sample("beta", dist.Normal(0, 30).expand([degree + 1]))
    sample("y", dist.Normal(GRID[:, None] ** np.arange(degree + 1) @ beta, 0.1), obs=CURVE)
    deterministic("q", degree)


def hinges(rows: np.ndarray) -> np.ndarray:
    return np.maximum(GRID[:, None] - np.append(0, rows[:, 0]), 0)


@case(
    collapsed(hinges, CURVE, 5.0, 0.1, np.array([[0.25], [0.75]]), 4.0, 60_000, 3e-2),
    6.50436,
    0.032,
)
def knots() -> None:
    """A free-knot linear spline; q is the number of knots.

    The reference is reversible jump with the coefficients integrated out.
    """
    k = sample("k", dist.Poisson(4.0))
    places = sample("places", dist.Uniform(0, 1).expand([k]))
    bends = sample("bends", dist.Normal(0, 5).expand([k]))
    mean = (
        sample("slope", dist.Normal(0, 5)) * GRID + jnp.maximum(GRID[:, None] - places, 0) @ bends
    )
    sample("y", dist.Normal(mean, 0.1), obs=CURVE)
    deterministic("q", k)


def table_data() -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(8)
    x = rng.integers(8, size=(200, 3))
    left, right = np.where(x[:, 1] < 3, -2, -0.5), np.where(x[:, 2] < 5, 1 - (x[:, 1] > 5), 2.5)
    return x, np.where(x[:, 0] < 4, left, right) + 0.7 * rng.normal(size=200)


FEATURES, TARGET = table_data()
MAX_DEPTH = 5


def split_chance(depth: int) -> float:
    return 0.95 / (1 + depth)


def sum_trees() -> float:
    """Arrays have an axis for each feature's range [low, high), numbered in `ranges`."""
    ranges = [(0, 0), *itertools.combinations(range(9), 2)]
    inside = [np.array([(a <= x) & (x < b) for a, b in ranges], float) for x in FEATURES.T]
    count, total = (np.einsum("an,bn,cn,n->abc", *inside, w) for w in (np.ones(200), TARGET))
    own = log_gain_of_groups(count, total, 2.0, 0.7)
    evidence, leaves = own, np.ones_like(own)
    for depth in reversed(range(MAX_DEPTH)):
        terms, sizes = [math.log1p(-split_chance(depth)) + own], [np.ones_like(own)]
        for axis, cut in itertools.product(range(3), range(1, 8)):
            halves = [(a, min(b, cut)) for a, b in ranges], [(max(a, cut), b) for a, b in ranges]
            sides = [[ranges.index(r) if r[0] < r[1] else 0 for r in half] for half in halves]
            prior = math.log(split_chance(depth) / 21)
            terms.append(prior + sum(evidence.take(side, axis) for side in sides))
            sizes.append(sum(leaves.take(side, axis) for side in sides))
        evidence, leaves = special.logsumexp(terms, 0), (special.softmax(terms, 0) * sizes).sum(0)
    return leaves[(ranges.index((0, 8)),) * 3]


@case(sum_trees, 6.30708)
def tree() -> None:
    """200 rows, 3 features of 8 levels; q counts the leaves. Exact, by recursion over boxes."""

    def node(at: Any, depth: int) -> tuple[Any, int]:
        if depth < MAX_DEPTH and sample(f"split_{at}", dist.Bernoulli(split_chance(depth))):
            feature = sample(f"feature_{at}", dist.Categorical(jnp.ones(3) / 3))
            cut = sample(f"cut_{at}", dist.Uniform(0, 7))
            (a, m), (b, n) = node(2 * at, depth + 1), node(2 * at + 1, depth + 1)
            return jnp.where(jnp.asarray(FEATURES)[:, feature] < cut, a, b), m + n
        return sample(f"leaf_{at}", dist.Normal(0, 2)), 1

    mean, leaves = node(1, 0)
    sample("y", dist.Normal(mean, 0.7), obs=TARGET)
    deterministic("q", leaves)
