"""Dirichlet process mixtures, with concentration 1."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample

from examples import restaurant
from examples.benchmarks.problems.common import case, chains

POINTS = restaurant.make_data()


def gibbs_tables(
    data: np.ndarray = POINTS, sweeps: int = 10000, statistic: Callable[[list[int]], float] = len
) -> np.ndarray:
    def run(rng: np.random.Generator) -> list[Any]:
        tables, out = [[len(data), data.sum()]], []
        seats = [tables[0]] * len(data)
        for _ in range(sweeps):
            for i, (y, u) in enumerate(
                zip(data.tolist(), rng.random(len(data)).tolist(), strict=False)
            ):
                seats[i][:] = seats[i][0] - 1, seats[i][1] - y
                tables, edges, edge = [t for t in tables if t[0]] + [[0, 0.0]], [], 0.0
                for n, total in tables:
                    v = 1 / (n + 1 / 25)
                    edge += (
                        (n or 1) * math.exp(-0.5 * (y - v * total) ** 2 / (1 + v)) / (1 + v) ** 0.5
                    )
                    edges.append(edge)
                seats[i] = next(t for t, e in zip(tables, edges, strict=False) if e >= u * edge)
                seats[i][:] = seats[i][0] + 1, seats[i][1] + y
            out.append(statistic([n for n, _ in tables if n]))
        return out[sweeps // 20 :]

    return chains(run)


def chance_of_sharing(counts: list[int]) -> float:
    return (sum(n * (n + 1) for n in counts) + 1) / ((sum(counts) + 1) * (sum(counts) + 2))


@case(functools.partial(gibbs_tables, POINTS[:10]), 4.48887)
def restaurant_10() -> None:
    """q is the number of tables. Its mean is exact, from a sum over all 115,975 partitions."""
    deterministic("q", restaurant.model(POINTS[:10]))


@case(gibbs_tables, restaurant.REFERENCE, restaurant.ERROR)
def restaurant_82() -> None:
    """q is the number of tables. The reference is collapsed Gibbs (Neal's algorithm 3)."""
    deterministic("q", restaurant.model(POINTS))


@case(functools.partial(gibbs_tables, statistic=chance_of_sharing), 0.278609, 0.002)
def sticks() -> None:
    """Breaks sticks until 0.001 is left; q is the sum of the squared weights.

    The reference is collapsed Gibbs for the untruncated process, so it has a small unmeasured bias.
    """
    left, weights, means = 1.0, [], []
    while left > 1e-3:
        share = sample(f"share_{len(means)}", dist.Beta(1.0, 1.0))
        weights.append(left * share)
        means.append(sample(f"mean_{len(means)}", dist.Normal(0, 5)))
        left = left * (1 - share)
    weights = jnp.stack(weights) / (1 - left)
    parts = dist.Normal(jnp.stack(means), 1)
    sample("y", dist.MixtureSameFamily(dist.Categorical(weights), parts), obs=POINTS)
    deterministic("q", (weights**2).sum())
