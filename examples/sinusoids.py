"""
Sinusoids in noise
==================

How many sinusoids are in 500 noisy points? The data hold five. Warm-up finds that the amplitudes
enter linearly. The reference is a reversible-jump sampler with those integrated out, started at the
truth.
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

REFERENCE, ERROR = 5.04254, 0.0042  # the mean number of sinusoids
TICKS = np.arange(500.0)
FREQUENCIES = np.array([0.08, 0.21, 0.23, 0.55, 0.8])  # in units of pi


def make_data() -> np.ndarray:
    angles = np.pi * TICKS[:, None] * FREQUENCIES
    signal = np.cos(angles) @ [2, -1, 1.5, 0.5, -1] + np.sin(angles) @ [1, 1.5, -0.5, 1, -1]
    return signal + np.random.default_rng(4).normal(size=500)


def model(y: np.ndarray) -> int:
    k = sample("k", dist.Poisson(4.0))
    omega = sample("omega", dist.Uniform(0, jnp.pi).expand([k]))
    a = sample("a", dist.Normal(0, 2).expand([k]))
    b = sample("b", dist.Normal(0, 2).expand([k]))
    angles = TICKS[:, None] * omega
    sample("y", dist.Normal(jnp.cos(angles) @ a + jnp.sin(angles) @ b, 1), obs=y)
    return k


def main(args: argparse.Namespace) -> None:
    y = make_data()
    mcmc = MCMC(NPHMC(model), num_warmup=args.draws // 10, num_samples=args.draws)
    mcmc.run(jax.random.key(0), y)
    samples = jax.device_get(mcmc.get_samples())
    k = samples["k"]
    print(f"mean number of sinusoids: {k.mean():.3f}; reference {REFERENCE:.3f} ± {ERROR:.3f}")

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), width_ratios=[2, 1], layout="tight")
    left.plot(np.linspace(0, 1, 2001), abs(np.fft.rfft(y, 4000)) / 250, "0.7", label="spectrum")
    amplitudes = np.hypot(samples["a"], samples["b"])[::10].ravel()
    left.plot(samples["omega"][::10].ravel() / np.pi, amplitudes, ".", ms=3, label="draws")
    left.set(xlabel="frequency over π", ylabel="amplitude")
    left.legend()
    right.hist(k, np.arange(2.5, 9), density=True, rwidth=0.8, label="NPHMC")
    right.axvline(k.mean(), color="C1", label="its mean")
    right.axvline(REFERENCE, color="k", linestyle=":", label="reference")
    right.set(xlabel="sinusoids", ylabel="posterior probability")
    right.legend()
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Sinusoids in noise")
    parser.add_argument("--quick", dest="draws", action="store_const", const=20, default=10_000)
    parser.add_argument("--figure", default="sinusoids.png")
    main(parser.parse_args())
