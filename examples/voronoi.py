"""
A Voronoi map
=============

A field is constant on each of an unknown number of cells, and 500 stations measure it with noise,
as in seismic tomography. Every draw has sharp borders, but their mean is only as sharp as the data
allow. The reference is a reversible-jump sampler with the cells' values integrated out.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer import MCMC

from numpyro_npimcmc import NPHMC

REFERENCE, ERROR = 31.3392, 0.61  # the mean number of cells


def nearest(places: np.ndarray, nuclei: np.ndarray) -> np.ndarray:
    return ((places[:, None] - nuclei) ** 2).sum(-1).argmin(1)


def make_data() -> tuple[np.ndarray, ...]:
    """The stations and their readings, and the true nuclei and values."""
    rng = np.random.default_rng(7)
    stations, nuclei, values = rng.random((500, 2)), rng.random((30, 2)), rng.normal(size=30)
    readings = values[nearest(stations, nuclei)] + 0.5 * rng.normal(size=500)
    return stations, readings, nuclei, values


def model(stations: np.ndarray, readings: np.ndarray) -> int:
    k = sample("k", dist.Poisson(30.0))
    nuclei = sample("nuclei", dist.Uniform(0, 1).expand([k, 2]))
    values = sample("values", dist.Normal(0, 1).expand([k]))
    sample("y", dist.Normal(values[nearest(stations, nuclei)], 0.5), obs=readings)
    return k


def main(args: argparse.Namespace) -> None:
    stations, readings, *truth = make_data()
    mcmc = MCMC(NPHMC(model), num_warmup=args.draws // 10, num_samples=args.draws)
    mcmc.run(jax.random.key(0), stations, readings)
    samples = jax.device_get(mcmc.get_samples())
    k = samples["k"]
    print(f"mean number of cells: {k.mean():.3f}; reference {REFERENCE:.3f} ± {ERROR:.3f}")

    pixels = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 150)]), -1).reshape(-1, 2)

    def paint(nuclei: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values[nearest(pixels, nuclei[np.isfinite(values)])].reshape(150, 150)

    maps = list(map(paint, samples["nuclei"][::-40], samples["values"][::-40]))
    _, axes = plt.subplots(1, 4, figsize=(11, 3.1), layout="tight")
    colours = {"cmap": "RdBu_r", "vmin": -2.5, "vmax": 2.5}
    axes[1].scatter(*stations.T, 14, readings, **colours)
    images = {0: paint(*truth), 2: maps[0], 3: np.mean(maps, 0)}
    titles = "truth", "500 noisy readings", f"one draw, of {k[-1]} cells", "posterior mean"
    for i, ax in enumerate(axes):
        if i in images:
            ax.imshow(images[i], origin="lower", extent=(0, 1, 0, 1), **colours)
        ax.set(title=titles[i], xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect=1)
    plt.savefig(args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A Voronoi map")
    parser.add_argument("--quick", dest="draws", action="store_const", const=10, default=10_000)
    parser.add_argument("--figure", default="voronoi.png")
    main(parser.parse_args())
