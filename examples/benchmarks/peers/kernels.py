"""The contenders that run in NumPyro: our kernels with their defaults, NUTS and DCC."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, infer, sample
from numpyro.contrib.stochastic_support.dcc import DCC
from scipy import stats

import numpyro_npimcmc
from examples import coal_mining, galaxies, geometric, mixtures, random_walk
from examples.benchmarks.problems import sources

FIRST_PIECE = 1000


def logistic_regression(features: np.ndarray, labels: np.ndarray) -> None:
    beta = sample("beta", dist.Normal(0, 1).expand([features.shape[1]]).to_event(1))
    sample("labels", dist.Bernoulli(logits=features @ beta), obs=labels)


# The model, its arguments, the site to measure, and the number of chains.
MODELS: dict[str, tuple[Callable[..., None], list[str], str, int]] = {
    "coal_mining": (coal_mining.model, ["days"], "k", 1),
    "geometric": (geometric.model, [], "count", 1),
    "random_walk": (random_walk.model, [], "start", 1),
    "logistic_regression": (logistic_regression, ["features", "labels"], "beta", 1),
    "galaxies": (galaxies.model, ["velocities"], "k", 1),
    "pulses_in_numpy": (sources.pulses_in_numpy, [], "k", 1),
    "poisson_mixture": (mixtures.poisson_mixture, ["points"], "extra", 4),
}


def run(
    problem: str, kernel: str, data: dict[str, np.ndarray], seed: int, deadline: float
) -> Iterator[Any]:
    model, names, site, chains = MODELS[problem]
    sampler = getattr(infer if kernel == "NUTS" else numpyro_npimcmc, kernel)(model)
    options = {"num_chains": chains, "chain_method": "sequential", "progress_bar": False}
    state, size, budget = None, FIRST_PIECE, deadline - time.time()
    while state is None or deadline - time.time() > 0.15 * budget:
        start = time.time()
        mcmc = infer.MCMC(sampler, num_warmup=1000, num_samples=size, **options)
        mcmc.post_warmup_state = state
        mcmc.run(jax.random.key(seed) if state is None else state.rng_key, *map(data.get, names))
        yield np.reshape(mcmc.get_samples(True)[site], (chains, size, -1)).swapaxes(0, 1)
        # Each run compiles a loop, so the pieces are few, and sized to end before the deadline.
        speed = (size + 1000 * (state is None)) / (time.time() - start)
        state, size = mcmc.last_state, max(FIRST_PIECE, int(0.9 * speed * (deadline - time.time())))


def dcc(data: dict[str, np.ndarray], seed: int, deadline: float) -> Iterator[Any]:
    """Divide, Conquer and Combine, with k limited to 1..6. It runs to its end, whatever the
    time.
    """

    def mark(site: Any) -> dict[str, bool]:
        return {"branching": True} if site["name"] == "k" else {}

    def model() -> None:
        with handlers.infer_config(config_fn=mark), _Limited():
            coal_mining.model(data["days"])

    options = {"num_warmup": 500, "num_samples": 1000, "progress_bar": False}
    weights = (
        DCC(model, mcmc_kwargs=options, num_slp_samples=200).run(jax.random.key(seed)).slp_weights
    )
    shares, rng = np.array(list(weights.values()), float), np.random.default_rng(seed)
    for _ in range(2):
        yield rng.choice(list(map(int, weights)), (1000, 1, 1), p=shares / shares.sum())


class _Limited(handlers.Messenger):
    def process_message(self, msg: Any) -> None:
        if msg.get("name") == "k":
            prior = stats.poisson.pmf(np.arange(7), 3.0) * (np.arange(7) > 0)
            msg["fn"] = dist.Categorical(prior / prior.sum())


def __getattr__(name: str) -> Any:
    """The contender ``coal_mining:NPHMC``, and its like."""
    if ":" not in name:
        raise AttributeError(name)
    return functools.partial(run, *name.split(":"))
