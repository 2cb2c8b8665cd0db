"""The summary as text."""

import fnmatch
from typing import Any

import numpy as np

from numpyro_npimcmc.posterior.summary import Shapes, Summary, summary
from numpyro_npimcmc.target import site_group_name

MAX_PATHS, MAX_SITES_IN_PATH = 8, 6  # how many are printed
MOSTLY_PRESENT = 0.5  # a rarer element has a small n_eff however well it mixes


def print_summary(mcmc: Any, prob: float = 0.9, min_present: float = 0.01) -> None:
    """Prints :func:`summary`.

    :param prob: the mass of the intervals.
    :param min_present: rows that are present in a smaller share of the draws are only counted.
    """
    result = summary(mcmc, prob)
    rows = [
        (
            name + (str(list(index)).replace(" ", "") if index else ""),
            [x[index] for x in columns.values()],
        )
        for name, columns in [*result.sites.items(), ("(dimension)", result.dimension)]
        for index in np.ndindex(np.shape(columns["present"]))
    ]
    shown = [(name, row) for name, row in rows if row[0] > 0 and row[0] >= min_present]
    width = max(len(name) for name, _ in shown)
    lines = ["", " " * width + "".join(f"{name:>10}" for name in result.dimension)]
    lines += [f"{name:>{width}}" + "".join(map(_cell, row)) for name, row in shown]
    if len(shown) < len(rows):
        lines.append(
            f"{len(rows) - len(shown)} more are present in under {min_present:.0%} of the draws."
        )
    for name, shares in result.counts.items():
        if np.all(result.sites[name]["present"] >= min_present):
            lines += [
                "",
                f"Posterior of {name}",
                *(f"{p:8.3f}  {value}" for value, p in shares.items()),
            ]
    if len(result.paths) > 1:
        lines += ["", f"Most probable of {len(result.paths)} paths"]
        lines += [
            f"{p:8.3f}  {_describe(path)}" for path, p in list(result.paths.items())[:MAX_PATHS]
        ]
    lines += _moves(result) + _moves_by_site(result, min_present)
    if total := sum(result.seconds.values()):
        phases = (f"{phase} {seconds / total:.0%}" for phase, seconds in result.seconds.items())
        lines += ["", f"Time in the chains: {total:.1f} s ({', '.join(phases)})"]
    lines += ["", f"Number of divergences: {np.sum(mcmc.get_extra_fields()['diverging'])}"]
    print(*lines, *(f"Warning: {message}" for message in result.warnings), sep="\n")


def _moves(result: Summary) -> list[str]:
    rows = [
        f"{kind:>24}{it['tried']:12,}{it['accepted'] / it['tried']:10.1%}{it['share']:13.1%}"
        for kind, it in result.moves.items()
    ]
    return rows and ["", f"{'move':>24}{'tried':>12}{'accepted':>10}{'evaluations':>13}", *rows]


def _moves_by_site(result: Summary, min_present: float) -> list[str]:
    rows = []
    for group, moves in result.moves_by_site.items():
        n_eff = [
            size
            for name, columns in result.sites.items()
            if site_group_name(name) == group or fnmatch.fnmatchcase(site_group_name(name), group)
            for size in columns["n_eff"][columns["present"] >= max(min_present, MOSTLY_PRESENT)]
        ]
        least = min((size for size in n_eff if not np.isnan(size)), default=np.nan)
        rates = [f"{kind} {it['accepted'] / it['tried']:.0%}" for kind, it in moves.items()]
        shown = "-" if np.isnan(least) else f"{least:.0f}"
        rows.append(f"{group:>24}{shown:>12}  {', '.join(rates)}")
    return rows and ["", f"{'site':>24}{'least n_eff':>12}  moves, and how often accepted", *rows]


def _cell(value: float) -> str:
    if np.isnan(value):
        return f"{'-':>10}"
    return f"{value:10.2f}" if value == 0 or 0.1 <= abs(value) < 1e6 else f"{value:10.2g}"


def _describe(path: Shapes) -> str:
    names = [name + (str(list(shape)) if shape else "") for name, shape in path]
    if len(names) > MAX_SITES_IN_PATH:
        names[MAX_SITES_IN_PATH - 2 : -1] = ["..."]
    return ", ".join(names) or "(none of the varying sites)"
