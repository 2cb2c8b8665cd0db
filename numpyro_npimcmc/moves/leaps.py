"""The flights of the jump moves. Each changes one coordinate and lets the model take its course."""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any

from numpyro_npimcmc.moves import rows
from numpyro_npimcmc.moves.births import Births, Components
from numpyro_npimcmc.moves.core import Context, Flight, Point
from numpyro_npimcmc.target import Address, Path


class Leap(Flight):
    """Sets ``address`` to ``value``.

    :param log_ratio: the stock and proposal densities' part in the acceptance ratio.
    :param log_choice: the log probability, up to a constant, of choosing this leap on a path.
    """

    reweighs = True  # False if the model cannot notice, as when a coordinate stays in its cell
    gap: rows.Gap | None = None  # if rows move too
    scored: Collection[Address] = ()  # dropped coordinates that `log_ratio` already accounts for
    can_return: Callable[["Leap"], bool] | None = None

    def __init__(
        self,
        context: Context,
        start: Point,
        address: Address,
        value: float,
        log_ratio: float,
        births: Births,
        log_choice: Callable[[Path], float],
    ) -> None:
        super().__init__(context, start)
        self.x[address] = value
        self.log_ratio, self._births, self._log_choice = log_ratio, births, log_choice

    def extend(self, address: Address) -> float:
        value = self._births.draw(address, self.rng)
        self.log_ratio -= self._births.log_density(address, value)
        return value

    def advance(self) -> float:
        if self.reweighs:
            self.evaluate()
        path, start = self.path, self.start
        if self.can_return is not None and not self.can_return(self):
            return -math.inf
        if path is start.path:
            return self.log_ratio
        renamed, reads = (self.gap.renaming if self.gap else {}).get, path.reads
        for address, value in start.x.items():  # the way back must draw what was dropped
            if renamed(address, address) not in reads and address not in self.scored:
                self.log_ratio += self._births.log_density(address, value)
        return self.log_ratio + self._log_choice(path) - self._log_choice(start.path)


class Splicer:
    """Turns a leap that steps a count into one that inserts or removes a row at a random place."""

    def __init__(self, members: tuple[rows.Member, ...], fit: Any) -> None:
        self._members, self._layout = members, fit[0] if fit else ()
        self._components = Components(*fit[1:]) if fit else None
        self._count_places = functools.lru_cache(maxsize=512)(rows.count_places)
        self._count_each = functools.lru_cache(maxsize=256)(rows.count_each)
        self._gap = functools.lru_cache(maxsize=1024)(self._make_gap)

    def splice(self, leap: Leap, count: Address) -> bool:
        """Returns False if the leap can only be refused."""
        x, start = leap.x, leap.start
        grow = x[count] > start.x[count]
        places = self._count_places(start.path, self._members, count, grow)
        if not places:
            return False
        gap, row, moves, fits = self._gap(start.path, int(leap.rng.random() * places), grow)
        if not (grow or start.path.reads.issuperset(row)):
            return False
        for old in gap.renaming:
            del x[old]
        for old, new in moves:
            x[new] = start.x[old]
        if self._components and grow:
            values = self._components.draw(leap.rng)
            x.update(zip(row, values, strict=True))
            leap.log_ratio -= self._components.log_density(values)
        elif self._components:
            leap.log_ratio += self._components.log_density([start.x[a] for a in row])
            leap.scored = row
        leap.gap, leap.can_return = gap, fits
        return True

    def _make_gap(self, path: Path, depth: int, grow: bool) -> tuple[Any, ...]:
        gap = rows.make_gap(path, self._members, depth, grow)
        row = rows.place(self._layout, self._members, gap.rows)

        def fits(leap: Leap) -> bool:
            reads_row = not grow or leap.path.reads.issuperset(row)
            return reads_row and self._count_each(leap.path, self._members) == gap.counts

        return gap, row, [pair for pair in gap.renaming.items() if pair[1] is not None], fits
