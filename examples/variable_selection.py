"""
Variable selection
==================

Which of eight predictors matter? Each has a coin, and a coefficient only if the coin says so. With
normal priors the 256 models can also be weighed exactly, which gives the reference.
"""

import argparse
import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer import MCMC
from scipy import special, stats

from numpyro_npimcmc import NPHMC, summary


def model(predictors: np.ndarray, response: np.ndarray) -> None:
    mean = 0.0
    for j, predictor in enumerate(predictors.T):
        if sample(f"use_{j}", dist.Bernoulli(0.5)):
            mean += sample(f"beta_{j}", dist.Normal(0, 1)) * predictor
    sample("response", dist.Normal(mean, 1), obs=response)


def exact_inclusion(predictors: np.ndarray, response: np.ndarray) -> np.ndarray:
    subsets = np.array(list(itertools.product([0, 1], repeat=predictors.shape[1])))
    covariances = [(predictors * used) @ predictors.T + np.eye(len(response)) for used in subsets]
    return (
        special.softmax([stats.multivariate_normal.logpdf(response, cov=c) for c in covariances])
        @ subsets
    )


def main(args: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    predictors = rng.normal(size=(30, 8))
    response = predictors[:, :3] @ [1.0, -0.5, 0.3] + rng.normal(size=30)
    mcmc = MCMC(NPHMC(model), num_warmup=args.draws // 10, num_samples=args.draws)
    mcmc.run(jax.random.key(0), predictors, response)

    sites, exact = summary(mcmc).sites, exact_inclusion(predictors, response)
    included = [sites[f"use_{j}"]["mean"] for j in range(8)]
    print("predictor  included  exact")
    for j in range(8):
        print(f"{j:9} {included[j]:9.3f} {exact[j]:6.3f}")
    plt.figure(figsize=(7, 3.5), layout="tight")
    plt.bar(range(8), included, label="NPHMC")
    plt.plot(exact, "k.", label="exact")
    plt.gca().set(xlabel="predictor", ylabel="probability of inclusion")
    plt.legend()
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Variable selection")
    parser.add_argument("--quick", dest="draws", action="store_const", const=100, default=10_000)
    parser.add_argument("--figure", default="variable_selection.png")
    main(parser.parse_args())
