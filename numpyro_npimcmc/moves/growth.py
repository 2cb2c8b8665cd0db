"""Learns in warm-up which rows grow with a count, and what such rows look like."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

from numpyro_npimcmc.moves import rows
from numpyro_npimcmc.moves.births import fit_components
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.leaps import Leaps
from numpyro_npimcmc.target import Address, Family

Members = Mapping[Family, tuple[rows.Member, ...]]

POOL = 600
# A good newborn looks like the rows that can also die, more than like a typical row.
TYPICAL_KERNELS, TRANSIENT_KERNELS = 30, 90


class Growth:
    def __init__(self, context: Context, members: Members) -> None:
        self._context, self._members = context, members
        self._found = {family: dict(each) for family, each in members.items()}
        self._typical: dict[Family, deque[Any]] = defaultdict(lambda: deque(maxlen=POOL))
        self._transient: dict[Family, deque[Any]] = defaultdict(lambda: deque(maxlen=POOL))
        self._moved: dict[Address, tuple[int, int]] = {}  # when it last changed rows, and the axis

    def observe_leap(self, leaps: Leaps) -> None:
        """Takes in a step that changed the path, or a splice that is about to land."""
        count, ends = leaps.slot.address, [leaps.start, leaps.route]
        grows = leaps.slot.x > leaps.slot.origin
        small, large = ends if grows else ends[::-1]
        if leaps.gap is not None:
            x = {slot.address: slot.x if grows else slot.origin for slot in large.coordinates}
            row = rows.component(x, self._members[count.family], leaps.gap.rows)
            self._transient[count.family].append(row)
            axes, now = dict(self._members[count.family]), self._context.iteration
            for old in leaps.gap.olds:
                if old.heir is not None:
                    self._moved[old.address] = now, axes[old.address.family[0]]
            return
        alone_in_family = count.site == count.family[0] and not count.index
        larger = len(small.coordinates) < len(large.coordinates) and math.isfinite(leaps.log_weight)
        if alone_in_family and larger and (new := rows.growing(small.path, large.path)):
            self._found[count.family] = new | self._found.get(count.family, {})

    def observe_state(self, point: Point) -> None:
        for family, members in self._members.items():
            if min(sizes := rows.count_each(point.path, members)):
                depth = 1 + self._context.rng.randrange(min(sizes))
                where = {name: n - depth for (name, _), n in zip(members, sizes, strict=True)}
                self._typical[family].append(rows.component(point.x, members, where))

    def conclude(self) -> tuple[Members, dict[Family, Any]]:
        """The members of each count, and the fit to their rows."""

        def thin(pool: deque[Any], size: int) -> list[Any]:
            recent = list(pool)[-(self._context.iteration // 2 + 1) :]
            return recent[:: len(recent) // size + 1]

        self._context.shuffled.clear()
        for address, (iteration, axis) in self._moved.items():
            if 2 * iteration > self._context.iteration:
                self._context.shuffled[address] = rows.in_row(address, axis, 0)
        self._members = {family: tuple(found.items()) for family, found in self._found.items()}
        samples = {
            family: thin(self._typical[family], TYPICAL_KERNELS)
            + thin(self._transient[family], TRANSIENT_KERNELS)
            for family in self._members
        }
        return self._members, {
            family: fit_components(seen) for family, seen in samples.items() if seen
        }
