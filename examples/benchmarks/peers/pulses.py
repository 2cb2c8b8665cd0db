"""The pulses in BayesBay and in Eryn, with the NumPy likelihood that our kernel gets.

The Poisson prior of their number goes into the likelihood. Steps are about the posterior's widths.
"""

import math
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

from examples.benchmarks.peers.reversible_jump import MAX_K, bayesbay_counts, eryn_counts
from examples.benchmarks.problems import flashes

STEPS = np.array([0.002, 0.1, 0.6])  # of the centre, the width and the height


def log_likelihood(rows: np.ndarray) -> float:
    prior = len(rows) * math.log(4) - math.lgamma(len(rows) + 1)
    return prior + flashes.log_likelihood(rows[:, :2], rows[:, 2])


def bayesbay(data: Any, seed: int, deadline: float) -> Iterator[Any]:
    import bayesbay as bb

    random.seed(seed)
    np.random.seed(seed)
    priors = [
        bb.prior.UniformPrior("centre", 0, 1, perturb_std=STEPS[0]),
        bb.prior.UniformPrior("width", 0, 1, perturb_std=STEPS[1]),
        bb.prior.GaussianPrior("height", 0, 5, perturb_std=STEPS[2]),
    ]
    space = bb.parameterization.ParameterSpace(
        "changes", n_dimensions_min=1, n_dimensions_max=MAX_K, parameters=priors
    )

    def likelihood(state: Any) -> float:
        return log_likelihood(np.column_stack([state["changes"][prior.name] for prior in priors]))

    return bayesbay_counts([space], likelihood)


def eryn(data: Any, seed: int, deadline: float) -> Iterator[Any]:
    from eryn.ensemble import EnsembleSampler
    from eryn.moves import GaussianMove
    from eryn.prior import ProbDistContainer, uniform_dist
    from scipy import special

    def likelihood(leaves: np.ndarray) -> float:  # its priors are fastest when uniform
        return log_likelihood(np.column_stack([leaves[:, :2], 5 * special.ndtri(leaves[:, 2])]))

    np.random.seed(seed)
    priors = {"changes": ProbDistContainer(dict.fromkeys(range(3), uniform_dist(0.0, 1.0)))}
    steps, most, walkers = STEPS * [1, 1, 0.04] / 3, {"changes": MAX_K}, 16  # all move at once
    sampler = EnsembleSampler(
        walkers,
        {"changes": 3},
        likelihood,
        priors,
        tempering_kwargs={"ntemps": 1},
        branch_names=["changes"],
        nleaves_max=most,
        nleaves_min={"changes": 1},
        moves=GaussianMove({"changes": np.diag(steps**2)}),
        rj_moves=True,
    )
    return eryn_counts(sampler, priors, most, (1, walkers))
