"""
A Chinese restaurant process
============================

Each of 82 points joins a table, or opens a new one. The model is the story as it is told, with a
list that grows. Warm-up finds that the draws are labels, and then moves points between tables, and
splits and merges those. The reference is a collapsed Gibbs sampler.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer import MCMC

from numpyro_npimcmc import NPHMC

REFERENCE, ERROR = 6.78526, 0.029  # the mean number of tables


def make_data() -> np.ndarray:
    rng = np.random.default_rng(3)
    return rng.choice([-7.0, -2, 1.5, 8], 82, p=[0.15, 0.4, 0.35, 0.1]) + rng.normal(size=82)


def model(points: np.ndarray) -> int:
    counts, means = [], []
    for i, y in enumerate(points):
        table = int(sample(f"z_{i}", dist.Categorical(jnp.array([*counts, 1.0]) / (i + 1))))
        if table == len(counts):
            counts.append(0)
            means.append(sample(f"mean_{table}", dist.Normal(0, 5)))
        counts[table] += 1
        sample(f"y_{i}", dist.Normal(means[table], 1), obs=y)
    return len(counts)


def main(args: argparse.Namespace) -> None:
    points = make_data()[: args.draws]  # a quick run has few
    mcmc = MCMC(NPHMC(model), num_warmup=args.draws // 10, num_samples=args.draws)
    mcmc.run(jax.random.key(0), points)
    samples = jax.device_get(mcmc.get_samples())
    seats = np.array([samples[f"z_{i}"] for i in np.argsort(points)])
    tables = seats.max(0) + 1
    print(f"mean number of tables: {tables.mean():.3f}; reference {REFERENCE:.3f} ± {ERROR:.3f}")

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="tight")
    together = left.imshow([(seats == row).mean(1) for row in seats], origin="lower")
    plt.colorbar(together, label="probability of sharing a table")
    left.set(xlabel="points in order", ylabel="points in order")
    right.hist(tables, np.arange(2.5, 14), density=True, rwidth=0.8, label="NPHMC")
    right.axvline(tables.mean(), color="C1", label="its mean")
    right.axvline(REFERENCE, color="k", linestyle=":", label="reference")
    right.set(xlabel="tables", ylabel="posterior probability")
    right.legend()
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A Chinese restaurant process")
    parser.add_argument("--quick", dest="draws", action="store_const", const=20, default=10_000)
    parser.add_argument("--figure", default="restaurant.png")
    main(parser.parse_args())
