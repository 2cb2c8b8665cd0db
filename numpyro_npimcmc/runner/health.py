"""The checks at the end of a run. To cost little, they look at a few thousand draws at most."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpyro import diagnostics

from numpyro_npimcmc import alerts
from numpyro_npimcmc.moves.cells import log_mass
from numpyro_npimcmc.moves.ledger import Ledger
from numpyro_npimcmc.runner.archive import Snapshot, Values
from numpyro_npimcmc.target import Coordinates, site_family

MIN_TRANSITIONS, MIN_DRAWS = 300, 30  # in each chain; any fewer make a trial run
MAX_DRAWS, MAX_SERIES = 2000, 20  # that it looks at
MIN_EFFECTIVE, MAX_R_HAT = 50.0, 1.1
MAX_SHARE = 0.02  # of transitions that diverge, or that meet a NaN
MIN_MOVES = 20.0  # that draws from its prior would have given a discrete site

DIMENSION, LOG_WEIGHT = "the dimension", "the log weight"


class Findings(NamedTuple):
    """Of one chain."""

    ledger: Ledger
    series: dict[str, np.ndarray]  # of the dimension and the log weight
    latents: dict[str, bool]  # the last draw's sites, and whether each is discrete
    stuck: list[str]


def examine(
    draws: Sequence[Snapshot], values: Values, cells: Callable[[Coordinates], list[float]]
) -> Findings | None:
    """None for a trial run.

    :param values: the padded sites of these draws.
    """
    ledger, last = draws[-1].ledger, draws[-1].x
    if ledger is None or ledger.transitions < MIN_TRANSITIONS or len(draws) < MIN_DRAWS:
        return None
    series = {
        DIMENSION: np.array([len(draw.addresses) for draw in _few(draws)], float),
        LOG_WEIGHT: np.array([draw.log_weight for draw in _few(draws)]),
    }
    latents = {address.site: address.discrete for address in last if address.site in values}
    first = draws[0].x
    moved = {a.site for a, x in last.items() if not a.discrete and first.get(a) != x}
    # The data may well decide one of many coins or labels.
    families = {
        site_family(site)
        for site, discrete in latents.items()
        if discrete and not _is_constant(values[site])
    }
    stuck = [
        site
        for site, discrete in latents.items()
        if (site_family(site) not in families if discrete else site not in moved)
    ]
    if any(latents[site] for site in stuck):
        free = _free_sites(last, cells(last), ledger.transitions)
        stuck = [site for site in stuck if site in free or not latents[site]]
    return Findings(ledger, series, latents, stuck)


def _is_constant(values: np.ndarray) -> bool:
    return all(
        np.array_equal(part, np.broadcast_to(values[0], part.shape), equal_nan=True)
        for part in (values[-1], values)
    )


def _free_sites(x: Coordinates, edges: list[float], transitions: int) -> set[str]:
    """The discrete sites whose priors have mass beyond their present values."""
    discrete = [address for address in x if address.discrete]
    return {
        address.site
        for address, low, high in zip(discrete, edges[1::4], edges[2::4], strict=False)
        if -math.expm1(log_mass(low, high)) * transitions > MIN_MOVES
    }


def report(chains: Sequence[Findings | None], values: Values) -> None:
    """Warns at most once for each sort of trouble.

    :param values: the padded sites, by chain and draw.
    """
    findings = [chain for chain in chains if chain is not None]
    if findings and len(findings) == len(chains):
        ledgers = [chain.ledger for chain in findings]
        for warning in (*_stuck(findings), *_mixing(findings, values), *_incidents(ledgers)):
            alerts.emit(warning)


def _stuck(chains: Sequence[Findings]) -> Iterator[alerts.HealthWarning]:
    sites = list(dict.fromkeys(site for chain in chains for site in chain.stuck))
    if sites:
        names = ", ".join(map(repr, sites[:5])) + f" and {len(sites) - 5} more" * (len(sites) > 5)
        numbers = ", ".join(str(i) for i, chain in enumerate(chains) if chain.stuck)
        yield alerts.StuckSiteWarning(
            f"Site {names} never moved{f' in chain {numbers}' * (len(chains) > 1)}, although the "
            "prior allows it. Either the data decide it, or the chain is stuck. Try "
            "`temperatures=4`, and see whether several chains (`num_chains`) agree."
        )


def _mixing(chains: Sequence[Findings], values: Values) -> Iterator[alerts.HealthWarning]:
    latents = {site: kind for site, kind in chains[0].latents.items() if site in values}
    sizes = Counter(map(site_family, latents))  # labels and coins come in families, unlike counts
    counts = [
        site
        for site, discrete in latents.items()
        if discrete and values[site].ndim == 2 and sizes[site_family(site)] == 1
    ]
    series = {f"site {site!r}": _few(values[site].T).T for site in counts[:MAX_SERIES]}
    series |= {name: np.array([c.series[name] for c in chains]) for name in chains[0].series}
    scores = _scores(series)
    least = min(MIN_EFFECTIVE, series[DIMENSION].size / 10)
    bad = [name for name, (n, r_hat) in scores.items() if n < least or r_hat > MAX_R_HAT]
    if not bad:
        return
    (effective, r_hat), culprit = scores[bad[0]], ""
    if bad[0] in (DIMENSION, LOG_WEIGHT) and (site := _slowest(values, latents)):
        culprit = f" The slowest site is {site!r}."
    yield alerts.MixingWarning(
        f"The run has not mixed: {bad[0]} has about {max(effective, 1):.0f} effective draws, and "
        f"an R-hat of {r_hat:.2f}.{culprit} Raise `num_warmup` and `num_samples`. If the posterior "
        "may have separate modes, try `temperatures=4`."
    )


@np.errstate(all="ignore")
def _scores(series: Mapping[Any, Any]) -> dict[Any, tuple[float, float]]:
    """The effective draws and the R-hat of those that are complete, and that vary."""
    tables = {name: np.asarray(x, float) for name, x in series.items()}
    return {
        name: (abs(diagnostics.effective_sample_size(x)), diagnostics.split_gelman_rubin(x))
        for name, x in tables.items()
        if np.ptp(x) > 1e-6
    }


def _slowest(values: Values, sites: Mapping[str, bool]) -> str | None:
    series = {}
    for site in list(sites)[: 5 * MAX_SERIES]:
        table = np.real(_few(values[site].swapaxes(0, 1)))
        for i, column in enumerate(table.reshape(*table.shape[:2], -1).T[:3]):
            series[site, i] = column
    scores = _scores(series)
    return min(scores, key=scores.__getitem__)[0] if scores else None


def _incidents(ledgers: Sequence[Ledger]) -> Iterator[alerts.HealthWarning]:
    total = sum(ledger.transitions for ledger in ledgers)

    def frequent(by_chain: Iterable[Counter[str]]) -> Iterator[tuple[str, str]]:
        """How often it happened, and where most, if it happened often."""
        counts = sum(by_chain, Counter[str]())
        if counts.total() > MAX_SHARE * total:
            yield f"{counts.total()} of {total} transitions", counts.most_common(1)[0][0]

    for share, site in frequent(ledger.divergences for ledger in ledgers):
        yield alerts.DivergenceWarning(
            f"{share} diverged, most often at site {site!r}, so the draws may miss a narrow part "
            "of the posterior. Try `target_accept_prob=0.95`, a smaller `step_size` if you gave "
            "one, or a non-centred form of that site."
        )
    if caps := [ledger.cap for ledger in ledgers if ledger.cap]:
        yield alerts.TrajectoryCapWarning(
            f"Trajectories are at their cap of {caps[0][0]} steps, so the chain is slow, and may "
            f"not cross the posterior. Site {caps[0][1]!r} keeps the steps short. Try a larger "
            "`max_tree_depth`, `dense_mass=True`, or another form of that site."
        )
    for share, site in frequent(ledger.nans for ledger in ledgers):
        yield alerts.NaNWarning(
            f"The log weight was NaN at site {site!r} in {share}, and those proposals were "
            "rejected. That cuts the posterior off, unless it is overflow far out in the prior's "
            "tails. The usual cure is `numpyro.enable_x64()`; a covariance may also need jitter on "
            "its diagonal."
        )


def _few(draws: Any) -> Any:
    return draws[:: math.ceil(len(draws) / MAX_DRAWS)]
