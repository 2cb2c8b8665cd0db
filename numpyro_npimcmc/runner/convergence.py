"""Finds the sites on which chains, or the halves of a chain, disagree or mix slowly.

A *table* holds series by chain, draw and element, with NaN where an element is absent.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpyro import diagnostics
from scipy.special import chdtri

from numpyro_npimcmc.target import site_group_name

MIN_EFFECTIVE, MAX_R_HAT = 50.0, 1.1  # for a single series
CHANCE = 0.01  # the level at which the limit of R-hat is adjusted for the number of series
TAIL = 0.05  # the share of draws that is clipped at each end
SUSPECT = 0.25  # the severity above which an element may be taking part in a swap of rows

# Draws are thinned to about MAX_NUMBERS in all, but each chain keeps between these two counts.
MAX_NUMBERS, FEWEST_DRAWS, MOST_DRAWS = 1_000_000, 200, 2000
ELEMENTS_AT_ONCE = 1000


class Score(NamedTuple):
    """The diagnostics of a site's worst series, or of a quantity such as the dimension."""

    name: str
    effective: float
    r_hat: float
    severity: float  # 1 at the limit of effective draws or of R-hat, and more beyond it


def thinned(draws: Any, most: int = MOST_DRAWS) -> Any:
    return draws[:: math.ceil(len(draws) / most)]


def score_series(name: str, series: np.ndarray) -> Score:
    """:param series: by chain and draw."""
    return Score(name, *_scores(series[..., None], 1, is_robust=False)[:, 0])


