"""Textbook models with exponentially many paths, for the benchmarks in `paths.py`."""

import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample


def wide_data() -> tuple[np.ndarray, np.ndarray, float]:
    """60 predictors in 100 rows. Six of them matter, and neighbours correlate by 0.8."""
    rng, index = np.random.default_rng(1), np.arange(60)
    root = np.linalg.cholesky(0.8 ** abs(index[:, None] - index))
    predictors = rng.normal(size=(100, 60)) @ root.T
    signal = predictors[:, 4::10] @ [1, -1, 0.7, -0.7, 0.5, 0.4]
    return predictors, signal + rng.normal(size=100), 0.1


def population() -> None:
    """Gillespie's algorithm for arrivals and deaths, some 30 events."""
    arrivals = sample("rate", dist.Gamma(4.0, 1.0))
    alive, time, event = 3, 0.0, 0
    while True:
        hazard = arrivals + 0.4 * alive
        time += sample(f"wait_{event}", dist.Exponential(hazard))
        if time > 4:
            break
        alive += 1 if sample(f"arrival_{event}", dist.Bernoulli(arrivals / hazard)) else -1
        event += 1
    sample("census", dist.Normal(alive, 1.0), obs=11.0)


def branches(count: int = 20) -> None:
    """Independent branches, so 2**count paths, nearly all of them plausible."""
    total = 0.0
    for i in range(count):
        if sample(f"use_{i}", dist.Bernoulli(0.5)):
            total += sample(f"x_{i}", dist.Normal())
    sample("y", dist.Normal(total), obs=2.0)


def masked_branches(count: int = 20) -> None:
    """The same posterior on a single path."""
    with plate("branches", count):
        terms = sample("use", dist.Bernoulli(0.5)) * sample("x", dist.Normal())
    sample("y", dist.Normal(terms.sum()), obs=2.0)
