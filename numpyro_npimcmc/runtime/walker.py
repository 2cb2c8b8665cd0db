"""Evaluates a graph, from Python or from machine code."""

import math
from collections.abc import Callable
from typing import Generic

from numpyro_npimcmc._support import cancellation
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import by_address, copy_floats, dispatched, hot, in_python
from numpyro_npimcmc.native.records import Borrowed, Floats, Records, record
from numpyro_npimcmc.runtime import spans
from numpyro_npimcmc.runtime.blocks import (
    ALL_HELD,
    GRADIENT,
    INTERVALS,
    RESULTS,
    VALUES,
    WEIGHT,
    WEIGHT_REGISTER,
    Block,
    BlockGraph,
    Code,
    Join,
)
from numpyro_npimcmc.runtime.route import C, Route
from numpyro_npimcmc.runtime.trail import Trail
from numpyro_npimcmc.target import Address, Origin

WORK_BETWEEN_CHECKS = 1_000_000  # doubles that evaluations fill between two checks for Ctrl-C
LOST = -1  # the status of a block that cannot be run


@by_address
def run_code(address: int, memory: int, known: int) -> int:
    raise NotImplementedError


@record
class Walker(Dispatching, Generic[C]):
    """Evaluates a graph, and extends the state by the coordinates that are read on the way.

    A walk is *lost* if it needs a block that the graph lacks. Except for the methods that are
    marked to run in Python, this class keeps to the subset that ``native`` compiles.
    """

    graph: BlockGraph
    table: Records[C | None]  # by the address's number
    assigned: Records[C]  # the coordinates that may have a value
    results: Borrowed  # of the last evaluation, which the next may overwrite
    gathered: Floats  # the results of several blocks
    saved: Floats  # the blocks' inputs, for the way back of a gradient
    routes: int  # how many have been filled; each gets the next number
    all_held: bool  # whether all discrete coordinates are known to be held
    compiled_only: bool  # whether a walk is lost where there is no machine code
    abandoned: bool  # set by `extend` to end the walk
    line: int  # where the model reads the coordinate that `extend` is asked for
    level: int  # and at which depth of recursion
    status: int  # what the interpreter returned
    work: int  # since the last check for Ctrl-C
    trails: Records[Trail | None]  # for each of `RESULTS`; None if its walks always run every block
    follows_trails: bool  # never together with `all_held`

    # These run in Python.

    def __init__(self, make_coordinate: Callable[[Address], C]) -> None:
        super().__init__(table=Records(), assigned=Records(), gathered=Floats(), saved=Floats())
        self.trails = Records([None] * len(RESULTS))
        self._make_coordinate = make_coordinate
        self.coordinates: dict[Address, C] = {}

    def coordinate(self, address: Address) -> C:
        if address not in self.coordinates:
            coordinate = self.coordinates[address] = self._make_coordinate(address)
            coordinate.address, coordinate.x = address, math.nan
            coordinate.discrete, coordinate.opens_site = address.discrete, not any(address.index)
            self.table.resize(max(len(self.table), address.number + 1))
            self.table[address.number] = coordinate
        return self.coordinates[address]

    def forget(self) -> None:
        self.coordinates, self.table, self.assigned = {}, Records(), Records()

    def read_in_python(self, address: Address, origin: Origin) -> float:
        self.line, self.level = origin.line, origin.level
        x = self.read(self.coordinate(address))
        if self.abandoned:
            raise Abandoned
        return x

    def on_failure(self, error: Exception) -> None:
        """The compiler has failed. The walk is lost unless this raises."""

    @in_python
    def _meet(self, block: Block, index: int) -> None:
        self.coordinate(block.path.addresses[index])

    @in_python
    def _prepare(self, block: Block, what: int) -> None:
        try:
            block.prepare(what)
        except Exception as error:
            self.on_failure(error)

    @in_python
    def _review(self, block: Block, what: int) -> None:
        try:
            block.review(what)
        except (ModelError, Warning):
            raise
        except Exception as error:
            self.on_failure(error)

    @in_python
    def _interpret(self, block: Block, what: int, known: int) -> None:
        def read(index: int) -> float:
            return self.read_in_python(block.path.addresses[index], block.path.origins[index])

        self.status = LOST
        try:
            self.status = block.interpret(what, known, read)
        except Abandoned:
            pass
        except (ModelError, Warning):
            raise
        except Exception as error:
            self.on_failure(error)

    @in_python
    def _check_for_interrupt(self) -> None:
        self.work = 0
        cancellation.check()

    # These are compiled.

    @dispatched
    def extend(self, coordinate: C) -> float:
        """The value of a coordinate that has none yet."""
        raise NotImplementedError

    def assign(self, coordinate: C, x: float) -> None:
        coordinate.x = x
        self.assigned.append(coordinate)

    def clear(self) -> None:
        for coordinate in self.assigned:
            coordinate.x = math.nan
        self.assigned.clear()

    def read(self, coordinate: C) -> float:
        if math.isnan(coordinate.x):
            self.assign(coordinate, self.extend(coordinate))
        return coordinate.x

    def begin(self, route: Route[C]) -> None:
        self.routes += 1
        route.number, route.num_sites, route.layout, route.discrete_layout = self.routes, 0, 0, 0
        route.unchecked, route.unweighed, route.overdue = False, False, False
        route.repeats, route.weight = False, 0.0
        route.blocks.clear()
        route.coordinates.clear()

    def add(self, route: Route[C], block: Block) -> None:
        route.blocks.append(block)
        route.add_layout(block)
        first = len(route.coordinates)
        route.coordinates.resize(first + len(block.reads))
        for i in range(len(block.reads)):
            coordinate = self._look_up(block, i)
            route.coordinates[first + i] = coordinate
            route.visit(coordinate)

    @hot
    @dispatched
    def walk(self, what: int, route: Route[C]) -> bool:
        """Fills the route and ``results``. Returns False if it takes a real run to do that.

        After ``GRADIENT``, the slopes follow the weight.
        """
        if self.work > WORK_BETWEEN_CHECKS:
            self._check_for_interrupt()
        self.begin(route)
        self.gathered.clear()
        self.saved.clear()
        self.graph.walks += 1
        join, trail = self.graph.root, self.trails[what] if self.follows_trails else None
        if trail is not None:
            trail.begin(self.gathered)
            join = trail.go_on(None, 0.0, join, route)  # type: ignore[arg-type]
        while True:
            if (block := self._cross(join, what)) is None:
                return False
            self.add(route, block)
            if block.recheck_after:
                block.uses += 1
                route.unchecked = route.unchecked | block.unchecked
                route.unweighed = route.unweighed | block.unweighed
                route.overdue = route.overdue | (block.uses > block.recheck_after)
            if block.dead_end or len(route.coordinates) > self.graph.max_dim:
                return False
            code = block.code[self._index(_forward(block, what))]
            assert code is not None
            if block.onward is None and len(route.blocks) == 1:
                self.results = code.memory
                return True
            if route.repeats and what != VALUES:  # two sites share a name, which a real run reports
                return False
            if block.onward is None:
                return self._finish(what, route, code)
            if what == GRADIENT:
                size = code.first_coordinate + len(block.reads) - code.first_load
                spans.append(self.saved, code.memory, code.first_load, size)
            spans.append(self.gathered, code.memory, 0, code.num_results)
            registers = self.graph.registers
            spans.store(block.stores, code.memory, code.num_results, registers)
            term, registers[WEIGHT_REGISTER] = registers[WEIGHT_REGISTER], 0.0
            route.weight += term
            join = block.onward
            if trail is not None:
                join = trail.go_on(block, term, join, route)  # type: ignore[arg-type]

    @dispatched
    def _finish(self, what: int, route: Route[C], last: Code) -> bool:
        """Puts together the results of several blocks."""
        self.results = self.gathered
        if what == GRADIENT:
            return self._pull_back(route, last)
        spans.append(self.gathered, last.memory, 0, last.num_results)
        if what == WEIGHT:
            self.gathered[0] += route.weight
        if not self.follows_trails or (trail := self.trails[what]) is None:
            return True
        # Where a walk keeps to machine code, a full one may get lost though this one did not.
        if not self.compiled_only and trail.is_due_for_check():
            trail.expected.copy(self.gathered)
            layout, self.follows_trails = route.layout, False
            found = self.walk(what, route)
            self.follows_trails = True
            if not found:  # two tiers round a guard differently here, so a real run has to decide
                return False
            trail.confirm(route.layout == layout, self.gathered)
        trail.finished = route.number
        if trail.is_stale:
            trail.keep(route)  # type: ignore[arg-type]
        return True

    def needs_check(self, route: Route[C], has_weight: bool) -> bool:
        """Whether the results of a walk must be compared with a real run before they are used."""
        if route.unchecked or (route.unweighed and has_weight):
            return True
        return route.overdue and self.graph.walks >= self.graph.no_recheck_before

    def _cross(self, join: Join, what: int) -> Block | None:
        """The block from this join whose guards hold, once it has run."""
        block, passed, is_sure = join.guess, 0, False
        while block is not None:
            wanted = _forward(block, what)
            # A guess is not worth differentiating, or any other preparation.
            tried = wanted if is_sure or block.code[self._index(wanted)] is not None else WEIGHT
            if (code := self._code(block, tried)) is None:
                break
            spans.load(block.loads, self.graph.registers, code.memory, code.first_load)
            status = self._run(block, code, tried, self._gather(block, code))
            is_sure = not status
            if is_sure and tried == wanted:
                if code.address:
                    join.guess = block
                return block
            if not is_sure:
                if status <= passed:  # two tiers may round a guard on the edge differently
                    break
                block, passed = block.forks[status - 1].follow(code.memory[0]), status
        return None

    def _index(self, what: int) -> int:
        return what + ALL_HELD if self.all_held and what < INTERVALS else what

    def _code(self, block: Block, what: int) -> Code | None:
        code = block.code[self._index(what)]
        if self.compiled_only and what < INTERVALS and (code is None or not code.address):
            return None
        if code is None:
            self._prepare(block, self._index(what))
        return block.code[self._index(what)]

    def _gather(self, block: Block, code: Code) -> int:
        """Copies the coordinates up to the first that is missing, and counts them."""
        for i, number in enumerate(block.reads):
            coordinate = self.table[number] if number < len(self.table) else None
            if coordinate is None or math.isnan(coordinate.x):
                return i
            code.memory[code.first_coordinate + i] = coordinate.x
        return len(block.reads)

    def _look_up(self, block: Block, index: int) -> C:
        number = block.reads[index]
        if number >= len(self.table) or self.table[number] is None:
            self._meet(block, index)
        return self.table[number]  # type: ignore[return-value]

    def _run(self, block: Block, code: Code, what: int, known: int) -> int:
        self.work += 100 + len(code.memory)
        code.calls_to_review -= 1
        if code.calls_to_review == 0:
            self._review(block, self._index(what))
        status = known
        while code.address:
            status = run_code(code.address, code.memory.start, status)
            if status > 0 and math.isnan(code.memory[0]):  # only Python can name an array's outcome
                break
            if status >= 0:
                return status
            for i in range(known, -status):
                self.line, self.level = block.lines[i], block.levels[i]
                code.memory[code.first_coordinate + i] = self.read(self._look_up(block, i))
                if self.abandoned:
                    return LOST
            known = -status
        self._interpret(block, self._index(what), known)
        return self.status

    def _pull_back(self, route: Route[C], last: Code) -> bool:
        """Differentiates the route's blocks in reverse. The last one has been already."""
        cotangents, end = self.graph.cotangents, len(route.coordinates) + 1
        self.gathered.resize(end)
        self.gathered[0], whole = last.memory[0] + route.weight, True
        for i in range(len(route.blocks)):
            block = route.blocks[len(route.blocks) - 1 - i]
            code, count = self._code(block, GRADIENT), len(block.reads)
            forward = block.code[self._index(WEIGHT)]
            if code is None:
                break
            if i and forward is not None:
                loaded = forward.first_coordinate - forward.first_load
                first = len(self.saved) - loaded - count
                copy_floats(code.memory, code.first_load, self.saved, first, loaded)
                copy_floats(code.memory, code.first_coordinate, self.saved, first + loaded, count)
                self.saved.resize(first)
                seeds = code.first_load + loaded
                spans.take(block.stores, block.smooth_stores, cotangents, code.memory, seeds)
                whole = whole & (self._run(block, code, GRADIENT, count) == 0)
            end -= count
            copy_floats(self.gathered, end, code.memory, code.num_results - count, count)
            spans.accumulate(
                block.loads, block.smooth_loads, code.memory, code.num_results, cotangents
            )
        else:
            return whole
        return False


class Abandoned(BaseException):
    """Ends an evaluation in Python."""


def _forward(block: Block, what: int) -> int:
    return WEIGHT if what == GRADIENT and block.onward is not None else what
