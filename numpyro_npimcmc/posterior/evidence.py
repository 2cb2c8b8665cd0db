"""The marginal likelihood, from the replicas of parallel tempering.

The replica at β samples w^β times the stock measure, whose total is Z(β). Z(1) is the evidence.
Bridge sampling, with the optimal bridge, gives the ratio for each pair of neighbours.
A weight of zero stays zero at β = 0, so Z(0) is not one: it is the chance that a draw from the
stock measure has any weight, which fresh draws estimate.
"""

import math
import random
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro import diagnostics
from scipy import optimize, special

from numpyro_npimcmc import alerts
from numpyro_npimcmc._support import data
from numpyro_npimcmc._support.leniency import allowing_nan
from numpyro_npimcmc._support.limits import Overruns
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import make_target
from numpyro_npimcmc.model.handler import Run
from numpyro_npimcmc.model.wrappers import unwrap
from numpyro_npimcmc.moves.ledger import Ledger
from numpyro_npimcmc.moves.plates.summing import summed_sites
from numpyro_npimcmc.posterior.stored import model_of, snapshots_of
from numpyro_npimcmc.runner.archive import Snapshot
from numpyro_npimcmc.target import Supply, Target

MIN_TRANSITIONS = 20  # after warm-up, in each chain
MIN_OVERLAP = 20.0  # effective draws behind the weakest bridge; fewer give a warning
BATCH, MAX_DRAWS = 200, 500_000  # draws from the stock measure: at a time, and in all
MIN_HITS = 50  # how many of those draws should have a weight above zero


def log_evidence(mcmc: Any) -> tuple[float, float]:
    """The log marginal likelihood and its standard error, from a run with ``temperatures``.

    It is the integral of the model's joint density, factors included. The error is the Monte Carlo
    error, which cannot see a mode that the run has missed. More temperatures make it smaller.
    """
    snapshots = snapshots_of(mcmc)
    if mcmc.sampler._arguments["temperatures"] < 2:
        raise ValueError(
            "The evidence comes from replicas between the posterior and the prior, and this run "
            "has none. Run the kernel with `temperatures=8` or more."
        )
    snapshots = [snapshot for snapshot in snapshots if snapshot.ledger]
    ledgers: list[Any] = [snapshot.ledger for snapshot in snapshots]
    if not ledgers or min(ledger.transitions for ledger in ledgers) < MIN_TRANSITIONS:
        raise ValueError(
            f"The evidence needs the replicas' weights in at least {MIN_TRANSITIONS} transitions "
            "after warm-up. Continue the run, with `mcmc.post_warmup_state = mcmc.last_state`."
        )
    # A chain's ladder ends where its own weight is above zero, which depends on what it sums out.
    summed = [summed_sites(snapshot.saved) for snapshot in snapshots]
    draws = {sites: _StockDraws(mcmc, snapshots, sites) for sites in dict.fromkeys(summed)}
    log_ratios, variances, overlaps = np.transpose(list(map(_log_ratio, ledgers)))
    variance = variances.mean() / len(ledgers)
    bases = {sites: each.log_chance_of_weight(variance / 4) for sites, each in draws.items()}
    estimates = log_ratios + [bases[sites][0] for sites in summed]
    if len(ledgers) > 1:
        variance = max(variance, estimates.var(ddof=1) / len(ledgers))
    if overlaps.sum() < MIN_OVERLAP:
        alerts.emit(
            alerts.MixingWarning(
                "Two neighbouring replicas hardly overlap, or mix slowly, so the evidence and its "
                "error are not reliable. Raise `temperatures` and `num_samples`."
            )
        )
    return float(estimates.mean()), math.sqrt(variance + max(each[1] for each in bases.values()))


