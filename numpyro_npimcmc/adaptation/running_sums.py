"""Finds the site groups that give the terms of a running sum, and what grows with them."""

import math

import numpy as np

from numpyro_npimcmc.moves.core import Point
from numpyro_npimcmc.moves.jumps import numbering
from numpyro_npimcmc.moves.jumps.terms import EDGE
from numpyro_npimcmc.moves.settings import Member, Plan, RunningSum
from numpyro_npimcmc.runtime.structure import Structure
from numpyro_npimcmc.target import Address, Path, SiteGroup, address

KNOTS = 513  # in the table of a term's heights
EVEN_SPREAD = 1.7  # of the log ratio of two parts, at which a division is about uniform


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
            is_new = site_group not in self._found and numbering.row_of(term, member[1]) >= 0
            if is_new and len(term.index) <= 1:
                values = structure.tabulate(summand, point.x, np.linspace(-EDGE, EDGE, KNOTS))
                if terms := _as_terms(values):
                    self._found[site_group] = RunningSum(terms, term, (member,), None, False)
        self.observe(point.path)

    def observe(self, path: Path) -> None:
        for site_group, found in self._found.items():
            rows = numbering.count_rows(path)
            if size := rows.get(found.members[0]):
                now = {member: count - size for member, count in rows.items()}
                known = self._offsets.get(site_group, now)
                self._offsets[site_group] = {m: n for m, n in known.items() if now.get(m, n) == n}
                self._sizes.setdefault(site_group, set()).add(size)

    def conclude(self, plan: Plan) -> Plan:
        running_sums = {}
        for site_group, found in self._found.items():
            own = found.members[0]
            if len(self._sizes.get(site_group, ())) > 1:
                others = [member for member in self._offsets[site_group] if member != own]
                counts = (group for group, members in plan.members.items() if own in members)
                count = next((address(name, (), True) for name, _ in counts), None)
                found = found._replace(members=(own, *others), counted_by=count, varies=True)
            running_sums[site_group] = tuple(found)
        return plan._replace(running_sums=running_sums)


def _member(term: Address) -> Member:
    return term.site_group[0], 0 if term.index else -1


@np.errstate(all="ignore")
def _as_terms(values: np.ndarray) -> tuple[bytes, bool, float] | None:
    """The arguments of ``Terms``, or None if the term is not monotone in its coordinate.

    :param values: all the terms, as the coordinate of one of them goes along the table.
    """
    changes = np.ptp(values, axis=0)
    term = values[:, np.argmax(changes)]
    if np.count_nonzero(changes) > 1:  # they are shares of a whole, as in a Dirichlet draw
        term = term / np.delete(values, np.argmax(changes), axis=1).sum(1)
    are_positive = bool((term > 0).all())
    heights = np.log(term) if are_positive else term
    rises = np.diff(heights)
    if not (np.isfinite(heights).all() and (rises * rises[0] > 0).all()):
        return None
    low, high = np.interp([-1, 1], np.linspace(-EDGE, EDGE, KNOTS), heights)
    spread = EVEN_SPREAD if are_positive else abs(high - low) / math.sqrt(2)
    return heights.tobytes(), are_positive, float(spread)
