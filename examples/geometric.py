"""
Persistence on the geometric distribution
=========================================

An experiment of the paper. A recursion flips coins until one shows heads, and nothing is observed.
The table gives the total variation distance between 1,000 draws of the count and its true
distribution, as the mean and standard deviation of 10 runs. Independent draws would give 0.051.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample
from numpyro.infer import MCMC
from scipy import stats

from numpyro_npimcmc import NPDHMC

HEADS = 0.2
# Steps and momentum refresh, with the paper's mean and standard deviation.
PAPER = {
    (5, 1.0): (0.0524, 0.0069),
    (5, 0.5): (0.0464, 0.0074),
    (5, 0.1): (0.0461, 0.0083),
    (2, 1.0): (0.0768, 0.0181),
    (2, 0.5): (0.0570, 0.0115),
    (2, 0.1): (0.0534, 0.0058),
}


def model() -> None:
    def flips(i: int) -> int:
        return 1 if sample(f"u_{i}", dist.Uniform(0, 1)) < HEADS else 1 + flips(i + 1)

    deterministic("count", flips(0))


def total_variation(counts: np.ndarray) -> float:
    shares = np.bincount(counts) / len(counts)
    return np.maximum(shares - stats.geom.pmf(np.arange(len(shares)), HEADS), 0).sum()


def main(args: argparse.Namespace) -> None:
    runs, draws = (2, 50) if args.quick else (10, 1000)
    results = []
    print("steps  refresh  total variation    the paper's")
    for (steps, refresh), paper in PAPER.items():
        kernel = NPDHMC(
            model, step_size=0.6, num_steps=steps, momentum_refresh=refresh, discontinuous=["u_*"]
        )
        options = {"num_chains": runs, "chain_method": "vectorized", "progress_bar": False}
        mcmc = MCMC(kernel, num_warmup=draws // 10, num_samples=draws, **options)
        mcmc.run(jax.random.key(0))
        distances = [total_variation(counts) for counts in mcmc.get_samples(True)["count"]]
        results.append((np.mean(distances), np.std(distances, ddof=1)))
        print(f"{steps:5} {refresh:8}", *(f" {m:.4f} ± {s:.4f} " for m, s in (results[-1], paper)))

    plt.figure(figsize=(7, 3.5), layout="tight")
    for shift, label, rows in [(-0.1, "NPDHMC", results), (0.1, "the paper", list(PAPER.values()))]:
        plt.errorbar(np.arange(len(rows)) + shift, *np.transpose(rows), fmt="o", label=label)
    plt.axhline(0.051, color="gray", linestyle=":", label="independent draws")
    plt.xticks(range(len(PAPER)), [f"{steps} steps\nα = {refresh}" for steps, refresh in PAPER])
    plt.ylabel("total variation distance")
    plt.legend()
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Persistence on the geometric distribution")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--figure", default="geometric.png")
    main(parser.parse_args())
