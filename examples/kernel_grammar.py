"""
A Gaussian process with a kernel from a grammar
===============================================

A recursive grammar builds the kernel from linear, periodic and smooth parts. The data are a trend
plus a season. Warm-up finds the recursion, and inserts and deletes its nodes. The reference is a
tree sampler written for this model.
"""

import argparse
from collections import Counter

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer import MCMC

from numpyro_npimcmc import NPHMC

REFERENCE, ERROR = 2.53961, 0.037  # the mean number of parts
LINEAR, PERIODIC, SMOOTH, SUM, PRODUCT = range(5)
RULES = np.array([0.25, 0.25, 0.25, 0.125, 0.125])


def make_data() -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(0, 1, 100)
    noise = 0.3 * np.random.default_rng(6).normal(size=100)
    return x, 2 * x - 1 + 0.6 * np.sin(10 * np.pi * x) + noise


def model(x: np.ndarray, y: np.ndarray) -> int:
    lags = np.abs(x[:, None] - x)

    def kernel(at: str) -> tuple[jax.Array, int]:
        """Its matrix, and its number of parts. Sites are named after their place in the tree."""
        rule = int(sample(f"rule_{at}", dist.Categorical(RULES)))
        if rule >= SUM:
            (a, m), (b, n) = kernel(at + "l"), kernel(at + "r")
            return a + b if rule == SUM else a * b, m + n
        scale = sample(f"scale_{at}", dist.LogNormal(-1, 1))
        length = sample(f"length_{at}", dist.LogNormal(-1, 1))
        if rule == LINEAR:
            return scale * jnp.outer(x - length, x - length), 1
        distance = lags
        if rule == PERIODIC:
            distance = jnp.sin(jnp.pi * lags / sample(f"period_{at}", dist.LogNormal(-1, 1)))
        return scale * jnp.exp(-0.5 * (distance / length) ** 2), 1

    matrix, parts = kernel("t")
    noise = sample("noise", dist.LogNormal(-2, 1)) + 1e-3
    covariance = matrix + noise * jnp.eye(len(x))
    sample("y", dist.MultivariateNormal(jnp.zeros(len(x)), covariance), obs=y)
    return parts


def formula(samples: dict[str, np.ndarray], draw: int, at: str = "t") -> str:
    rule = int(samples[f"rule_{at}"][draw])
    if rule < SUM:
        return ("linear", "periodic", "smooth")[rule]
    operands = sorted(formula(samples, draw, at + side) for side in "lr")
    return "(" + (" + " if rule == SUM else " × ").join(operands) + ")"


def main(args: argparse.Namespace) -> None:
    x, y = make_data()
    mcmc = MCMC(NPHMC(model), num_warmup=args.draws // 5, num_samples=args.draws)
    mcmc.run(jax.random.key(0), x, y)
    samples = jax.device_get(mcmc.get_samples())
    formulas = [formula(samples, draw) for draw in range(args.draws)]
    parts = np.array([text.count("(") + 1 for text in formulas])
    print(f"mean number of parts: {parts.mean():.3f}; reference {REFERENCE:.3f} ± {ERROR:.3f}")

    texts, counts = zip(*Counter(formulas).most_common(7)[::-1], strict=True)
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="tight")
    left.plot(x, y, "k.")
    left.set(xlabel="x", ylabel="y")
    right.barh(texts, np.array(counts) / args.draws)
    right.set(xlabel="posterior probability")
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A Gaussian process with a kernel from a grammar")
    parser.add_argument("--quick", dest="draws", action="store_const", const=10, default=5000)
    parser.add_argument("--figure", default="kernel_grammar.png")
    main(parser.parse_args())
