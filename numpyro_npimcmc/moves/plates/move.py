"""The move that finds the large discrete sites that can be swept, and sweeps them."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from numpyro_npimcmc.adaptation import cost
from numpyro_npimcmc.alerts import CompilerWarning, emit
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.moves.core import Point, StagedMove
from numpyro_npimcmc.moves.plates.sweep import MAX_PATHS, SWEEPS, Plate, PlateProposal, Seen
from numpyro_npimcmc.moves.stage import Stage
from numpyro_npimcmc.moves.trace import Trace
from numpyro_npimcmc.native.primitives import in_python
from numpyro_npimcmc.native.records import Ints, record
from numpyro_npimcmc.target import Conditionals, Path, SiteGroup, site_group_name

MIN_ELEMENTS = 16  # in a site, for it to be swept or summed out
EVALUATIONS = 30  # Gibbs updates may take as long as these, which a trajectory may take too
MIN_CHANGES = 0.25
"""If a sweep changes fewer elements than this, and they are coupled, then they may only be able to
move together. The jumps then keep their share of the work.
"""


@record
class WherePlatesAre(Stage):
    """Applies the sweeps only if the path has a large discrete site.

    :param make: gives them. Most models never need them compiled.
    """

    sweeps: Stage | None

    def __init__(self, trace: Trace, make: Callable[[], Stage]) -> None:
        super().__init__(trace=trace)
        self._make = make

    @in_python
    def _prepare(self) -> None:
        self.sweeps = self._make()

    def apply(self) -> None:
        for block in self.trace.route.blocks:
            if block.largest_discrete_site >= MIN_ELEMENTS:
                if self.sweeps is None:
                    self._prepare()
                if (sweeps := self.sweeps) is not None:
                    sweeps.apply()
                return
        self.trace.report(0.0, 0, True)


class Plates(StagedMove):
    """Sweeps each large discrete site for which warm-up found that possible on every path."""

    def prepare(self, point: Point, saved: Any) -> None:
        self._seen = {site: Seen(low=low, high=high) for site, (low, high) in (saved or {}).items()}
        self._idle = Stage(trace=self.context.trace)
        self._gate = WherePlatesAre(self.context.trace, self._sweeps)
        self._codes: set[Any] = set()
        self._refused: set[str] = set()
        self._groups: dict[str, SiteGroup] = {}
        self._uses = WeakKeyDictionary[Any, Ints]()
        # Tempering the shares would also temper the prior mass of the held values.
        shortcut = self.context.target.shortcut
        self._is_possible = bool(shortcut and shortcut.split and shortcut.power == 1)

    @functools.cached_property
    def _proposal(self) -> PlateProposal:
        return PlateProposal(self.context, self._find, self._on_mismatch, self._review)

    def save(self) -> Any:
        return {site: (seen.low, seen.high) for site, seen in self._seen.items()}

    def stage(self) -> Stage:
        if not (self._is_possible and (self._seen or self.context.warming_up)):
            return self._idle
        if self._gate.sweeps is not None:
            self._sweeps()
        return self._gate

    def _sweeps(self) -> Stage:
        for known in self._proposal.known:
            for plate in known.plates:
                plate.refresh()
        return self._proposal.as_stage()

    def _find(self, point: Point) -> list[Plate]:
        shortcut: Any = self.context.target.shortcut
        plates, warming_up = [], self.context.warming_up
        for site, span in large_discrete_sites(point.path):
            if site in self._seen or (warming_up and site not in self._refused):
                conditionals = shortcut.localise(point.path, point.x, site)
                code = conditionals or shortcut.split(point.path, point.x, site)
                if warming_up:
                    self._judge(point.path, span, code)
                if code and (seen := self._seen.get(site)) is not None:
                    self.context.ledger.credit(site_group_name(site), "plate")
                    plate = Plate(code, conditionals is None, site=site, seen=seen)
                    plate.first, plate.size = span.start, span.stop - span.start
                    plate.sweeps = _count_sweeps(conditionals, plate.size, point.path)
                    seen.is_coupled |= bool(conditionals and conditionals.is_coupled)
                    plate.uses = self._uses.setdefault(code, Ints([0]))
                    plates.append(plate)
        return plates

    def _on_mismatch(self, path: Path, span: slice) -> None:
        site = path.addresses[span.start].site
        problem = (
            f"The compiler's update of all elements of site {site!r} disagrees with the weight"
        )
        if not self.context.warming_up:
            raise ModelError(
                f"{problem}, so the draws so far may be wrong. Use `jit=False`, and please report "
                "this model."
            )
        emit(CompilerWarning(f"{problem}, so they will be updated one by one, which is slower."))
        self._judge(path, span, None)

    def _judge(self, path: Path, span: slice, code: Any) -> None:
        """Decides in warm-up whether a site is swept. One path without code rules it out."""
        self._codes.add(code)
        site = path.addresses[span.start].site
        self._groups[site] = self.context.site_group(path.addresses[span.start])
        if code is None or len(self._codes) > MAX_PATHS:
            self._refused.add(site)
            self._seen.pop(site, None)
            self._proposal.known.assign([])
            self.context.swept.discard(self._groups[site])
        elif site not in self._seen:
            self._seen[site] = Seen()
            self.context.swept.add(self._groups[site])

    def _review(self) -> None:
        for site in self._seen.keys() & self._groups.keys():
            seen, swept = self._seen[site], self.context.swept
            if seen.is_coupled and seen.changes < MIN_CHANGES * seen.sweeps:
                swept.discard(self._groups[site])
            else:
                swept.add(self._groups[site])
            seen.sweeps = seen.changes = 0


def _count_sweeps(conditionals: Conditionals | None, size: int, path: Path) -> int:
    if conditionals is None:
        return SWEEPS
    affordable = (cost.TRANSITION + EVALUATIONS * path.cost) / (size * conditionals.cost)
    return max(1, min(round(affordable), SWEEPS)) if conditionals.is_coupled else 1


@functools.lru_cache(maxsize=MAX_PATHS)
def large_discrete_sites(path: Path) -> list[tuple[str, slice]]:
    """The large discrete sites, and where their coordinates are."""
    if len(path.discrete) < MIN_ELEMENTS:
        return []
    found, first = [], 0
    for site, members in itertools.groupby(path.addresses, operator.attrgetter("site")):
        span = slice(first, first := first + len(list(members)))
        if path.addresses[span.start].discrete and span.stop - span.start >= MIN_ELEMENTS:
            found.append((site, span))
    return found
