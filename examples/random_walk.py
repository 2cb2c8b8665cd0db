"""
Persistence and look-ahead on a random walk
===========================================

An experiment of the paper. A walker starts at an unknown place and takes random steps until they
get home. We see only the distance walked. The table gives the effective sample size of the start
over 10 chains of 1,000 draws, with 5 steps a trajectory.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

from numpyro_npimcmc import NPDHMC, NPHMC

# The kernel, momentum refresh and look-ahead, with the figure of the paper's authors.
SETTINGS = [
    (NPDHMC, 1.0, 0, 962),
    (NPDHMC, 0.5, 0, 2792),
    (NPDHMC, 0.5, 1, 3334),
    (NPDHMC, 0.5, 2, None),
    (NPHMC, 0.5, 2, None),
]


def model() -> None:
    position, distance, i = sample("start", dist.Uniform(0, 3)), 0.0, 0
    while position > 0 and distance < 10:
        step = sample(f"step_{i}", dist.Uniform(-1, 1))
        position, distance, i = position + step, distance + jnp.abs(step), i + 1
    sample("distance", dist.Normal(distance, 0.1), obs=1.1)


def main(args: argparse.Namespace) -> None:
    chains, draws = (2, 50) if args.quick else (10, 1000)
    plt.figure(figsize=(7, 4), layout="tight")
    print("kernel  refresh  look-ahead  effective draws  the paper's")
    for make, refresh, lookahead, paper in SETTINGS:
        kernel = make(
            model, step_size=0.35, num_steps=5, momentum_refresh=refresh, lookahead=lookahead
        )
        options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
        mcmc = MCMC(kernel, num_warmup=draws // 2, num_samples=draws, **options)
        mcmc.run(jax.random.key(0))
        start = np.asarray(mcmc.get_samples(group_by_chain=True)["start"])
        lengths = np.linspace(0, draws, 11, dtype=int)[1:]
        sizes = [effective_sample_size(start[:, :length]) for length in lengths]
        print(f"{make.__name__:7} {refresh:7} {lookahead:11} {sizes[-1]:16.0f} {paper or '':12}")
        plt.plot(lengths, sizes, label=f"{make.__name__}, α = {refresh}, K = {lookahead}")
    plt.gca().set(xlabel="draws in each chain", ylabel="effective sample size of the start")
    plt.legend()
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Persistence and look-ahead on a random walk")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--figure", default="random_walk.png")
    main(parser.parse_args())
