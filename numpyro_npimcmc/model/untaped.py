"""Real runs without a tape, for paths on which a draw leaves JAX. No tape would serve twice."""

import functools
from collections import deque
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

from cachetools import LRUCache

from numpyro_npimcmc.model.handler import Mode
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.target import Address, Coordinates, Path, SiteGroup
from numpyro_npimcmc.tracing.recorder import Recorder
from numpyro_npimcmc.tracing.tape import flatten

MAX_PATHS = 64
MAX_RUNS = 16  # that are remembered; a sweep of jumps comes back to its start within so many
REMEMBERED = "intervals", "integers"  # moves often ask for these at a point that they have weighed


class _Ran(NamedTuple):
    point: dict[Address, float]  # all that it read
    mode: Mode
    way: tuple[Any, ...]  # its addresses, sites and origins, and the limits that it came near
    results: dict[str, list[float]]


class Untaped:
    """Gives any results but the gradient.

    :param blind: the site groups whose draws are known to leave JAX.
    """

    def __init__(self, target: ReplayTarget, blind: Collection[SiteGroup]) -> None:
        self._target, self._blind = target, blind
        self.paths: LRUCache[Hashable, Path] = LRUCache(MAX_PATHS)
        self._recent = deque[_Ran](maxlen=MAX_RUNS)  # the latest first

    def evaluate(self, what: str, x: Coordinates) -> tuple[Path, list[float]]:
        ran = self._recall(x) if what in REMEMBERED else None
        ran = ran or self._run(what, x)
        self._recent.appendleft(ran)
        return self._path_along(ran.way), list(ran.results[what])

    def _run(self, what: str, x: Coordinates) -> _Ran:
        run: Any = self._target.execute(x, make_backend=functools.partial(Recorder, folds=True))
        results = {
            name: flatten([run.backend.lift(y).value for y in run.results[name]])
            for name in {what, *REMEMBERED}
        }
        near = frozenset(run.backend.meter.near)
        way = tuple(run.addresses), tuple(run.sites), tuple(run.origins), near
        return _Ran({address: x[address] for address in run.addresses}, run.mode, way, results)

    def _recall(self, x: Coordinates) -> _Ran | None:
        """Takes out a run that read only coordinates which have the same values in ``x``."""
        for i, ran in enumerate(self._recent):
            if ran.mode == self._target.mode and ran.point.items() <= x.items():
                del self._recent[i]
                return ran
        return None

    def _path_along(self, way: tuple[Any, ...]) -> Path:
        if (path := self.paths.get(way)) is None:
            addresses, sites, origins, near = way
            blind = frozenset(a for a in addresses if a.site_group in self._blind)
            path = self.paths[way] = Path(addresses, sites, blind, origins)
            path.near = near
        return path
