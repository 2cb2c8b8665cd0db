"""Evaluates a graph, from Python or from machine code."""

import math
from collections.abc import Callable
from typing import Generic

from numpyro_npimcmc._support import cancellation
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import by_address, copy_floats, dispatched, in_python
from numpyro_npimcmc.native.records import Borrowed, Floats, Records, record
from numpyro_npimcmc.runtime import spans
from numpyro_npimcmc.runtime.blocks import (
    ALL_HELD,
    CELLS,
    GRADIENT,
    VALUES,
    WEIGHT,
    Code,
    Graph,
    Join,
    Stretch,
)
from numpyro_npimcmc.runtime.route import C, Route
from numpyro_npimcmc.target import Address, Origin

WORK_BETWEEN_CHECKS = 1_000_000  # for Ctrl-C, in doubles that evaluations have filled
LOST = -1  # the status of a stretch that cannot be run


@by_address
def _run_code(address: int, memory: int, known: int) -> int:
    raise NotImplementedError


@record
class Walker(Dispatching, Generic[C]):
    """Evaluates a graph, and extends the state by the coordinates that are read on the way.

    It keeps to the subset that ``native`` compiles, but for the methods that say not.
    """

    graph: Graph
    table: Records[C | None]  # by the address's number
    assigned: Records[C]  # all that may have a value
    results: Borrowed  # of the last evaluation, which the next may overwrite
    gathered: Floats  # the results of several stretches
    saved: Floats  # the stretches' inputs, for the way back of a gradient
    routes: int  # filled so far
    all_held: bool  # whether a walk may count on that
    compiled_only: bool  # whether a walk is lost where there is no machine code
    abandoned: bool  # set by `extend` to end the walk
    line: int  # of the origin of the coordinate that `extend` is asked for
    level: int
    status: int  # from Python
    work: int

    # These run in Python.

    def __init__(self, make_coordinate: Callable[[Address], C]) -> None:
        super().__init__(table=Records(), assigned=Records(), gathered=Floats(), saved=Floats())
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
    def _meet(self, stretch: Stretch, index: int) -> None:
        self.coordinate(stretch.path.addresses[index])

    @in_python
    def _prepare(self, stretch: Stretch, what: int) -> None:
        try:
            stretch.prepare(what)
        except Exception as error:
            self.on_failure(error)

    @in_python
    def _interpret(self, stretch: Stretch, what: int, known: int) -> None:
        def read(index: int) -> float:
            return self.read_in_python(stretch.path.addresses[index], stretch.path.origins[index])

        self.status = LOST
        try:
            self.status = stretch.interpret(what, known, read)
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
        route.stretches.clear()
        route.coordinates.clear()

    def add(self, route: Route[C], stretch: Stretch) -> bool:
        """Returns False if the route has then read a coordinate twice."""
        route.stretches.append(stretch)
        route.num_sites += stretch.num_sites
        route.layout = route.layout * stretch.layout.shift + stretch.layout.value
        discrete = stretch.discrete_layout
        route.discrete_layout = route.discrete_layout * discrete.shift + discrete.value
        first, once = len(route.coordinates), True
        route.coordinates.resize(first + len(stretch.reads))
        for i in range(len(stretch.reads)):
            coordinate = self._look_up(stretch, i)
            once = once & (coordinate.visitor != route.number)
            coordinate.visitor, route.coordinates[first + i] = route.number, coordinate
        return once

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
        join, once = self.graph.root, True
        while (stretch := self._cross(join, what)) is not None:
            once = once & self.add(route, stretch)
            if stretch.recheck_after:
                stretch.uses += 1
                route.unchecked = route.unchecked | stretch.unchecked
                route.unweighed = route.unweighed | stretch.unweighed
                route.overdue = route.overdue | (stretch.uses > stretch.recheck_after)
            if stretch.dead_end or len(route.coordinates) > self.graph.max_dim:
                return False
            code = stretch.code[self._index(_forward(stretch, what))]
            assert code is not None
            if stretch.onward is None and len(route.stretches) == 1:
                self.results = code.memory
                return True
            if not (once or what == VALUES):  # two sites share a name, which a real run reports
                return False
            if what != GRADIENT:
                _append(self.gathered, code.memory, 0, code.num_results)
            if stretch.onward is None:
                self.results = self.gathered
                return what != GRADIENT or self._pull_back(route, code)
            if what == GRADIENT:
                size = code.first_coordinate + len(stretch.reads) - code.first_load
                _append(self.saved, code.memory, code.first_load, size)
            spans.store(stretch.stores, code.memory, code.num_results, self.graph.registers)
            join = stretch.onward
        return False

    def needs_check(self, route: Route[C], has_weight: bool) -> bool:
        """Whether the results of a walk must be compared with a real run before they are used."""
        if route.unchecked or (route.unweighed and has_weight):
            return True
        return route.overdue and self.graph.walks >= self.graph.no_recheck_before

    def _cross(self, join: Join, what: int) -> Stretch | None:
        """The stretch from this join whose guards hold, once it has run."""
        stretch, passed, is_sure = join.guess, 0, False
        while stretch is not None:
            wanted = _forward(stretch, what)
            # A guess is not worth differentiating, or any other preparation.
            tried = wanted if is_sure or stretch.code[self._index(wanted)] is not None else WEIGHT
            if (code := self._code(stretch, tried)) is None:
                break
            spans.load(stretch.loads, self.graph.registers, code.memory, code.first_load)
            status = self._run(stretch, code, tried, self._gather(stretch, code))
            is_sure = not status
            if is_sure and tried == wanted:
                if code.address:
                    join.guess = stretch
                return stretch
            if not is_sure:
                if status <= passed:  # two tiers may round a guard on the edge differently
                    break
                stretch, passed = stretch.forks[status - 1].follow(code.memory[0]), status
        return None

    def _index(self, what: int) -> int:
        return what + ALL_HELD if self.all_held and what < CELLS else what

    def _code(self, stretch: Stretch, what: int) -> Code | None:
        code = stretch.code[self._index(what)]
        if self.compiled_only and what < CELLS and (code is None or not code.address):
            return None
        if code is None:
            self._prepare(stretch, self._index(what))
        return stretch.code[self._index(what)]

    def _gather(self, stretch: Stretch, code: Code) -> int:
        """Copies the coordinates up to the first that is missing, and counts them."""
        for i, number in enumerate(stretch.reads):
            coordinate = self.table[number] if number < len(self.table) else None
            if coordinate is None or math.isnan(coordinate.x):
                return i
            code.memory[code.first_coordinate + i] = coordinate.x
        return len(stretch.reads)

    def _look_up(self, stretch: Stretch, index: int) -> C:
        number = stretch.reads[index]
        if number >= len(self.table) or self.table[number] is None:
            self._meet(stretch, index)
        return self.table[number]  # type: ignore[return-value]

    def _run(self, stretch: Stretch, code: Code, what: int, known: int) -> int:
        self.work += 100 + len(code.memory)
        while code.address:
            status = _run_code(code.address, code.memory.start, known)
            if status > 0 and math.isnan(code.memory[0]):  # only Python can name an array's outcome
                break
            if status >= 0:
                return status
            for i in range(known, -status):
                self.line, self.level = stretch.lines[i], stretch.levels[i]
                code.memory[code.first_coordinate + i] = self.read(self._look_up(stretch, i))
                if self.abandoned:
                    return LOST
            known = -status
        self._interpret(stretch, self._index(what), known)
        return self.status

    def _pull_back(self, route: Route[C], last: Code) -> bool:
        """Differentiates the route's stretches in reverse. The last one has been already."""
        cotangents, end = self.graph.cotangents, len(route.coordinates) + 1
        self.gathered.resize(end)
        self.gathered[0], whole = last.memory[0], True
        for i in range(len(route.stretches)):
            stretch = route.stretches[len(route.stretches) - 1 - i]
            code, count = self._code(stretch, GRADIENT), len(stretch.reads)
            forward = stretch.code[self._index(WEIGHT)]
            if code is None:
                break
            if i and forward is not None:
                loaded = forward.first_coordinate - forward.first_load
                first = len(self.saved) - loaded - count
                copy_floats(code.memory, code.first_load, self.saved, first, loaded)
                copy_floats(code.memory, code.first_coordinate, self.saved, first + loaded, count)
                self.saved.resize(first)
                seeds = code.first_load + loaded
                spans.take(stretch.stores, stretch.smooth_stores, cotangents, code.memory, seeds)
                whole = whole & (self._run(stretch, code, GRADIENT, count) == 0)
            end -= count
            copy_floats(self.gathered, end, code.memory, code.num_results - count, count)
            spans.accumulate(
                stretch.loads, stretch.smooth_loads, code.memory, code.num_results, cotangents
            )
        else:
            return whole
        return False


class Abandoned(BaseException):
    """Ends an evaluation in Python."""


def _forward(stretch: Stretch, what: int) -> int:
    return WEIGHT if what == GRADIENT and stretch.onward is not None else what


def _append(to: Floats, source: Floats, first: int, count: int) -> None:
    to.resize(len(to) + count)
    copy_floats(to, len(to) - count, source, first, count)
