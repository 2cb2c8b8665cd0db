"""
Poisson and Dirichlet-process mixtures
======================================

Two experiments of the paper. Points in three dimensions come from nine normal components. One model
gives the number of components a Poisson prior, the other breaks a stick until little is left. The
measure is the log pointwise predictive density (LPPD) of 50 test points.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample
from numpyro.infer import MCMC
from scipy import stats

from numpyro_npimcmc import NPDHMC, NPHMC

NOISE = 10.0


def make_data() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The true means, 200 points to train on and 50 to test."""
    rng = np.random.default_rng(0)
    means = rng.uniform(0, 100, (9, 3))
    points = rng.normal(means[rng.integers(9, size=250)], NOISE)
    return means, points[:200], points[200:]


def observe(data: np.ndarray, weights: jax.Array) -> None:
    means = sample("means", dist.Uniform(0, 100).expand([len(weights), 3]))
    # With the points along the last axis, this runs several times faster.
    log_densities = dist.Normal(means[..., None], NOISE).log_prob(data.T).sum(1)
    log_shares = jnp.log(deterministic("weights", weights))[:, None]
    factor("data", jax.nn.logsumexp(log_densities + log_shares, 0).sum())


def poisson_mixture(data: np.ndarray) -> None:
    k = 1 + int(sample("extra", dist.Poisson(10.0)))
    observe(data, jnp.full(k, 1 / k))


def dirichlet_process_mixture(data: np.ndarray) -> None:
    weights, left = [], 1.0
    while left >= 0.01:
        weights.append(left * sample(f"stick_{len(weights)}", dist.Beta(1.0, 5.0)))
        left -= weights[-1]
    observe(data, jnp.stack(weights) / (1 - left))


def running_lppd(test: np.ndarray, weights: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The LPPD after each draw. Padding is NaN, and drops out of the sum over components."""
    densities = [np.nansum(weights * stats.norm.pdf(x, means, NOISE).prod(-1), -1) for x in test]
    return np.log(np.cumsum(densities, 1) / np.arange(1, len(weights) + 1)).sum(0)


def main(args: argparse.Namespace) -> None:
    files = [np.loadtxt(name, delimiter=",", skiprows=1) for name in args.data or ()]
    means, train, test = files or make_data()
    best = running_lppd(test, np.full((1, len(means)), 1 / len(means)), means[None])[0]
    print(f"LPPD at the true means: {best:.2f}")
    print(f"{'model':27} {'kernel':16} LPPD of a run     pooled")
    _, axes = plt.subplots(1, 2, figsize=(10, 3.5), sharey=True, layout="tight")
    experiments = [(poisson_mixture, 25, 1000), (dirichlet_process_mixture, 20, 150)]
    for ax, (model, steps, draws) in zip(axes, experiments, strict=True):
        steps = 1 if args.quick else steps
        kernels = {
            "NPDHMC, α = 0.5": NPDHMC(model, num_steps=steps, momentum_refresh=0.5),
            "NPHMC": NPHMC(model, num_steps=steps),
        }
        warmup, draws, runs = (0, 2, 1) if args.quick else (200, args.draws or draws, args.runs)
        for name, kernel in kernels.items():
            options = {"num_chains": runs, "chain_method": "sequential", "progress_bar": False}
            mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, **options)
            mcmc.run(jax.random.key(0), train)
            by_run, pooled = (jax.device_get(mcmc.get_samples(split)) for split in (True, False))
            pairs = zip(by_run["weights"], by_run["means"], strict=True)
            curves = [running_lppd(test, *pair) for pair in pairs]
            mean, spread = np.mean(curves, 0), np.std(curves, 0)
            overall = running_lppd(test, pooled["weights"], pooled["means"])[-1]
            figures = f"{mean[-1]:.2f} ± {spread[-1]:.2f} {overall:9.2f}"
            print(f"{model.__name__:27} {name:16} {figures}", flush=True)
            ax.plot(mean, label=name)
            ax.fill_between(range(draws), mean - spread, mean + spread, alpha=0.2)
        ax.axhline(best, color="gray", linestyle=":", label="true means")
        ax.set(title=model.__name__.replace("_", " "), xlabel="draws", ylabel="test LPPD")
    axes[0].set_ylim(best - 6, best + 1)
    axes[0].legend()
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Poisson and Dirichlet-process mixtures")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--draws", type=int, help="in each run, in place of the paper's numbers")
    parser.add_argument("--data", nargs=3, metavar=("MEANS", "TRAIN", "TEST"), help="CSV files")
    parser.add_argument("--figure", default="mixtures.png")
    main(parser.parse_args())
