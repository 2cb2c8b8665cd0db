"""The checks at the end of a run."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc import alerts
from numpyro_npimcmc.adaptation.alternatives import Alternatives
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.moves.intervals import log_mass
from numpyro_npimcmc.moves.ledger import Ledger
from numpyro_npimcmc.runner import convergence
from numpyro_npimcmc.runner.archive import Snapshot, Values
from numpyro_npimcmc.target import Coordinates, held, site_group_name, zero_extended

# A chain with fewer transitions or draws is taken for a trial run, and is not checked.
MIN_TRANSITIONS, MIN_DRAWS = 300, 30
MAX_SHARE = 0.02  # It warns if a larger share of transitions diverge, or meet a NaN.
# A discrete site can count as stuck only if draws from its prior would have moved it this often.
MIN_MOVES = 20.0
# Other values of a discrete site are negligible below this share of the posterior, or if even
# independent draws would have shown them fewer than this many times.
NEGLIGIBLE_SHARE, NEGLIGIBLE_VISITS = 0.001, 3.0
# The search for other values may take this many microseconds, estimated from the model's size, plus
# this share of the run's evaluations.
SEARCH_TIME, SEARCH_SHARE = 2e6, 0.25

DIMENSION, LOG_WEIGHT = "the dimension", "the log weight"


class Findings(NamedTuple):
    """What the checks found out about one chain."""

    ledger: Ledger
    series: dict[str, np.ndarray]  # of the dimension and the log weight
    # The sites that never moved, and the posterior's share that their other values seem to hold.
    # It is 1 for a continuous site, and None if the search could not tell.
    stuck: dict[str, float | None]


def examine(draws: Sequence[Snapshot], values: Values, target: ReplayTarget) -> Findings | None:
    """Checks one chain. Returns None for a trial run.

    :param values: the padded sites of these draws.
    """
    ledger, last = draws[-1].ledger, draws[-1].x
    if ledger is None or ledger.transitions < MIN_TRANSITIONS or len(draws) < MIN_DRAWS:
        return None
    few = convergence.thinned(draws)
    series = {
        DIMENSION: np.array([len(draw.addresses) for draw in few], float),
        LOG_WEIGHT: np.array([draw.log_weight for draw in few]),
    }
    latents = {address.site: address.discrete for address in last if address.site in values}
    first = draws[0].x
    moved = {a.site for a, x in last.items() if not a.discrete and first.get(a) != x}
    # A group of discrete sites counts as stuck only if none of them moved, since the data may well
    # decide a single one.
    site_groups = {
        site_group_name(site)
        for site, discrete in latents.items()
        if discrete and not _is_constant(values[site])
    }
    stuck: dict[str, float | None] = {
        site: 1.0 for site, discrete in latents.items() if not (discrete or site in moved)
    }
    constant = {
        s for s, discrete in latents.items() if discrete and site_group_name(s) not in site_groups
    }
    if constant:
        constant &= _free_sites(last, target.intervals(last), ledger.transitions)
        stuck |= _undecided(target, last, constant, ledger)
    return Findings(ledger, series, stuck)


def decided_values(last: Snapshot, values: Values, target: ReplayTarget) -> Coordinates:
    """Held coordinates for the discrete sites that never moved because the data decide them.

    :param values: the padded sites of a chain's draws.
    """
    x, ledger = last.x, last.ledger
    if ledger is None or ledger.transitions < MIN_TRANSITIONS:
        return {}
    if target.weight(zero_extended(x))[0].addresses != tuple(x):  # the model has changed
        return {}
    discrete = [address for address in x if address.discrete]
    sites = {a.site for a in discrete if a.site in values and _is_constant(values[a.site])}
    sites -= _undecided(target, x, sites, ledger).keys()
    pairs = zip(discrete, target.integers(x), strict=True)
    return {address: held(value) for address, value in pairs if address.site in sites}


def _undecided(
    target: ReplayTarget, x: Coordinates, sites: set[str], ledger: Ledger
) -> dict[str, float | None]:
    """Those of these discrete sites that the data do not clearly decide."""
    addresses = [address for address in x if address.site in sites]
    if not addresses:
        return {}
    cost = target.weight(x)[0].cost + 30 + len(x)  # in microseconds, with Python's overhead
    evaluations = sum(sums[2] for sums in ledger.uses.values())
    search = Alternatives(target, x, addresses, SEARCH_TIME / cost + SEARCH_SHARE * evaluations)
    negligible = max(NEGLIGIBLE_SHARE, NEGLIGIBLE_VISITS / ledger.transitions)
    undecided: dict[str, float | None] = {}
    for site_group in dict.fromkeys(address.site_group for address in addresses):
        group = [address for address in addresses if address.site_group == site_group]
        share = search.share(group, negligible)
        if share is None or share >= negligible / (1 + negligible):
            undecided |= {address.site: share for address in group}
    return undecided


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
    sure = [{s: share for s, share in chain.stuck.items() if share} for chain in chains]
    if any(sure):
        most = max(share for chain in sure for share in chain.values())
        held = "nearly all" if most > 0.99 else f"very roughly {100 * most:.2g}%"
        yield alerts.StuckSiteWarning(
            f"{_never_moved(sure)}, although other values hold {held} of the posterior. So the "
            "chain is stuck. Try `temperatures=4`, and see whether several chains (`num_chains`) "
            "agree."
        )
    elif any(chain.stuck for chain in chains):
        yield alerts.StuckSiteWarning(
            f"{_never_moved([chain.stuck for chain in chains])}. A search found no other value "
            "that fits, but could not rule one out. So either the data decide it, or the chain is "
            "stuck. Try `temperatures=4`, and see whether several chains (`num_chains`) agree."
        )


def _never_moved(chains: Sequence[Mapping[str, Any]]) -> str:
    sites = list(dict.fromkeys(site for chain in chains for site in chain))
    names = ", ".join(map(repr, sites[:5])) + f" and {len(sites) - 5} more" * (len(sites) > 5)
    numbers = ", ".join(str(i) for i, chain in enumerate(chains) if chain)
    return f"Site {names} never moved{f' in chain {numbers}' * (len(chains) > 1)}"


def _mixing(chains: Sequence[Findings], values: Values) -> Iterator[alerts.HealthWarning]:
    """Names the worst site, or else the dimension or the log weight."""
    sites = convergence.score_sites(values)
    worst = max(sites, key=lambda score: score.severity, default=None)
    scores = [worst._replace(name=f"site {worst.name!r}")] if worst else []
    for name in chains[0].series:
        scores.append(convergence.score_series(name, np.array([c.series[name] for c in chains])))
    if bad := next((score for score in scores if score.severity > 1), None):
        if bad.r_hat > convergence.MAX_R_HAT:
            sign = f"an R-hat of {bad.r_hat:.2f}"
        else:
            sign = f"about {max(bad.effective, 1):.0f} effective draws"
        yield alerts.MixingWarning(
            f"The run has not mixed: {bad.name} has {sign}. Raise `num_warmup` and `num_samples`. "
            "If the posterior may have separate modes, try `temperatures=4`."
        )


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