def _log_ratio(ledger: Ledger) -> tuple[float, float, float]:
    """log Z(1) - log Z(0), its variance, and the effective draws behind the weakest bridge.

    Neighbouring bridges share a replica, so the variance comes from the sum of their influence
    functions.
    """
    table, total, influences, overlap = ledger.replicas, 0.0, 0.0, math.inf
    for i, gap in enumerate(-np.diff(ledger.betas)):
        cold, hot = gap * table[:, i], gap * table[:, i + 1]
        ratio = _bridge(cold, hot)
        shares = [len(table) * special.softmax(logs) for logs in _bridge_terms(cold, hot, ratio)]
        total, influences = total + ratio, influences + shares[0] - shares[1]
        overlap = min(overlap, 1 / max(_variance_of_mean(shares[0] - shares[1]), 1e-9))
    return total, _variance_of_mean(influences), overlap


def _bridge_terms(cold: np.ndarray, hot: np.ndarray, ratio: float) -> tuple[np.ndarray, np.ndarray]:
    """The logs of bridge sampling's two series, whose means are equal at the true log ratio."""
    return special.log_expit(hot - ratio), special.log_expit(ratio - cold)


def _bridge(cold: np.ndarray, hot: np.ndarray) -> float:
    def imbalance(ratio: float) -> float:
        down, up = _bridge_terms(cold, hot, ratio)
        return special.logsumexp(down) - special.logsumexp(up)

    ends = min(cold.min(), hot.min()) - 1, max(cold.max(), hot.max()) + 1
    return optimize.brentq(imbalance, *ends, maxiter=2000)


def _variance_of_mean(series: Any) -> float:
    if np.ptp(series) < 1e-12:
        return 0.0
    effective = abs(diagnostics.effective_sample_size(series[None]))
    return series.var() / min(effective, len(series))


class _StockDraws:
    """Estimates Z(0), the stock measure's probability of a weight above zero."""

    def __init__(self, mcmc: Any, snapshots: list[Snapshot], summed: tuple[str, ...]) -> None:
        options = mcmc.sampler._arguments
        target = make_target(data.bind(*model_of(mcmc)), options["jit"], _ignore, _Proper)
        target.set_limit(snapshots[0].max_dim(options["max_dim"]))
        target.overruns = Overruns(_ignore)
        self._target: Target = target
        if summed and (marginal := target.shortcut.summed):
            marginal.use(summed)
            self._target = marginal
        self._rng = random.Random(snapshots[0].coordinates)
        for snapshot in snapshots:
            self._has_weight(snapshot.x)

    def _has_weight(self, x: Any = ()) -> bool:
        with allowing_nan():
            return math.isfinite(self._target.weight(Supply(lambda _: self._rng.gauss(), x))[1])

    def log_chance_of_weight(self, enough: float) -> tuple[float, float]:
        """log Z(0) and its variance. It draws until the variance is below ``enough``."""
        hits = draws = 0
        while draws < MAX_DRAWS:
            hits, draws = hits + sum(self._has_weight() for _ in range(BATCH)), draws + BATCH
            variance = (draws - hits + 1) / (draws * max(hits, 1))
            if hits >= MIN_HITS and variance < enough:
                break
        if hits < 5:
            raise ModelError(
                f"Only {hits} of {draws} draws from the prior meet the model's hard constraints, "
                "too few to tell how much of the prior they leave. Build the constraints into the "
                "priors' supports."
            )
        return math.log(hits / draws), variance


def _ignore(warning: alerts.SamplerWarning) -> None:
    """The sampling run has already given this warning."""


class _Proper(Run):
    """A run that raises an error at an improper prior."""

    def nested(self, backend: Any) -> Run:
        return _Proper(backend, super().nested(backend).mode)

    def draw(self, msg: Any, scored_later: bool = False) -> Any:
        base, _, mask = unwrap(msg["fn"])
        while isinstance(base, dist.TransformedDistribution):
            base = unwrap(base.base_dist).base
        is_masked = mask is not None and not msg["name"].endswith("_unobserved")
        if isinstance(base, dist.ImproperUniform) or (is_masked and not np.all(mask)):
            raise ModelError(
                f"Site {msg['name']!r} has an improper prior, so the evidence is not defined. "
                "Give it a proper one."
            )
        return super().draw(msg, scored_later)
