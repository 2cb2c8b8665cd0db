"""Lets a walk skip the blocks whose inputs are the same as in an earlier walk.

A jump changes few coordinates. The blocks before the first of them get the inputs that they had,
and so do the later ones that load no register which has changed. Inputs are compared bit by bit,
and nobody has to report what they change. So a trail gives just what the blocks' code would.
"""

import math

from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import copy_floats, dispatched, hot, in_python, to_bits
from numpyro_npimcmc.native.records import Floats, Ints, Record, Records, record
from numpyro_npimcmc.runtime import spans
from numpyro_npimcmc.runtime.blocks import WEIGHT_REGISTER, Block, BlockGraph, Code, Join
from numpyro_npimcmc.runtime.route import Coordinate, Route

MAX_SAVED = 250_000  # doubles in one log; a block that does not fit is never skipped

MAX_GAP = 256
"""The first walk that skips a block is made again in full. So are later ones, at gaps that grow by
one walk up to this.
"""
TOLERANCE = 1e-7  # relative; a block may get new code between two walks, which rounds differently

RUN = -1  # in place of the position in the trail, for a block that was not skipped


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

    def close(self, code: Code, term: float) -> None:
        """Ends a block, whose numbers have been added to ``x`` and ``saved``."""
        self.codes.append(code)
        self.terms.append(term)
        self.x_starts.append(len(self.x))
        self.saved_starts.append(len(self.saved))

    def take(self, other: "Log", i: int) -> None:
        """Adds a block of another log."""
        first, size = other.saved_starts[i], other.saved_starts[i + 1] - other.saved_starts[i]
        fits = len(self.saved) + size <= MAX_SAVED
        spans.append(self.saved, other.saved, first, size * fits)
        spans.append(self.x, other.x, other.x_starts[i], other.x_starts[i + 1] - other.x_starts[i])
        self.close(other.codes[i], other.terms[i] if fits else math.nan)


@record
class Trail(Dispatching):
    """What one walk computed in each block but its last. It serves one list of results.

    Each later walk logs only the blocks that it runs. If it is kept, the two logs are merged.
    """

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
    sources: Ints  # for each of its blocks, the position in the trail, or `RUN`
    fresh: Log  # of the blocks that it has run
    passed: int  # the position in the trail up to which it has come
    changed: int  # no coordinate from that position up to this index has another value

    walks_to_check: int  # how many more may skip blocks before one is checked
    gap: int
    expected: Floats  # the results that are being checked

    def __init__(self) -> None:
        super().__init__(joins=Records(), blocks=Records(), coordinates=Records(), sources=Ints())
        self.log, self.spare, self.fresh = self._logs = Log(), Log(), Log()
        self.expected = Floats()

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

    @hot
    @dispatched
    def skip(self, join: Join, route: Route[Coordinate], results: Floats) -> Join:
        """Does what the blocks from a join on would do, for as long as their inputs are the same.

        Returns the join at which a block has to run.
        """
        if not len(route.blocks):
            self._begin()
        first, log = join.position, self.log
        is_valid = self.generation == self.graph.generation
        if not (is_valid and self.passed <= first < len(self.blocks) and self.joins[first] is join):
            return join
        start = log.x_starts[first]
        room = self.graph.max_dim - len(route.coordinates)
        limit = min(self._first_change(start), start + room)
        end, weight, is_untouched = first, route.weight, not len(route.blocks)
        while end < len(self.blocks) and log.x_starts[end + 1] <= limit:
            term, has_saved = log.terms[end], log.saved_starts[end] < log.saved_starts[end + 1]
            if math.isnan(term) or (has_saved and not self._replay(end, is_untouched, results)):
                break
            weight += term
            route.add_layout(self.blocks[end])
            end += 1
        route.weight, self.passed = weight, end
        if end > first:
            self._extend(route, first, end)
        return self.joins[end]

    def _begin(self) -> None:
        self.finished, self.passed, self.changed = 0, 0, 0
        self.sources.clear()
        self.fresh.clear()

    def _first_change(self, start: int) -> int:
        """The index of the first coordinate from there on that has another value."""
        i, x, coordinates = max(start, self.changed), self.log.x, self.coordinates
        while i < len(x) and to_bits(coordinates[i].x) == to_bits(x[i]):
            i += 1
        self.changed = i
        return i

    def _replay(self, position: int, is_untouched: bool, results: Floats) -> bool:
        """Repeats a block's outputs. Returns False if one of its loads has another value.

        :param is_untouched: whether no block has run in this walk, so that none can have.
        """
        block, log, registers = self.blocks[position], self.log, self.graph.registers
        code, first = log.codes[position], log.saved_starts[position]
        loads, end = first + code.first_load, log.saved_starts[position + 1]
        if not (is_untouched or spans.are_same(block.loads, registers, log.saved, loads, end)):
            return False
        spans.append(results, log.saved, first, code.num_results)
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

    @hot
    @dispatched
    def note(self, block: Block, code: Code, term: float) -> None:
        """Logs the run that a block has just had.

        One in the interpreter is never skipped, since it has to be counted to get machine code.
        """
        log, size = self.fresh, 0
        if block.uses_registers or code.num_results:
            size = code.first_load + block.num_loaded
        fits = code.address != 0 and len(log.saved) + size <= MAX_SAVED
        spans.append(log.saved, code.memory, 0, size * fits)
        spans.append(log.x, code.memory, code.first_coordinate, len(block.reads))
        log.close(code, term if fits else math.nan)
        self.sources.append(RUN)

    @dispatched
    def keep(self, route: Route[Coordinate]) -> bool:
        """Makes the latest walk the trail, if it filled this route. Returns whether it did.

        Blocks that wait for a comparison with a real run must be run, to ask for it.
        """
        is_valid = self.finished == route.number and self.generation == self.graph.generation
        if not is_valid or route.unchecked or route.unweighed:
            return False
        log, run, join = self.spare, 0, self.graph.root
        log.clear()
        self.joins.resize(len(route.blocks))
        for position, source in enumerate(self.sources):
            log.take(self.fresh if source == RUN else self.log, run if source == RUN else source)
            run += source == RUN
            self.joins[position], join.position = join, position
            join = route.blocks[position].onward  # type: ignore[assignment]
        self.joins[len(self.sources)] = join
        self.blocks.resize(len(self.sources))
        copy_floats(self.blocks, 0, route.blocks, 0, len(self.blocks))
        self.coordinates.resize(len(log.x))
        copy_floats(self.coordinates, 0, route.coordinates, 0, len(log.x))
        self.log, self.spare, self.finished, self.is_stale = log, self.log, 0, False
        return True

    def overlook(self, index: int, x: float) -> None:
        """Gives the coordinate at an index another value, at which no output would differ."""
        if index < len(self.log.x):
            self.log.x[index] = x

    def is_due_for_check(self) -> bool:
        """Counts the latest walk, if it has skipped any block."""
        self.walks_to_check -= len(self.fresh.terms) < len(self.sources)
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
