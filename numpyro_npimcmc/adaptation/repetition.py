"""Finds the loops and recursions in which each turn or node draws whether to go on."""

import math
from collections import Counter, defaultdict
from collections.abc import Container

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.target import Address, Path


class Repetition:
    def __init__(self, plan: Plan) -> None:
        # These are keyed by source lines, as `Origin` hashes them.
        self._periods = dict(plan.loops)
        self._arities = {line: arity for line, (arity, _) in plan.recursions.items()}
        self._inside = {line for _, lines in plan.recursions.values() for line in lines}
        self._evidence = Counter([*self._periods, *self._arities])

    def observe(self, changed: Address, before: Path, after: Path) -> None:
        """Notes whether a change of one coordinate changed how often its own line is visited."""
        line = before.origins[before.addresses.index(changed)].line
        few, many = sorted((_levels(path, line) for path in (before, after)), key=len)
        peers = {len(_levels(path, line, [changed.discrete])) for path in (before, after)}
        if len(few) == len(many) or len(peers) == 1:  # a count may share a line with its array
            return
        self._evidence[line] += 1
        if min(many) == max(many):
            self._periods[line] = math.gcd(self._periods.get(line, 0), len(many) - len(few))
            return
        children = defaultdict[int, int](int)  # of the latest node at each level
        for level in many[1:]:
            children[level - 1], children[level] = children[level - 1] + 1, 0
            self._arities[line] = max(self._arities.get(line, 0), children[level - 1])
        self._inside |= {o.line for o in (*before.origins, *after.origins) if o.level > min(many)}

    def conclude(self, plan: Plan) -> Plan:
        lines = [line for line, _ in self._evidence.most_common(TUNING.max_loops)]
        recursions = {
            line: (self._arities[line], tuple(sorted(self._inside)))
            for line in lines
            if line in self._arities
        }
        loops = {line: self._periods[line] for line in lines if line not in recursions}
        return plan._replace(loops=loops, recursions=recursions)


def _levels(path: Path, line: int, discrete: Container[bool] = (False, True)) -> list[int]:
    """The depth of recursion of each visit to a line."""
    return [
        origin.level
        for address, origin in zip(path.addresses, path.origins, strict=True)
        if origin.line == line and address.discrete in discrete and not any(address.index)
    ]
