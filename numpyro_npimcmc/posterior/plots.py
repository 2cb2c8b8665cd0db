"""Plots across dimensions. They need matplotlib."""

from typing import Any

import numpy as np

from numpyro_npimcmc.posterior.stored import dimension_of, optional_import

MAX_PANELS = 6  # one for each of the most probable dimensions
AS_TEXT = {"parse_math": False, "usetex": False}  # a name with two dollar signs is no formula


def plot_dimension(mcmc: Any, count: str | None = None) -> Any:
    """Plots the posterior of the dimension and its trace, by chain. Returns the figure.

    :param count: a scalar integer site to show in place of the number of latent scalars.
    """
    pyplot = optional_import("matplotlib.pyplot", "plot_dimension")
    values = _sizes(mcmc, count)
    figure, (left, right) = pyplot.subplots(
        1, 2, figsize=(10, 3.5), width_ratios=[1, 2], layout="tight"
    )
    levels = np.unique(values[~np.isnan(values)])
    width = 0.8 * np.diff(levels).min(initial=np.ptp(levels) or 1) / len(values)
    for i, chain in enumerate(values):
        shares = (chain == levels[:, None]).mean(1)
        left.bar(levels + (i - (len(values) - 1) / 2) * width, shares, width)
        right.plot(chain, linewidth=0.5, alpha=0.8, label=f"chain {i}")
    left.set_xlabel(count or "dimension", **AS_TEXT)
    left.set_ylabel("posterior probability")
    right.set_xlabel("draw")
    right.set_ylabel(count or "dimension", **AS_TEXT)
    for axis in (left.xaxis, right.yaxis):
        axis.get_major_locator().set_params(integer=True)
    if len(values) > 1:
        right.legend(loc="upper right")
    return figure


def plot_site(mcmc: Any, site: str, count: str | None = None) -> Any:
    """Plots a site's posterior given each of the most probable dimensions. Returns the figure.

    The elements of an array are pooled, as suits components that may swap places.

    :param count: a scalar integer site to condition on in place of the number of latent scalars.
    """
    pyplot = optional_import("matplotlib.pyplot", "plot_site")
    sizes = _sizes(mcmc, count).ravel()
    values = _site(mcmc, site).reshape(len(sizes), -1)
    there = np.isfinite(values)
    levels, counts = np.unique(sizes[there.any(1) & ~np.isnan(sizes)], return_counts=True)
    if not levels.size:
        raise ValueError(f"Site {site!r} has no values to plot in these draws.")
    levels = np.sort(levels[np.argsort(-counts)[:MAX_PANELS]])
    figure, axes = pyplot.subplots(
        len(levels),
        figsize=(7, 0.8 + 1.1 * len(levels)),
        sharex=True,
        squeeze=False,
        layout="tight",
    )
    bins = np.histogram_bin_edges(values[there], 80)
    for ax, level in zip(axes[:, 0], levels, strict=True):
        ax.hist(values[there & (sizes == level)[:, None]], bins, density=True)
        label = f"{count or 'dimension'} = {level:.0f}\n({np.mean(sizes == level):.0%} of draws)"
        ax.set_ylabel(label, rotation=0, ha="right", va="center", **AS_TEXT)
        ax.set_yticks([])
    axes[-1, 0].set_xlabel(site, **AS_TEXT)
    return figure


def _sizes(mcmc: Any, count: str | None) -> Any:
    values = dimension_of(mcmc) * 1.0 if count is None else _site(mcmc, count)
    if values.ndim != 2 or np.nanmax(values % 1):
        raise ValueError(f"`count` must name a scalar integer site, but {count!r} is not one.")
    return values


def _site(mcmc: Any, name: str) -> Any:
    dimension_of(mcmc)
    samples = mcmc.get_samples(group_by_chain=True)
    if name not in samples:
        raise ValueError(f"No draw has a site {name!r}. The sites are {list(samples)}.")
    return np.asarray(samples[name], float)
