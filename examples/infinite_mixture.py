"""
An infinite Gaussian mixture under NP-MH
========================================

An experiment of the paper. The number of components is the integer part of a normal draw, and 30
points come from three components. Both Metropolis-Hastings kernels make 10 runs of 5,000 draws.

The paper calls 3 the correct posterior. With so few points, larger mixtures keep real mass: the
reference column comes from weighting two million draws of the prior.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample
from numpyro.infer import MCMC
from scipy import special, stats

from numpyro_npimcmc import NPMH

SIZES = np.arange(1, 9)
SPREAD = 4.0  # of the means


def model(data: np.ndarray) -> None:
    k = deterministic("k", 1 + int(abs(sample("size", dist.Normal(0, 3)))))
    means = sample("means", dist.Normal(0, SPREAD).expand([k]))
    log_densities = dist.Normal(means, 1).log_prob(data[:, None]) - jnp.log(k)
    factor("data", jax.nn.logsumexp(log_densities, 1).sum())


def reference(data: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    log_evidence = []
    for k in SIZES:
        means = rng.normal(0, SPREAD, (draws // len(SIZES), k))
        log_likelihood = sum(np.log(np.exp(-0.5 * (y - means) ** 2).mean(1)) for y in data)
        log_evidence.append(special.logsumexp(log_likelihood))
    return special.softmax(log_evidence + np.log(np.diff(stats.halfnorm.cdf([0, *SIZES], scale=3))))


def main(args: argparse.Namespace) -> None:
    runs, draws = (2, 100) if args.quick else (10, 5000)
    rng = np.random.default_rng(0)
    data = rng.normal(np.repeat([-4.0, 0.0, 4.0], 10))
    columns = {"reference": reference(data, 400 * draws, rng)}
    for name, persistent in [("NP-MH", False), ("persistent", True)]:
        options = {"num_chains": runs, "chain_method": "vectorized", "progress_bar": False}
        kernel = NPMH(model, persistent=persistent)
        mcmc = MCMC(kernel, num_warmup=draws // 10, num_samples=draws, **options)
        mcmc.run(jax.random.key(0), data)
        columns[name] = (np.asarray(mcmc.get_samples()["k"]) == SIZES[:, None]).mean(1)

    print(" k", *(f"{name:>11}" for name in columns))
    for k, *row in zip(SIZES, *columns.values(), strict=True):
        print(f"{k:2}", *(f"{share:11.3f}" for share in row))
    plt.figure(figsize=(7, 3.5), layout="tight")
    for shift, (name, shares) in enumerate(columns.items(), -1):
        plt.bar(SIZES + 0.27 * shift, shares, 0.27, label=name)
    plt.gca().set(xlabel="components", ylabel="posterior probability")
    plt.legend()
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="An infinite Gaussian mixture under NP-MH")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--figure", default="infinite_mixture.png")
    main(parser.parse_args())
