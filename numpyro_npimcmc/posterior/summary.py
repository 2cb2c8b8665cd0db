"""Statistics and diagnostics that make sense when sites come and go."""

import random
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpyro import diagnostics

from numpyro_npimcmc._support import arguments, data
from numpyro_npimcmc.alerts import HealthWarning, MixingWarning, StuckSiteWarning, emit
from numpyro_npimcmc.errors import RunTooLong
from numpyro_npimcmc.model import make_target
from numpyro_npimcmc.posterior import effort
from numpyro_npimcmc.posterior.stored import (
    Padded,
    dimension_of,
    model_of,
    read_padded,
    snapshots_of,
)
from numpyro_npimcmc.runner import health
from numpyro_npimcmc.target import Supply

MAX_R_HAT = 1.05  # of the dimension, above which the summary warns
MAX_COUNT_VALUES = 50  # distinct values, beyond which a site is not listed as a count

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class _Statistics(NamedTuple):
    sites: dict[str, dict[str, Any]]
    """For each site, arrays of its padded shape: the share of draws in which an element is
    ``present``, and in those draws its ``mean``, ``std``, ``median``, highest-density interval,
    ``n_eff`` and ``r_hat``."""
    dimension: dict[str, Any]
    """The same statistics for the number of latent scalars."""
    counts: dict[str, dict[int, float]]
    """The posterior of each scalar site with a few integer values, where it is present."""
    paths: dict[Shapes, float]
    """The posterior over which sites are present in which shapes, most probable first. It lists
    only the sites that differ between draws."""
    warnings: list[str]
    """Reasons to distrust the dimension."""


class Summary(_Statistics):
    """What :func:`summary` finds. It unpacks as a tuple of its first five fields."""

    moves: Mapping[str, Mapping[str, float]] = {}
    """For each kind of move after warm-up, how often it was ``tried`` and ``accepted``, and its
    ``share`` of the evaluations. Hot replicas are left out."""
    moves_by_site: Mapping[str, Mapping[str, Mapping[str, float]]] = {}
    """The same for each site. Sites that share their moves have one name, such as ``mean_#``. A
    move that changes many sites at once is listed in full under each of them."""
    seconds: Mapping[str, float] = {}
    """The time in ``warm-up``, in ``sampling``, and in ``recording and compiling`` the model's
    paths, summed over the chains."""


def summary(mcmc: Any, prob: float = 0.9) -> Summary:
    """Summarises a run, and warns if it has not mixed across dimensions.

    :param prob: the mass of the intervals.
    """
    arguments.positive("prob", prob, below=1)
    dimension = dimension_of(mcmc)
    samples = {name: np.asarray(x) for name, x in mcmc.get_samples(group_by_chain=True).items()}
    statistics = _statistics(dimension, prob)
    concerns = _concerns(mcmc, dimension, statistics["r_hat"])
    result = Summary(
        sites={name: _statistics(x, prob) for name, x in samples.items()},
        dimension=statistics,
        counts={name: shares for name, x in samples.items() if (shares := _shares(x))},
        paths=_paths(read_padded(samples, 2)[0], dimension.size),
        warnings=list(map(str, concerns)),
    )
    ledgers = [snapshot.ledger for snapshot in snapshots_of(mcmc) if snapshot.ledger]
    result.moves, result.moves_by_site = effort.by_kind(ledgers), effort.by_site(ledgers)
    result.seconds = effort.by_phase(ledgers)
    for concern in concerns:
        emit(concern)
    return result


def _statistics(values: Any, prob: float) -> dict[str, Any]:
    ends = [f"{50 * (1 + side * prob):.1f}%" for side in (-1, 1)]
    names = ["present", "mean", "std", "median", *ends, "n_eff", "r_hat"]
    table = np.full((len(names), *values.shape[2:]), np.nan)
    for index in np.ndindex(values.shape[2:]):
        table[:, *index] = _element(values[:, :, *index].astype(float), prob)
    return dict(zip(names, table, strict=True))


