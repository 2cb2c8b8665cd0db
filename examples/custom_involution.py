"""
A move of your own
==================

A detector sees only the magnitude of a polynomial of unknown degree. So every fit has a mirror
image with all signs flipped, which the prior likes less. Trajectories cannot cross from one to the
other. A two-line involution can, in any dimension.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer import MCMC

from numpyro_npimcmc import NPHMC, Hamiltonian, InSequence, Involutive, Jumps, NPiMCMC

PRIOR_MEAN = 0.2


def model(t: np.ndarray, magnitudes: np.ndarray) -> None:
    degree = int(sample("degree", dist.Poisson(1.0)))
    coefficients = sample("coefficients", dist.Normal(PRIOR_MEAN, 1).expand([degree + 1]))
    curve = np.vander(t, degree + 1, increasing=True) @ coefficients
    sample("magnitudes", dist.Normal(jnp.abs(curve), 0.1), obs=magnitudes)


def mirror(x: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """x[0] sets the degree. Each other coordinate is a coefficient minus the prior mean."""
    return jnp.append(x[0], -x[1:] - 2 * PRIOR_MEAN), v


def main(args: argparse.Namespace) -> None:
    t = np.linspace(-1, 1, 30)
    magnitudes = np.abs(0.5 + 1.5 * t) + np.random.default_rng(0).normal(0, 0.1, len(t))
    move = InSequence(Hamiltonian(discrete=False), Jumps(), Involutive(None, mirror))
    kernels = {"NPHMC": NPHMC(model), "with the mirror": NPiMCMC(model, move, check=True)}
    _, axes = plt.subplots(2, figsize=(8, 4), sharex=True, sharey=True, layout="tight")
    for ax, (name, kernel) in zip(axes, kernels.items(), strict=True):
        mcmc = MCMC(kernel, num_warmup=args.draws // 4, num_samples=args.draws, progress_bar=False)
        mcmc.run(jax.random.key(0), t, magnitudes)
        intercept = mcmc.get_samples()["coefficients"][:, 0]
        print(f"{name:16} P(intercept > 0) = {np.mean(intercept > 0):.2f}")
        ax.plot(intercept, ".", markersize=2)
        ax.set(title=name, ylabel="intercept")
    # The prior odds of a fit against its mirror image, for coefficients that sum to 2.
    print(f"{'expected':16} P(intercept > 0) = {jax.nn.sigmoid(2 * PRIOR_MEAN * 2.0):.2f}")
    axes[1].set_xlabel("draw")
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A move of your own")
    parser.add_argument("--quick", dest="draws", action="store_const", const=40, default=2000)
    parser.add_argument("--figure", default="custom_involution.png")
    main(parser.parse_args())
