"""
A forward model in SciPy
========================

How many lines are in a spectrum? Their shape is SciPy's Voigt profile, which JAX lacks. Inside
``jax.pure_callback`` that one call runs in Python, and the rest of the model stays compiled. The
reference is a reversible-jump sampler with the lines' strengths integrated out.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample
from numpyro.infer import MCMC
from scipy import special

from numpyro_npimcmc import NPHMC

REFERENCE, ERROR = 4.9718, 0.017  # the mean number of lines
CHANNELS = np.linspace(0, 1, 150)
LINES = np.array([[0.2, 0.3], [0.45, 0.2], [0.52, 0.6], [0.8, 0.8]])


def profiles(lines: np.ndarray) -> np.ndarray:
    """A column for each line. Its position and its broadening both run from 0 to 1."""
    offsets, broadening = CHANNELS[:, None] - lines[:, 0], 0.02 * lines[:, 1]
    return special.voigt_profile(offsets, 0.008, broadening).astype(lines.dtype) / 30


def make_data() -> np.ndarray:
    return profiles(LINES) @ [7, 9, 5, 4] + np.random.default_rng(5).normal(size=len(CHANNELS))


def model(y: np.ndarray) -> int:
    k = int(sample("k", dist.Poisson(3.0)))
    lines = sample("lines", dist.Uniform(0, 1).expand([k, 2]))
    strengths = sample("strengths", dist.Normal(0, 5).expand([k]))
    shapes = jax.pure_callback(profiles, jax.ShapeDtypeStruct((len(y), k), lines.dtype), lines)
    sample("y", dist.Normal(deterministic("signal", shapes @ strengths), 1), obs=y)
    return k


def main(args: argparse.Namespace) -> None:
    y = make_data()
    mcmc = MCMC(NPHMC(model), num_warmup=args.draws // 10, num_samples=args.draws)
    mcmc.run(jax.random.key(0), y)
    samples = jax.device_get(mcmc.get_samples())
    k = samples["k"]
    print(f"mean number of lines: {k.mean():.3f}; reference {REFERENCE:.3f} ± {ERROR:.3f}")

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), width_ratios=[2, 1], layout="tight")
    left.plot(CHANNELS, y, "k.", ms=3, label="data")
    band = np.quantile(samples["signal"], [0.05, 0.95], 0)
    left.fill_between(CHANNELS, *band, alpha=0.5, label="90% of the posterior")
    left.set(xlabel="wavelength", ylabel="intensity")
    left.legend()
    right.hist(k, np.arange(1.5, 10), density=True, rwidth=0.8, label="NPHMC")
    right.axvline(k.mean(), color="C1", label="its mean")
    right.axvline(REFERENCE, color="k", linestyle=":", label="reference")
    right.set(xlabel="lines", ylabel="posterior probability")
    right.legend()
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A forward model in SciPy")
    parser.add_argument("--quick", dest="draws", action="store_const", const=20, default=10_000)
    parser.add_argument("--figure", default="spectrum.png")
    main(parser.parse_args())
