"""Blocks, their code, and the forks and joins between them."""

from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from numpyro_npimcmc.native.records import Floats, Ints, Record, Records, record
from numpyro_npimcmc.target import Path

RESULTS = "weight", "gradient", "intervals", "integers", "values"
WEIGHT, GRADIENT, INTERVALS, INTEGERS, VALUES = range(len(RESULTS))
ALL_HELD = len(RESULTS)
"""Added to ``WEIGHT`` or ``GRADIENT``, for code that takes all discrete coordinates for held."""

WEIGHT_REGISTER = 0
"""Its offset. It is zero when a block begins, so the block stores the sum of its own terms there,
and does not depend on the terms before it. The walker adds up those sums.
"""

_MULTIPLIER, _MODULUS = 0x9E3779B97F4A7C15, 2**64


@record
class Code(Record):
    """Computes one list of results for the blocks of one form.

    ``memory`` holds the results, the values to store, the loaded values and the coordinates, in
    that order. For a gradient, the cotangents of the loads and the stores take the place of the
    stores, and follow the loads.

    The function takes the memory and how many coordinates are known, and returns 0 if it gave the
    results. A negative number is minus the count of coordinates that it needs to go on. Called
    with that number, it goes on from where it stopped. A positive one counts the guards up to the
    first that failed, whose outcome is then the first result.
    """

    array: np.ndarray
    address: int  # zero while it runs in Python
    memory: Floats
    num_results: int
    first_load: int
    first_coordinate: int
    calls_to_review: int  # until the walker calls `Block.review`; zero or less for never

    def __init__(self, memory: np.ndarray, **fields: Any) -> None:
        super().__init__(memory=Floats.over(memory), array=memory, **fields)
        self._num_shared = len(memory)

    def adopt(self, function: Any, memory: np.ndarray) -> None:
        """Takes on machine code, whose memory begins as this does."""
        memory[: self._num_shared] = self.array[: self._num_shared]
        self.address, self._function = function.address, function
        self.memory, self.array = Floats.over(memory), memory


@record
class Layout(Record):
    """A hash of a sequence of numbers, whichever blocks it is made of."""

    value: int
    shift: int

    def __init__(self, tags: list[int]) -> None:
        value = 0
        for tag in tags:
            value = (value * _MULTIPLIER + tag) % _MODULUS
        super().__init__(value=value, shift=pow(_MULTIPLIER, len(tags), _MODULUS))


@record
class Block(Record):
    """The steps of a run from one join to the next. ``path`` lists its sites and coordinates."""

    path: Path
    reads: Ints  # the numbers of the addresses
    lines: Ints  # for each address, a hash of the model's lines that read it
    levels: Ints  # for each address, its depth of recursion
    num_sites: int  # not counting those without coordinates
    layout: Layout
    discrete_layout: Layout

    code: Records[Code | None]  # for each of `RESULTS`, and two for `ALL_HELD`
    loads: Ints  # the offset and the size of each span of registers, the smooth ones first
    stores: Ints
    smooth_loads: int
    smooth_stores: int
    num_loaded: int  # the doubles in its loads, without the constants, which come last
    uses_registers: bool  # whether it loads or stores any besides the weight's and constants
    forks: Records["Fork"]  # for each guard
    onward: "Join | None"
    dead_end: bool  # whether only a real run can go on from here
    largest_discrete_site: int  # in coordinates
    is_near_a_limit: bool  # whether `path.near` names any

    # A block of the rewritten model is compared with the model as it was written.
    unchecked: bool  # whether it has never been compared
    unweighed: bool  # whether it has never been compared at a point whose weight is above zero
    uses: int
    recheck_after: int  # the number of uses at which it is compared again; zero for never

    def __init__(self, path: Path) -> None:
        super().__init__(path=path, reads=Ints([address.number for address in path.addresses]))
        path.blocks, path.packed = [self], array("q", [self.pointer]).tobytes()
        self.num_sites = sum(not any(address.index) for address in path.addresses)
        self.largest_discrete_site = max(Counter(a.site for a in path.discrete).values(), default=0)
        self.is_near_a_limit = bool(path.near)
        self.lines = Ints([origin.line for origin in path.origins])
        self.levels = Ints([origin.level for origin in path.origins])
        pairs = zip(path.addresses, path.origins, strict=True)
        self.layout = Layout([address.tag + hash(origin) for address, origin in pairs])
        self.discrete_layout = Layout([address.tag for address in path.discrete])

    def prepare(self, what: int) -> None:
        """Fills in ``code[what]``."""
        raise NotImplementedError

    def review(self, what: int) -> None:
        """May replace the machine code in ``code[what]``, which has run many times."""
        raise NotImplementedError

    def interpret(self, what: int, known: int, read: Callable[[int], float]) -> int:
        """Does in Python what the code does, but reads the coordinates that it lacks."""
        raise NotImplementedError


@record
class Fork(Record):
    """Leads from each known outcome of a guard to the block that was recorded for it."""

    outcomes: Floats
    blocks: Records[Block]

    def follow(self, outcome: float) -> Block | None:
        for i, known in enumerate(self.outcomes):
            if known == outcome:
                return self.blocks[i]
        return None


@record
class Join(Record):
    guess: Block | None  # the block to try first; if a guard fails, its fork leads to another
    position: int  # where to look for it in a `Trail`; the last one to pass it wrote this


@record
class BlockGraph(Record):
    root: Join
    registers: Floats
    cotangents: Floats  # one for each register; all zero between evaluations
    max_dim: int
    has_joins: bool
    generation: int  # how often it has started afresh
    recordings: int  # the number of real runs that have added blocks
    walks: int
    no_recheck_before: int  # a number of walks

    def __init__(self) -> None:
        super().__init__(root=Join(), registers=Floats(), cotangents=Floats(), max_dim=2**62)
        self.blocks: list[Any] = []  # keeps them alive
        self._keepers: list[dict[int, Any]] = []

    @contextmanager
    def keeping_blocks_in(self, keeper: dict[int, Any]) -> Iterator[None]:
        """Machine code must only walk the graph within this context, if it can call the target.

        A real run may start the graph afresh while machine code still points to the old blocks.
        They are then put into ``keeper``, and live for as long as its owner leaves them there.
        """
        self._keepers.append(keeper)
        try:
            yield
        finally:
            self._keepers.pop()

    def _drop_blocks(self) -> None:
        for keeper in self._keepers:
            keeper[id(self.blocks)] = self.blocks
        self.blocks = []


NO_GRAPH = BlockGraph()  # it has no blocks, so every walk needs a real run