def score_sites(values: Mapping[str, np.ndarray]) -> Iterator[Score]:
    """A score for each site that is usually present. Numbered sites share one, as an array does.

    :param values: the padded sites, by chain and draw.
    """
    groups = defaultdict[str, list[str]](list)
    for site, array in values.items():
        if array.size:
            groups[site_group_name(site)].append(site)
    usual = [sites for sites in groups.values() if any(_is_usual(values[s]) for s in sites)]
    for sites in usual:
        per_draw = sum(values[site][:, 0].size for site in sites)
        draws = np.clip(MAX_NUMBERS // (len(usual) * per_draw), FEWEST_DRAWS, MOST_DRAWS)
        parts = [_table(values[site], draws) for site in sites]
        owners = np.repeat(sites, [part.shape[2] for part in parts]).tolist()
        yield _score_group(np.concatenate(parts, 2), owners, len(usual))


def _is_usual(array: Any) -> bool:
    """Padding follows the values, so the first element is present whenever any is."""
    first = array[:, :, *[0] * (array.ndim - 2)]
    return bool(np.isnan(thinned(first.T)).mean() <= 0.5)


def _table(array: np.ndarray, draws: int) -> np.ndarray:
    array = thinned(array.swapaxes(0, 1), draws).swapaxes(0, 1)
    table = array.reshape(*array.shape[:2], -1)
    if table.dtype.kind == "c":
        return np.concatenate([table.real, np.where(np.isnan(table), np.nan, table.imag)], 2)
    return table if table.dtype.kind == "f" else table.astype(float)


def _score_group(table: np.ndarray, owners: Sequence[str], num_groups: int) -> Score:
    """If elements disagree, but agree once their order is set aside, the latter score counts."""
    absent = np.isnan(table)
    is_rare = absent.mean((0, 1)) > 0.5
    is_whole = bool(np.all(absent | (table == np.round(table))))
    if is_whole and table.shape[2] == 1:  # a count, of which even the rare values matter
        return score_series(owners[0], table[..., 0])

    num_series = num_groups * int(np.sum(~is_rare))
    scores = _scores(table, num_series)
    worst = int(np.argmax(scores[2]))
    best = scores[:, worst]
    # Only suspects are sorted together, since many sound elements would drown one that is not.
    suspects = (scores[2] > SUSPECT) | is_rare
    if best[2] > 1 and suspects.sum() > 1:
        rows = np.sort(table[..., suspects], 2)
        # Many slow elements have order statistics that seem to mix, unlike their sum of ranks.
        ranks = _ranks(rows.reshape(len(rows), -1, 1)).reshape(rows.shape)
        total = np.nansum(ranks, 2, keepdims=True)
        views = [np.hstack([_scores(rows, num_series), _scores(total, num_groups)])]
        if is_whole:  # labels of rows: whatever they are called, the same items must share one
            together = np.where(absent, np.nan, table == table[..., worst, None])
            views.append(_scores(together, num_series))
        worsts = [view[:, np.argmax(view[2])] for view in views]
        best = min(best, *worsts, key=lambda score: score[2])
    return Score(owners[worst], *best)


@np.errstate(all="ignore")
def _scores(table: np.ndarray, num_series: int, is_robust: bool = True) -> np.ndarray:
    """The effective draws, R-hat and severity of each element. A rare or constant one passes."""
    chains, draws, elements = table.shape
    usual = np.flatnonzero(np.isnan(table).mean((0, 1)) <= 0.5)
    effective, r_hat = np.full(elements, np.inf), np.ones(elements)
    for start in range(0, len(usual), ELEMENTS_AT_ONCE):
        which = usual[start : start + ELEMENTS_AT_ONCE]
        x = _clipped(table[..., which]) if is_robust else table[..., which]
        low, high = np.nanmin(x, (0, 1)), np.nanmax(x, (0, 1))
        varies = high - low > np.finfo(x.dtype).eps * 16 * np.maximum(-low, high)  # beyond rounding
        if varies.any():
            x, which = x[..., varies].astype(float), which[varies]
            effective[which], r_hat[which] = (_robust if is_robust else _plain)(x)
    least, excess = _limits(chains, draws, num_series)
    return np.array([effective, r_hat, np.fmax(least / effective, (r_hat**2 - 1) / excess)])


def _plain(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x = _centred(x)
    return np.abs(diagnostics.effective_sample_size(x)), diagnostics.split_gelman_rubin(x)


def _robust(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat is the worst of those of the values, their ranks and their distances from the mean.

    It alone judges differences between chains. The usual estimate of effective draws counts them
    too, and by chance then falls to a tenth of the truth in one of a thousand sound series.
    """
    ranks, distances = _centred(_ranks(x)), _centred(np.abs(x - np.nanmean(x, (0, 1))))
    effective = diagnostics.effective_sample_size(ranks - ranks.mean(1, keepdims=True))
    r_hats = [diagnostics.split_gelman_rubin(each) for each in (_centred(x), ranks, distances)]
    return np.abs(effective), np.fmax.reduce(r_hats)


def _ranks(x: np.ndarray) -> np.ndarray:
    """Among all draws of an element. Equal values share the mean of their ranks.

    Importing `scipy.stats.rankdata` would take longer than all the checks together.
    """
    columns = np.ascontiguousarray(x.reshape(-1, x.shape[2]).T)
    ranks = np.empty_like(columns)
    for column, row in zip(columns, ranks, strict=True):
        _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
        row[:] = (np.cumsum(counts) - counts / 2)[which]
    return np.where(np.isnan(x), np.nan, ranks.T.reshape(x.shape))


def _limits(chains: int, draws: int, num_series: int) -> tuple[float, float]:
    """The fewest effective draws, and the most by which the square of R-hat may exceed 1.

    The worst of many series looks bad by chance, so both limits widen with their number. In chains
    that agree, that excess is a multiple of a chi-squared variable.
    """
    least = min(MIN_EFFECTIVE, chains * draws / 10) / (1 + math.log10(max(num_series, 1)))
    freedom = 2 * chains - 1
    multiple = max((MAX_R_HAT**2 - 1) / chdtri(freedom, CHANCE), 4 / (draws * freedom))
    return least, multiple * chdtri(freedom, CHANCE / max(num_series, 1))


def _clipped(x: np.ndarray) -> np.ndarray:
    """Cuts off heavy tails, which would rule the variances, but never a whole chain's bulk."""
    low, high = _quantiles(x.reshape(-1, x.shape[2]), TAIL, 1 - TAIL)
    (medians,) = _quantiles(x.swapaxes(0, 1), 0.5)
    return np.clip(x, np.fmin(low, np.fmin.reduce(medians)), np.fmax(high, np.fmax.reduce(medians)))


def _quantiles(x: np.ndarray, *shares: float) -> list[np.ndarray]:
    """Along the first axis, without NaN. `np.nanquantile` would loop in Python."""
    ordered, last = np.sort(x, 0), np.sum(~np.isnan(x), 0, keepdims=True) - 1
    return [np.take_along_axis(ordered, np.rint(s * last).astype(int), 0)[0] for s in shares]


def _centred(x: np.ndarray) -> np.ndarray:
    """Zero where an element is absent, so that only its values where present are judged."""
    return np.nan_to_num(x - np.nanmean(x, (0, 1)))
