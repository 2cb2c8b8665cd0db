"""Points that machine code has noted, for Python to read later."""

import functools
import itertools
from array import array
from collections.abc import Callable
from typing import NamedTuple

from numpyro_npimcmc.moves.trace import Point, Trace
from numpyro_npimcmc.native.records import Floats, Ints, Record, Records, record
from numpyro_npimcmc.runtime import spans
from numpyro_npimcmc.runtime.blocks import Block
from numpyro_npimcmc.runtime.route import path_along
from numpyro_npimcmc.target import Path


class Entry(NamedTuple):
    iteration: int  # the trace's, when it was noted
    blocks: bytes  # pointers
    x: bytes  # doubles
    log_weight: float

    def point(self, path: Path) -> Point:
        return Point(
            dict(zip(path.addresses, array("d", self.x), strict=True)), path, self.log_weight
        )


@record
class PointLog(Record):
    iterations: Ints
    log_weights: Floats
    # The points' blocks and coordinates, one point after another, and where each point ends.
    blocks: Records[Block]
    x: Floats
    block_ends: Ints
    x_ends: Ints

    def __init__(self) -> None:
        super().__init__(iterations=Ints(), log_weights=Floats(), blocks=Records(), x=Floats())
        self.block_ends, self.x_ends = Ints(), Ints()
        self._owned: list[Block] = []

    def own_blocks(self) -> None:
        """Entries that outlast their batch need this, for the trace then lets their blocks go."""
        self._owned = self.blocks.tolist()

    def take(self) -> list[Entry]:
        """Empties it. The blocks stay alive until the next :meth:`own_blocks`."""
        blocks, x = (
            _split(self.blocks.tobytes(), self.block_ends),
            _split(self.x.tobytes(), self.x_ends),
        )
        columns = self.iterations.tolist(), blocks, x, self.log_weights.tolist()
        for vector in (
            self.iterations,
            self.log_weights,
            self.blocks,
            self.x,
            self.block_ends,
            self.x_ends,
        ):
            vector.clear()
        return [*itertools.starmap(Entry, zip(*columns, strict=True))]

    def add(self, trace: Trace) -> None:
        """This one is compiled."""
        spans.append(self.blocks, trace.route.blocks, 0, len(trace.route.blocks))
        spans.append(self.x, trace.x, 0, len(trace.x))
        self.block_ends.append(len(self.blocks))
        self.x_ends.append(len(self.x))
        self.iterations.append(trace.iteration)
        self.log_weights.append(trace.log_weight)


def path_finder() -> Callable[[bytes], Path]:
    """Maps an entry's blocks to their path. Its cache is valid only while those blocks live."""
    return functools.cache(path_along)


def _split(packed: bytes, ends: Ints) -> list[bytes]:
    return [packed[8 * start : 8 * end] for start, end in itertools.pairwise([0, *ends.tolist()])]
