"""
Fitting a formula
=================

A recursive grammar generates expressions in x, and the data choose among them. The model returns
the expression as text, which ``get_draws`` hands back. The data come from 1.5 x². Changing a rule
redraws everything below it, so for harder formulas compare several chains, or use ``temperatures``.
"""

import argparse
from collections import Counter

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample
from numpyro.infer import MCMC

from numpyro_npimcmc import NPHMC, get_draws

RULES = {"x": 0.35, "c": 0.3, "+": 0.15, "*": 0.15, "sin": 0.05}


def expression(x: np.ndarray, node: str) -> tuple[jax.Array, str]:
    """Its values at x, and its text. Sites are named after their place in the tree."""
    rule = list(RULES)[sample(f"rule_{node}", dist.Categorical(np.array(list(RULES.values()))))]
    if rule == "x":
        return jnp.asarray(x), "x"
    if rule == "c":
        return jnp.full(len(x), sample(f"constant_{node}", dist.Normal(0, 2))), "c"
    left, left_text = expression(x, node + "L")
    if rule == "sin":
        return jnp.sin(left), f"sin({left_text})"
    right, right_text = expression(x, node + "R")
    text = f" {rule} ".join(sorted([left_text, right_text]))
    return left + right if rule == "+" else left * right, f"({text})"


def model(x: np.ndarray, y: np.ndarray) -> str:
    curve, text = expression(x, "")
    sample("y", dist.Normal(deterministic("curve", curve), 0.7), obs=y)
    return text


def main(args: argparse.Namespace) -> None:
    x = np.linspace(-2, 2, 12)
    y = 1.5 * x**2 + np.random.default_rng(0).normal(0, 0.7, len(x))
    mcmc = MCMC(
        NPHMC(model, num_steps=4), num_warmup=args.draws // 4, num_samples=args.draws, thinning=3
    )
    mcmc.run(jax.random.key(0), x, y)

    draws = get_draws(mcmc)
    texts, counts = zip(*Counter(draw.returned for draw in draws).most_common(6), strict=True)
    shares = np.array(counts) / len(draws)
    for share, text in zip(shares, texts, strict=True):
        print(f"{share:6.3f}  {text}")
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="tight")
    left.plot(x, mcmc.get_samples()["curve"][::4].T, "C0", alpha=0.1)
    left.plot(x, y, "k.")
    left.set(xlabel="x", ylabel="y")
    right.barh(texts[::-1], shares[::-1])
    right.set(xlabel="posterior probability")
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fitting a formula")
    parser.add_argument("--quick", dest="draws", action="store_const", const=20, default=600)
    parser.add_argument("--figure", default="expressions.png")
    main(parser.parse_args())
