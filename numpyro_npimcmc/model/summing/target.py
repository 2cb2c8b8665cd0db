"""The target in which some discrete sites are summed out."""

import math
import random
from collections.abc import Sequence
from contextlib import suppress

from numpyro_npimcmc._support.garbage import collection_paused
from numpyro_npimcmc.errors import RunTooLong
from numpyro_npimcmc.ir.separation import Inseparable
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.model.summing.tapes import Rewriting
from numpyro_npimcmc.model.support import TooLarge
from numpyro_npimcmc.runtime.blocks import GRADIENT, INTEGERS, INTERVALS, WEIGHT
from numpyro_npimcmc.runtime.flow import Flow, Recorded, is_from_graph
from numpyro_npimcmc.runtime.reader import Reader
from numpyro_npimcmc.target import Coordinates, Path, Shortcut, Supply

MAX_JOINED_PATHS = 40
"""Each path is rewritten whole. A model whose paths join may have far too many for that."""
PROBES = 3  # attempts to find a recorded path that begins as a given point's does
SEARCHES_FOR_NAN = 8  # draws of the summed sites, with which the cause of a NaN is looked for


class SummedTarget:
    """The marginal posterior of all but some discrete sites. It implements ``target.Summed``.

    Its blocks come from those of the ordinary target, and the model never runs for it. On a path
    on which the sites cannot be summed, it reads their coordinates and is the ordinary target.
    """

    def __init__(self, ordinary: ReplayTarget, flow: Flow) -> None:
        self._ordinary, self._flow = ordinary, flow
        self._graph, self.drawing = flow.derive("summed"), flow.derive("drawing")
        self._reader = Reader(self._graph)
        self.sites: tuple[str, ...] = ()
        self.pays, self._joined_paths = True, 0

    @property
    def shortcut(self) -> Shortcut:
        return self._ordinary.shortcut._replace(graph=self._graph, summed=None)

    @collection_paused()
    def choose(self, x: Coordinates, names: Sequence[str]) -> tuple[str, ...]:
        path, chosen = self._recorded_path(x), list[str]()
        if path is not None:
            rewriting = Rewriting(path)
            for read in rewriting.discrete_reads(names):
                with suppress(Inseparable):
                    rewriting.sum_out(read)
                    chosen.append(read.keys[0].site)
        return tuple(chosen)

    def use(self, sites: tuple[str, ...]) -> None:
        if self.sites not in ((), sites):
            self._flow.clear()
        self.sites = sites

    def weight(self, x: Coordinates) -> tuple[Path, float]:
        if (results := self._walk(WEIGHT, x)) is None:
            return self._ordinary.weight(x)
        return self._reader.route.path, results[0]

    def gradient(self, x: Coordinates) -> tuple[Path, float, list[float]]:
        if (results := self._walk(GRADIENT, x)) is None:
            return self._ordinary.gradient(x)
        return self._reader.route.path, results[0], results[1:]

    def intervals(self, x: Coordinates) -> list[float]:
        results = self._walk(INTERVALS, x)
        return self._ordinary.intervals(x) if results is None else results

    def integers(self, x: Coordinates) -> list[float]:
        results = self._walk(INTEGERS, x)
        return self._ordinary.integers(x) if results is None else results

    def _walk(self, what: int, x: Coordinates) -> list[float] | None:
        """None on a path on which the sites are not summed."""
        while (results := self._reader.evaluate(what, x)) is None:
            is_dead_end = len(self._reader.route.blocks) > 0
            if is_dead_end or not self._extend(x):
                return None
        if what < INTERVALS and math.isnan(results[0]):
            self._report_nan(x)
        return results

    def _extend(self, x: Coordinates) -> bool:
        """Adds a path that agrees with ``x`` as far as that has been read. False if none is new.

        It reads nothing from ``x``, for the move that supplies it must see only the true reads.
        """
        for attempt in range(PROBES):
            if (path := self._recorded_path(_completed(x, attempt))) is not None:
                return self.add(list(path.blocks))
        return False

    def _recorded_path(self, x: Coordinates) -> Path | None:
        for _ in range(2):  # the first evaluation may be a real run, which adds the blocks
            with suppress(RunTooLong):
                if is_from_graph(path := self._ordinary.evaluate("weight", x)[0]):
                    return path
        return None

    @collection_paused()
    def add(self, blocks: list[Recorded]) -> bool:
        """Rewrites the path along these blocks. Returns False if it had that path already."""
        rewriting = Rewriting(Path.along(blocks, b""))
        reads = rewriting.discrete_reads(self.sites)
        self._flow.make_room()
        self._joined_paths += len(blocks) > 1
        self.pays &= self._joined_paths <= MAX_JOINED_PATHS
        try:
            for read in reads:
                rewriting.sum_out(read)
        except Inseparable as error:
            self.pays &= isinstance(error, TooLarge)  # that is a count from its prior's far tail
            return self._graph.add(rewriting.dead_end(reads))
        self.drawing.add(rewriting.drawing())
        return self._graph.add(rewriting.summed())

    def _report_nan(self, x: Coordinates) -> None:
        """The ordinary target counts a NaN, and raises an error if the model is at fault."""
        for attempt in range(SEARCHES_FOR_NAN):
            if math.isnan(self._ordinary.weight(_completed(x, attempt))[1]):
                break


def _completed(x: Coordinates, attempt: int) -> Supply:
    """A copy of ``x`` that makes up what it lacks, without the chain's random numbers."""
    rng = random.Random(attempt)
    return Supply(lambda _: rng.gauss(), x.items())
