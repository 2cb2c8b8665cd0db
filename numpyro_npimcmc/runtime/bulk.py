"""Computes the sites' values for many draws in one call to machine code."""

import functools
import itertools
from array import array
from collections.abc import Callable, Sequence

from numpyro_npimcmc.native import tiered
from numpyro_npimcmc.native.records import Floats, Ints, Records, record
from numpyro_npimcmc.runtime import spans
from numpyro_npimcmc.runtime.blocks import VALUES, Block, BlockGraph
from numpyro_npimcmc.runtime.reader import MAX_COORDINATES, WORK_TO_REPAY_LLVM, Reader
from numpyro_npimcmc.runtime.route import Coordinate
from numpyro_npimcmc.target import Address

MAX_VALUES = 100_000  # that one call gives, roughly


@record
class BulkReader(Reader):
    """``numbers`` and ``values`` hold the draws one after another."""

    ends: Ints  # where each draw begins and ends in those
    walked: int  # the number of draws that are done

    # What the last call gave.
    lengths: Ints  # for each draw, the number of its blocks
    blocks: Records[Block]
    all_values: Floats

    def __init__(self, graph: BlockGraph) -> None:
        super().__init__(graph)
        self.ends, self.lengths, self.blocks, self.all_values = Ints(), Ints(), Records(), Floats()
        self.what = VALUES

    def give_draws(self, draws: Sequence[tuple[Sequence[Address], bytes]]) -> None:
        if len(self.coordinates) > MAX_COORDINATES:
            self.forget()
        numbers: dict[int, bytes] = {}  # most draws share their addresses with others
        for addresses, _ in draws:
            if id(addresses) not in numbers:
                numbers[id(addresses)] = array("q", [a.number for a in addresses]).tobytes()
                for address in itertools.filterfalse(self.coordinates.__contains__, addresses):
                    self.coordinate(address)
        self.numbers.frombytes(b"".join([numbers[id(addresses)] for addresses, _ in draws]))
        self.values.frombytes(b"".join([x for _, x in draws]))
        self.ends.assign([0, *itertools.accumulate(len(addresses) for addresses, _ in draws)])
        self.walked = 0
        is_long = 10 * len(draws) + len(self.values) > WORK_TO_REPAY_LLVM
        bind = tiered.bind if is_long else functools.partial
        self.walk_on: Callable[[], bool] = bind(BulkReader._walk_on, self)

    def extend(self, coordinate: Coordinate) -> float:
        self.abandoned = True
        return 0.0

    def _walk_on(self) -> bool:
        """Returns False if it stopped at a draw that takes a real run or a check."""
        self.lengths.clear()
        self.blocks.clear()
        self.all_values.clear()
        while self.walked + 1 < len(self.ends) and len(self.all_values) < MAX_VALUES:
            self.abandoned = False
            found = self.walk_span(self.ends[self.walked], self.ends[self.walked + 1])
            if not found or self.needs_check(self.route, False):
                return False
            self.walked += 1
            self.lengths.append(len(self.route.blocks))
            spans.append(self.blocks, self.route.blocks, 0, len(self.route.blocks))
            spans.append(self.all_values, self.results, 0, self.num_results)
        return True
