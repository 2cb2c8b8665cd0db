"""The coal-mining model in BayesBay and in Eryn.

Both give the number of change points a uniform prior and draw newborn ones from their prior. So the
Poisson prior and the spacing factor go into the likelihood.
"""

import math
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

HORIZON, RATE, MAX_K = 40907.0, 200.0, 20
TIME_STEP, RATE_STEP = 1500.0, 0.001  # about the posterior's widths


def log_likelihood(
    days: np.ndarray, first_rate: float, times: np.ndarray, rates: np.ndarray
) -> float:
    k, order = len(times), times.argsort()
    bounds = np.concatenate([[0.0], times[order], [HORIZON + 1e-6]])
    rates = np.concatenate([[first_rate], rates[order]])
    widths, ends = bounds[1:] - bounds[:-1], days.searchsorted(bounds)
    prior = k * math.log(3) + math.lgamma(2 * k + 2) - 2 * math.lgamma(k + 1)
    return (
        prior
        + np.log(widths / HORIZON).sum()
        + (ends[1:] - ends[:-1]) @ np.log(rates)
        - rates @ widths
    )


def bayesbay(data: dict[str, np.ndarray], seed: int, deadline: float) -> Iterator[Any]:
    import bayesbay as bb

    random.seed(seed)
    np.random.seed(seed)

    def rate() -> Any:
        return bb.prior.CustomPrior(
            "rate",
            log_prior=lambda value, _: math.log(RATE) - RATE * value if value > 0 else -math.inf,
            sample=lambda _: random.expovariate(RATE),
            perturb_std=RATE_STEP,
        )

    def likelihood(state: Any) -> float:
        first, changes = state["first"]["rate"][0], state["changes"]
        if first <= 0 or changes["rate"].min() <= 0:
            return -math.inf
        return log_likelihood(data["days"], first, changes["time"], changes["rate"])

    time = bb.prior.UniformPrior("time", 0, HORIZON, perturb_std=TIME_STEP)
    space = bb.parameterization.ParameterSpace
    spaces = [
        space("first", n_dimensions=1, parameters=[rate()]),
        space("changes", n_dimensions_min=1, n_dimensions_max=MAX_K, parameters=[time, rate()]),
    ]
    yield from bayesbay_counts(spaces, likelihood)


def bayesbay_counts(spaces: list[Any], likelihood: Any) -> Iterator[Any]:
    """Of the space that is named "changes"."""
    import bayesbay as bb

    inversion = bb.BayesianInversion(
        bb.parameterization.Parameterization(spaces),
        bb.likelihood.LogLikelihood(log_like_func=likelihood),
        n_chains=1,
    )
    burnin, seen = 10_000, 0
    while True:
        inversion.run(n_iterations=50_000, burnin_iterations=burnin, save_every=20, verbose=False)
        counts = inversion.get_results("changes.n_dimensions")["changes.n_dimensions"]
        yield np.reshape(counts[seen:], (-1, 1, 1))
        burnin, seen = 0, len(counts)


def eryn(
    data: dict[str, np.ndarray], seed: int, deadline: float, temperatures: int = 1
) -> Iterator[Any]:
    from eryn.ensemble import EnsembleSampler
    from eryn.moves import GaussianMove
    from eryn.prior import ProbDistContainer, uniform_dist

    np.random.seed(seed)
    # Its priors are fastest when uniform, so a rate is given by its prior quantile.
    unit, walkers = uniform_dist(0.0, 1.0), 32
    priors = {
        "first": ProbDistContainer({0: unit}),
        "changes": ProbDistContainer({0: unit, 1: unit}),
    }
    most = {"first": 1, "changes": MAX_K}

    def likelihood(leaves: list[np.ndarray]) -> float:
        first, changes = leaves
        rates = -np.log1p(-changes[:, 1]) / RATE
        return log_likelihood(
            data["days"], -math.log1p(-first[0, 0]) / RATE, HORIZON * changes[:, 0], rates
        )

    sampler = EnsembleSampler(
        walkers,
        {"first": 1, "changes": 2},
        likelihood,
        priors,
        tempering_kwargs={"ntemps": temperatures},
        nbranches=2,
        branch_names=list(priors),
        nleaves_max=most,
        nleaves_min={"first": 1, "changes": 1},
        moves=GaussianMove({"first": np.eye(1) * 0.03**2, "changes": np.diag([0.01**2, 0.03**2])}),
        rj_moves=True,
    )
    yield from eryn_counts(sampler, priors, most, (temperatures, walkers))


def eryn_counts(sampler: Any, priors: Any, most: dict[str, int], shape: Any) -> Iterator[Any]:
    """Of the branch that is named "changes"."""
    from eryn.state import State

    coords = {name: priors[name].rvs(size=(*shape, n)) for name, n in most.items()}
    present = {name: np.zeros(x.shape[:3], bool) for name, x in coords.items()}
    for flags in present.values():
        flags[..., :3] = True
    state = sampler.run_mcmc(State(coords, inds=present), 300, store=False)
    while True:
        counts = []
        for state in sampler.sample(state, iterations=100, store=False):  # noqa: B020
            counts.append(state.branches["changes"].nleaves[0, :, None].copy())
        yield counts


def eryn_tempered(data: dict[str, np.ndarray], seed: int, deadline: float) -> Iterator[Any]:
    return eryn(data, seed, deadline, temperatures=8)
