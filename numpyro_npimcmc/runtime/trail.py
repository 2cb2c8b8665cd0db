"""Lets a walk skip the blocks whose inputs are the same as in an earlier walk.

A jump changes few coordinates. The blocks before the first of them get the inputs that they had,
and so do the later ones that load no register which has changed. Inputs are compared bit by bit,
and nobody has to report what they change. So a trail gives just what the blocks' code would.
"""

import math

from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import copy_floats, dispatched, hot, in_python, to_bits
from numpyro_npimcmc.native.records import Borrowed, Floats, Ints, Record, Records, record
from numpyro_npimcmc.runtime import spans
from numpyro_npimcmc.runtime.blocks import WEIGHT_REGISTER, Block, BlockGraph, Code, Join
from numpyro_npimcmc.runtime.route import Coordinate, Route

MAX_SAVED = 250_000  # doubles in one log; a block that does not fit is never skipped

MAX_GAP = 256
"""The first walk that skips a block is made again in full. So are later ones, at gaps that grow by
one walk up to this.
"""
TOLERANCE = 1e-7  # relative; a block may get new code between two walks, which rounds differently


@record
class Log(Record):
    """The inputs and outputs of some blocks, each in one run."""

    codes: Records[Code]
    terms: Floats  # each block's part of the log weight; NaN if it must not be skipped
    x: Floats  # the coordinates of one block after another
    saved: Floats  # likewise the start of each code's memory: results, stores and loads
    x_starts: Ints  # where each block's part of those begins, and at last where they end
    saved_starts: Ints

    def __init__(self) -> None:
        super().__init__(codes=Records(), terms=Floats(), x=Floats(), saved=Floats())
        self.x_starts, self.saved_starts = Ints([0]), Ints([0])

    def clear(self) -> None:
        self.codes.clear()
        self.terms.clear()
        self.x.clear()
        self.saved.clear()
        self.x_starts.size, self.saved_starts.size = 1, 1

    def add(self, code: Code, term: float, memory: Floats, first: int, size: int) -> None:
        """Ends a block whose coordinates have been added to ``x``, and saves a part of a memory."""
        fits = len(self.saved) + size <= MAX_SAVED
        spans.append(self.saved, memory, first, size * fits)
        self.codes.append(code)
        self.terms.append(term if fits else math.nan)
        self.x_starts.append(len(self.x))
        self.saved_starts.append(len(self.saved))


