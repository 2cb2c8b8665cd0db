"""The register of problems, and what their hand-written samplers share."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack


class Case(NamedTuple):
    """Its model records a site "q"."""

    model: Callable[[], None]
    reference: Callable[[], Any]  # gives the mean of q, that and its error, or draws by chain
    mean: float  # as the reference found it
    error: float


CASES: dict[str, Case] = {}


def case(reference: Callable[[], Any], mean: float, error: float = 0.0) -> Callable[[Any], Any]:
    def register(model: Any) -> Any:
        CASES[model.__name__] = Case(model, reference, mean, error)
        return model

    return register


def chains(run: Callable[[np.random.Generator], list[Any]], count: int = 2) -> np.ndarray:
    return np.array([run(np.random.default_rng(seed)) for seed in range(count)], float)


def log_gain(design: np.ndarray, y: np.ndarray, prior_sd: float, noise_sd: float) -> float:
    """The log evidence of a linear model with normal coefficients, over that of noise alone."""
    if not design.shape[1]:
        return 0.0
    precision = design.T @ design * (prior_sd / noise_sd) ** 2
    precision.flat[:: len(precision) + 1] += 1
    root = lapack.dpotrf(precision, lower=1)[0]
    w = lapack.dtrtrs(root, design.T @ y * (prior_sd / noise_sd**2), lower=1)[0]
    return 0.5 * w @ w - np.log(root.diagonal()).sum()


def log_gain_of_groups(count: Any, total: Any, prior_sd: float, noise_sd: float) -> Any:
    """The same for groups that each have one normal mean."""
    ratio = (prior_sd / noise_sd) ** 2
    return 0.5 * (ratio * (total / noise_sd) ** 2 / (1 + count * ratio) - np.log1p(count * ratio))


def birth_death(
    log_evidence: Callable[[np.ndarray], float],
    rows: np.ndarray,
    rate: float,
    steps: int,
    finest: float,
    rng: np.random.Generator,
) -> list[int]:
    """Reversible jump on a Poisson number of points in the unit cube. Returns their numbers."""
    now, counts = log_evidence(rows), []
    for _ in range(steps):
        k, move, new, ratio = len(rows), rng.random(), None, 0.0
        if move < 0.3:
            new, ratio = np.vstack([rows, rng.random(rows.shape[1])]), math.log(rate / (k + 1))
        elif k and move < 0.6:
            new, ratio = np.delete(rows, rng.integers(k), 0), math.log(k / rate)
        elif k:
            new, i = rows.copy(), rng.integers(k)
            new[i] = (new[i] + 0.3 * finest ** rng.random() * rng.normal(size=rows.shape[1])) % 1
        if new is not None and (then := log_evidence(new)) - now + ratio > -rng.exponential():
            rows, now = new, then
        counts.append(len(rows))
    return counts[steps // 10 :]


def collapsed(
    basis: Callable[[np.ndarray], np.ndarray],
    y: np.ndarray,
    prior_sd: float,
    noise_sd: float,
    start: np.ndarray,
    rate: float,
    steps: int,
    finest: float,
) -> Callable[[], np.ndarray]:
    def log_evidence(rows: np.ndarray) -> float:
        return log_gain(basis(rows), y, prior_sd, noise_sd)

    return lambda: chains(functools.partial(birth_death, log_evidence, start, rate, steps, finest))
