"""Finds the site groups that give the terms of a running sum, and what grows with them."""

import math

import numpy as np

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.moves.core import Point
from numpyro_npimcmc.moves.jumps import numbering
from numpyro_npimcmc.moves.jumps.terms import EDGE
from numpyro_npimcmc.moves.settings import Member, Plan, RunningSum
from numpyro_npimcmc.runtime.structure import Structure, Summand
from numpyro_npimcmc.target import Address, Coordinates, Path, SiteGroup

GRID = np.linspace(-EDGE, EDGE, 513)  # the coordinates in a table of heights


class RunningSums:
    def __init__(self) -> None:
        self._found: dict[SiteGroup, RunningSum] = {}
        # For each of those: the members whose rows have always kept their distance from the
        # number of terms, with that distance. And the numbers of terms that were seen.
        self._offsets: dict[SiteGroup, dict[Member, int]] = {}
        self._sizes: dict[SiteGroup, set[int]] = {}

    def examine(self, point: Point, structure: Structure) -> None:
        for site_group, summand in structure.running_sums().items():
            member, term = _member(summand.address), summand.address
            has_rows = len(term.index) <= 1 and numbering.row_of(term, member[1]) >= 0
            is_new = has_rows and site_group not in self._found
            if is_new and (found := _describe(structure, summand, point.x)):
                self._found[site_group] = found
        self.observe(point.path)

    def observe(self, path: Path) -> None:
        for site_group, found in self._found.items():
            rows = numbering.count_rows(path)
            if size := rows.get(found.members[0]):
                now = {member: count - size for member, count in rows.items()}
                known = self._offsets.get(site_group, now)
                self._offsets[site_group] = {
                    m: n for m, n in known.items() if now.get(m, -size) == n
                }
                self._sizes.setdefault(site_group, set()).add(size)

    def conclude(self, plan: Plan) -> Plan:
        running_sums = {}
        for site_group, found in self._found.items():
            own = found.members[0]
            if len(self._sizes.get(site_group, ())) > 1:
                others = [member for member in self._offsets[site_group] if member != own]
                counts = (group for group, members in plan.members.items() if own in members)
                count = next(counts, None)
                found = found._replace(members=(own, *others), counted_by=count, varies=True)
            running_sums[site_group] = tuple(found)
        return plan._replace(running_sums=running_sums)


def _member(term: Address) -> Member:
    return term.site_group[0], 0 if term.index else -1


@np.errstate(all="ignore")
def _describe(structure: Structure, summand: Summand, x: Coordinates) -> RunningSum | None:
    """None if the term is not monotone in its coordinate."""
    values = structure.tabulate(summand, summand.address, x, GRID)
    changes = np.ptp(values, axis=0)
    column, are_shares = np.argmax(changes), np.count_nonzero(changes) > 1
    term = values[:, column]
    if are_shares:  # of a whole, as in a Dirichlet draw
        term = term / np.delete(values, column, axis=1).sum(1)
    are_positive = bool((term * term[0] > 0).all())  # or all negative, which comes to the same
    heights = np.log(np.abs(term)) if are_positive else term
    if not _is_monotone(heights):
        return None
    scales: dict[Address | None, bytes] = {None: b""} if are_positive else {}
    scalars = [a for a in summand.parameters if not a.index and a.site == a.site_group[0]]
    for parameter in sorted(scalars, key=repr) if are_positive and not are_shares else ():
        effect = np.log(np.abs(structure.tabulate(summand, parameter, x, GRID)[:, column]))
        if _is_monotone(effect):
            scales[parameter] = effect.tobytes()
    low, high = np.interp([-1, 1], GRID, heights)
    spread = TUNING.even_spread if are_positive else float(abs(high - low)) / math.sqrt(2)
    terms = heights.tobytes(), are_positive, spread
    return RunningSum(terms, summand.address, (_member(summand.address),), None, False, scales)


def _is_monotone(table: np.ndarray) -> bool:
    rises = np.diff(table)
    return bool(np.isfinite(table).all() and (rises * rises[0] > 0).all())