@record
class Trail(Dispatching):
    """What one walk computed in each block but its last. It serves one list of results.

    Each later walk notes only the blocks that it runs. If it is kept, those are merged in.
    """

    what: int  # the list of results
    graph: BlockGraph
    generation: int  # the graph's, when the trail was begun
    is_stale: bool  # whether the next walk is to be kept in its place
    joins: Records[Join]  # at which its blocks begin, and then the one at which they end
    blocks: Records[Block]
    coordinates: Records[Coordinate]
    log: Log
    spare: Log

    # These describe the latest walk.
    finished: int  # the number of its route, if it has come to its end
    results: Borrowed  # which it has gathered so far
    fresh: Floats  # for each block that it has run: the term, the coordinates, and what is saved
    sources: Ints  # for each block, its position in the trail, or -1 minus its index in `fresh`
    has_skipped: bool
    passed: int  # the position in the trail up to which it has come
    changed: int  # no coordinate from that position up to this index has another value

    walks_to_check: int  # how many more may skip blocks before one is checked
    gap: int
    expected: Floats  # the results that are being checked

    def __init__(self, what: int) -> None:
        super().__init__(what=what, joins=Records(), blocks=Records(), coordinates=Records())
        self.log, self.spare = self._logs = Log(), Log()
        self.fresh, self.sources, self.expected = Floats(), Ints(), Floats()

    @in_python
    def _refuse(self) -> None:
        raise ModelError(
            "A part of the model gave different results for the same inputs, so the draws so far "
            "may be wrong. A function in `jax.pure_callback` must depend on its arguments alone. "
            "If the model has none, please report it, and use `jit=False` meanwhile."
        )

    def forget(self, graph: BlockGraph) -> None:
        self.graph, self.generation, self.is_stale, self.finished = graph, graph.generation, True, 0
        self.blocks.clear()

    def begin(self, results: Floats) -> None:
        """Begins a walk, which gathers its results in the given vector."""
        self.finished, self.passed, self.changed, self.has_skipped = 0, 0, 0, False
        self.results = results
        self.sources.clear()
        self.fresh.clear()

    @hot
    @dispatched
    def go_on(self, block: Block | None, term: float, join: Join, route: Route[Coordinate]) -> Join:
        """Notes the run that a block has just had, if any, and skips all that it can from a join.

        Returns the join at which a block has to run.
        """
        if block is not None:
            self._note(block, term)
        first = join.position
        is_valid = self.generation == self.graph.generation
        if not (is_valid and self.passed <= first < len(self.blocks) and self.joins[first] is join):
            return join
        return self.joins[self._skip(first, route)]

    def _skip(self, first: int, route: Route[Coordinate]) -> int:
        """Does what the blocks from a position on would do, while their inputs are the same."""
        log = self.log
        start = log.x_starts[first]
        room = self.graph.max_dim - len(route.coordinates)
        limit = min(self._first_change(start), start + room)
        end, weight, is_untouched = first, route.weight, not len(route.blocks)
        while end < len(self.blocks) and log.x_starts[end + 1] <= limit:
            term, has_saved = log.terms[end], log.saved_starts[end] < log.saved_starts[end + 1]
            if math.isnan(term) or (has_saved and not self._replay(end, is_untouched)):
                break
            weight += term
            route.add_layout(self.blocks[end])
            end += 1
        route.weight, self.passed = weight, end
        if end > first:
            self._extend(route, first, end)
            self.has_skipped = True
        return end

    def _first_change(self, start: int) -> int:
        """The index of the first coordinate from there on that has another value."""
        i, x, coordinates = max(start, self.changed), self.log.x, self.coordinates
        while i < len(x) and to_bits(coordinates[i].x) == to_bits(x[i]):
            i += 1
        self.changed = i
        return i

    def _replay(self, position: int, is_untouched: bool) -> bool:
        """Repeats a block's outputs. Returns False if one of its loads has another value.

        :param is_untouched: whether no block has run in this walk, so that none can have.
        """
        block, log, registers = self.blocks[position], self.log, self.graph.registers
        code, first = log.codes[position], log.saved_starts[position]
        loads, end = first + code.first_load, log.saved_starts[position + 1]
        if not (is_untouched or spans.are_same(block.loads, registers, log.saved, loads, end)):
            return False
        spans.append(self.results, log.saved, first, code.num_results)
        spans.store(block.stores, log.saved, first + code.num_results, registers)
        registers[WEIGHT_REGISTER] = 0.0
        return True

    def _extend(self, route: Route[Coordinate], first: int, end: int) -> None:
        """Adds the blocks between two positions, and their coordinates, to a route."""
        count, start, stop = len(route.blocks), self.log.x_starts[first], self.log.x_starts[end]
        spans.append(route.blocks, self.blocks, first, end - first)
        self.sources.resize(len(route.blocks))
        for i in range(end - first):
            self.sources[count + i] = first + i
        spans.append(route.coordinates, self.coordinates, start, stop - start)
        for i in range(start, stop):
            route.visit(self.coordinates[i])

    def _note(self, block: Block, term: float) -> None:
        """A block in the interpreter is never skipped: it must be counted, to get machine code."""
        code = block.code[self.what]
        assert code is not None
        fresh, size, count = self.fresh, _saved_size(block, code), len(block.reads)
        first = len(fresh)
        fits = code.address != 0 and first + size <= MAX_SAVED
        fresh.resize(first + 1 + count + size * fits)
        fresh[first] = term if fits else math.nan
        for i in range(count):
            fresh[first + 1 + i] = code.memory[code.first_coordinate + i]
        if fits and size:
            copy_floats(fresh, first + 1 + count, code.memory, 0, size)
        self.sources.append(-1 - first)

    @dispatched
    def keep(self, route: Route[Coordinate]) -> bool:
        """Makes the latest walk the trail, if it filled this route. Returns whether it did.

        Blocks that wait for a comparison with a real run must be run, to ask for it.
        """
        is_valid = self.finished == route.number and self.generation == self.graph.generation
        if not is_valid or route.unchecked or route.unweighed:
            return False
        log, join = self.spare, self.graph.root
        log.clear()
        self.joins.resize(len(route.blocks))
        for position, source in enumerate(self.sources):
            block = route.blocks[position]
            self._add_to(log, block, source)
            self.joins[position], join.position = join, position
            join = block.onward  # type: ignore[assignment]
        self.joins[len(self.sources)] = join
        self.blocks.clear()
        spans.append(self.blocks, route.blocks, 0, len(self.sources))
        self.coordinates.clear()
        spans.append(self.coordinates, route.coordinates, 0, len(log.x))
        self.log, self.spare, self.finished, self.is_stale = log, self.log, 0, False
        return True

    def _add_to(self, log: Log, block: Block, source: int) -> None:
        """Copies a block of the latest walk, from where its entry in ``sources`` points."""
        old, count, code = self.log, len(block.reads), block.code[self.what]
        assert code is not None
        if source >= 0:
            x, first_x, term = old.x, old.x_starts[source], old.terms[source]
            saved, first = old.saved, old.saved_starts[source]
        else:
            x, first_x, term = self.fresh, -source, self.fresh[-1 - source]
            saved, first = self.fresh, first_x + count
        for i in range(first_x, first_x + count):
            log.x.append(x[i])
        log.add(code, term, saved, first, 0 if math.isnan(term) else _saved_size(block, code))

    def overlook(self, index: int, x: float) -> None:
        """Gives the coordinate at an index another value, at which no output would differ."""
        if index < len(self.log.x):
            self.log.x[index] = x

    def is_due_for_check(self) -> bool:
        """Counts the latest walk, if it has skipped any block."""
        self.walks_to_check -= self.has_skipped
        if self.walks_to_check >= 0:
            return False
        self.gap = min(self.gap + 1, MAX_GAP)
        self.walks_to_check = self.gap
        return True

    def confirm(self, has_same_route: bool, results: Floats) -> None:
        """Raises an error unless a full walk has given the ``expected`` results."""
        agrees = has_same_route and len(results) == len(self.expected)
        for i in range(len(results) * agrees):
            x, y = results[i], self.expected[i]
            is_same = x == y or (math.isnan(x) and math.isnan(y))
            agrees = agrees & (is_same or abs(x - y) < TOLERANCE * (1 + abs(x)))
        if not agrees:
            self._refuse()


def _saved_size(block: Block, code: Code) -> int:
    """How much of the code's memory it takes to skip a block: its results, stores and loads."""
    return code.first_load + block.num_loaded if block.uses_registers or code.num_results else 0