@np.errstate(all="ignore")
def _element(x: Any, prob: float) -> list[float]:
    present = ~np.isnan(x)
    seen, share = x[present], present.mean()
    if not seen.size:
        return [0.0] + [np.nan] * 7
    # The mean where present is a ratio. Its error is that of this series' mean, over `share`.
    deviations = np.where(present, x - seen.mean(), 0.0)
    n_eff = r_hat = np.nan
    if x.shape[1] >= 4 and seen.min() < seen.max():
        n_eff = share * diagnostics.effective_sample_size(deviations)
        series = [deviations] + [1.0 * present] * bool(share < 1)
        r_hat = max(diagnostics.split_gelman_rubin(each) for each in series)
    return [
        share,
        seen.mean(),
        seen.std(),
        np.median(seen),
        *diagnostics.hpdi(seen, prob),
        n_eff,
        r_hat,
    ]


def _shares(x: Any) -> dict[int, float]:
    """The posterior of a scalar site with a few integer values. Empty for any other site."""
    seen = x[~np.isnan(x)]
    if (
        x.ndim != 2
        or x.dtype.kind == "c"
        or not (np.isfinite(seen).all() and (seen % 1 == 0).all())
    ):
        return {}
    values, counts = np.unique(seen, return_counts=True)
    shares = {
        int(value): float(count / len(seen)) for value, count in zip(values, counts, strict=True)
    }
    return shares if len(shares) <= MAX_COUNT_VALUES else {}


def _paths(stored: dict[str, Padded], count: int) -> dict[Shapes, float]:
    visits: list[list[Any]] = [[] for _ in range(count)]
    for name, site in stored.items():
        if not site.complete:
            for draw in np.flatnonzero(site.present):
                visits[draw].append((name, tuple(site.shapes[draw].tolist())))
    return {path: n / count for path, n in Counter(map(tuple, visits)).most_common()}


def _concerns(mcmc: Any, dimension: Any, r_hat: float) -> list[HealthWarning]:
    concerns: list[HealthWarning] = []
    stuck = np.flatnonzero(dimension.min(1) == dimension.max(1)).tolist()
    if stuck and (dimension.min() < dimension.max() or _can_change(mcmc, int(dimension[0, 0]))):
        which = f"Chain {', '.join(map(str, stuck))}" if len(dimension) > 1 else "The chain"
        concerns.append(
            StuckSiteWarning(
                f"{which} never changed dimension, although the model can. Either the posterior "
                "has one dimension, or the chain is stuck. Run several longer chains and see "
                "whether they agree."
            )
        )
    if r_hat > MAX_R_HAT:
        who = "The chains" if len(dimension) > 1 else "The two halves of the chain"
        concerns.append(
            MixingWarning(
                f"{who} disagree on the dimension (R-hat {r_hat:.2f}), so these results are not "
                "reliable. Run more warm-up and more draws."
            )
        )
    return concerns


def _can_change(mcmc: Any, dimension: int) -> bool:
    """Whether a draw from the prior has another dimension, given the sites that the data fix."""
    model, args, kwargs = model_of(mcmc)
    target = make_target(data.bind(model, args, kwargs), True, lambda _: None)
    values = {name: np.asarray(x[0]) for name, x in mcmc.get_samples(group_by_chain=True).items()}
    decided = health.decided_values(snapshots_of(mcmc)[0], values, target)
    rng, deadline = random.Random(0), time.monotonic() + 3
    for _ in range(1000):
        try:
            path, _ = target.evaluate("weight", Supply(lambda _: rng.gauss(), decided))
        except RunTooLong:
            return True
        except Exception:  # the posterior may be far from where the model fails
            continue
        if len(path.addresses) != dimension or time.monotonic() > deadline:
            return len(path.addresses) != dimension
    return False
