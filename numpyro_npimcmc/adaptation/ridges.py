"""Fits a histogram to a count, and finds the coordinates that vary with it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.probing import State
from numpyro_npimcmc.adaptation.statistics import coarse
from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.moves.jumps.kinds.leap import position
from numpyro_npimcmc.moves.settings import Ridge
from numpyro_npimcmc.target import Address, SiteGroup


def fit_ridges(
    context: Context, states: Sequence[State], counts: Iterable[Address]
) -> dict[SiteGroup, Any]:
    """Entries of ``Plan.ridges``, for those of the counts that have moved far enough."""
    ridges = {}
    for count in counts:
        seen = [state for state in states if count in state.values]
        values = np.array([state.values[count] for state in seen])
        if len(seen) >= TUNING.min_ridge_states and np.ptp(values) >= TUNING.min_leap_range:
            ridges[count.site_group] = tuple(_ridge(context, seen, values))
    return ridges


def _ridge(context: Context, states: Sequence[State], values: np.ndarray) -> Ridge:
    excess, scale = (values - values.min()).astype(int), coarse(values.std())
    width = int(excess.max() // TUNING.max_bins + 1)
    counts = np.bincount(excess // width)
    if width > 1:  # a large count often has a long tail
        counts = np.pad(counts, (0, len(counts)))
    chances = (1 - TUNING.histogram_floor) * counts / counts.sum() + TUNING.histogram_floor / len(
        counts
    )
    slopes = _slopes(context, states, np.array([position(each, scale) for each in excess]))
    return Ridge(float(values.min()), width, chances.tolist(), scale, slopes)


def _slopes(context: Context, states: Sequence[State], along: np.ndarray) -> dict[Address, float]:
    """The coordinates of a site group share one slope, since each alone may show too little."""
    shared = set(states[0].x).intersection(*(state.x for state in states))
    site_groups, slopes = defaultdict[SiteGroup, list[Address]](list), dict[Address, float]()
    for address in states[-1].x:
        if address in shared and not address.discrete:
            site_groups[context.site_group(address)].append(address)
    for addresses in site_groups.values():
        means = np.mean([[state.x[a] for a in addresses] for state in states], axis=1)
        (variance, covariance), (_, own_variance) = np.cov(along, means)
        if covariance**2 > TUNING.min_correlation**2 * variance * own_variance:
            slopes |= dict.fromkeys(addresses, coarse(covariance / variance))
    return slopes
