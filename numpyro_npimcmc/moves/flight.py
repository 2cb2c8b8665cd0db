"""The flight of the built-in moves, which runs as machine code.

It calls the machine code of the paths that have some, and returns to Python for all others. Like
its subclasses it keeps to the subset that ``native`` compiles, but for the methods that say not.
"""

import math
from collections.abc import Callable
from typing import Any, Generic

from numpyro_npimcmc import cancellation
from numpyro_npimcmc.moves.atlas import CELLS, GRADIENT, RESULTS, WEIGHT, Atlas, C, Route
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.native import jit
from numpyro_npimcmc.native.primitives import in_python
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Floats, Record, Records, record
from numpyro_npimcmc.target import Address, Supply

FREE_GROWTH = 20
"""A proposal from a vague prior can be thousands of sites long, and is nearly always refused. So
one that goes between m and M sites is only followed with the chance (m + this) / (M - m). That is
the same on the way back, so it is exact, and no size is out of reach.
"""

WORK_BETWEEN_CHECKS = 1_000_000  # for Ctrl-C, in doubles that evaluations have filled


class _Abandoned(BaseException):
    """Ends a run of the model that has grown too much."""


@record
class CompiledFlight(Record, Generic[C]):
    """One object serves all the flights of a move. Each starts where the last one landed."""

    rng: Random
    watched: bool  # by warm-up
    power: float  # zero if the target has no shortcut
    pinned: bool

    point: Point | None  # what the next three stand for
    start: Route[C]
    start_x: Floats
    start_weight: float
    accept_prob: float
    evaluations: int

    route: Route[C]
    log_weight: float
    held: Records[C]  # all that may have a value
    results: Floats  # of the last evaluation, which the next may overwrite
    scale: float  # what they are still to be multiplied by
    messages: Floats  # to and from Python

    fewest: int  # sites, since `anchor`
    most: int
    fresh: int  # sites that this evaluation has added
    luck: float  # uniform; NaN until it is needed
    abandoned: bool
    wasted: int  # sites of the runs that were abandoned; warm-up clears it
    work: int

    # These run in Python.

    def __init__(self, context: Context, make_coordinate: Callable[[Address], C]) -> None:
        super().__init__(start_x=Floats(), held=Records(), messages=Floats())
        self.rng, self.point = context.rng.compiled, None
        self.context, self.atlas = context, Atlas(make_coordinate)
        self._fly = jit.bind(type(self).fly, self) if context.jit else self.fly

    def begin_at(self, point: Point) -> None:
        if self.atlas.is_full(len(point.x)):
            self.forget(len(point.x))
        if point is not self.point:
            self.load(point)

    def run(self) -> int:
        context = self.context
        self.power, self.pinned = context.target.shortcut or (0.0, False)
        self.watched, self.evaluations = context.warming_up, 0
        chance = self._fly()
        context.effort.evaluations += self.evaluations
        return chance

    def load(self, point: Point) -> None:
        self.point, self.start = point, self.atlas.route(point.path)
        self.start_weight = point.log_weight
        self.start_x.assign(point.x.values())

    def forget(self, dimension: int) -> None:
        self.point = None
        self.held.clear()
        self.atlas.forget(dimension)

    def landing(self, gradient: list[float] | None = None) -> Point:
        path = self.start.path
        x = dict(zip(path.addresses, self.start_x.tolist(), strict=True))
        self.point = Point(x, path, self.start_weight, gradient)
        return self.point

    @in_python
    def _ask_target(self, what: int, hint: Route[C]) -> None:
        atlas, known = self.atlas, zip(hint.path.addresses, self.messages.tolist(), strict=False)

        def read(address: Address) -> float:
            x = self.read(atlas.coordinate(address))
            if self.abandoned and what < CELLS:
                raise _Abandoned
            return x

        try:
            answer: Any = getattr(self.context.target, RESULTS[what])(
                Supply(read, known), hint.path
            )
        except _Abandoned:
            self.wasted += self.fresh
            return
        if what < CELLS:
            self.route = atlas.route(answer[0])
            answer = [answer[1], *answer[2]] if what == GRADIENT else answer[1:]
        self.messages.assign(answer)
        if self.power:
            atlas.ask_for_code(hint, what)  # it may be on the way to routes that have code
            if what < CELLS and self.route is not hint:
                atlas.ask_for_code(self.route, what)

    @in_python
    def _check_for_interrupt(self) -> None:
        self.work = 0
        cancellation.check()

    # These are compiled.

    def fly(self) -> int:
        """The whole move. Returns the chance that was accepted, or zero."""
        raise NotImplementedError

    def extend(self, coordinate: C) -> float:
        """The present value of a coordinate that the start lacked."""
        raise NotImplementedError

    def take_off(self) -> None:
        for coordinate in self.held:
            coordinate.x = math.nan
        self.held.clear()
        for i, coordinate in enumerate(self.start.coordinates):
            coordinate.origin = self.start_x[i]
            self.hold(coordinate, coordinate.origin)
        self.route, self.log_weight = self.start, self.start_weight
        self.anchor()

    def anchor(self) -> None:
        """Begins a proposal at the present route. See ``FREE_GROWTH``."""
        self.fewest, self.most = self.route.num_sites, self.route.num_sites
        self.luck, self.abandoned = math.nan, False

    def _span(self, num_sites: int) -> None:
        self.fewest, self.most = min(self.fewest, num_sites), max(self.most, num_sites)
        if self.most - self.fewest > self.fewest + FREE_GROWTH:
            if math.isnan(self.luck):
                self.luck = self.rng.random()
            self.abandoned = self.luck * (self.most - self.fewest) > self.fewest + FREE_GROWTH

    def hold(self, coordinate: C, x: float) -> None:
        coordinate.x = x
        self.held.append(coordinate)

    def read(self, coordinate: C) -> float:
        if math.isnan(coordinate.x):
            self.hold(coordinate, self.extend(coordinate))
            self.fresh += coordinate.opens_site
            if self.fresh > self.most:
                self._span(self.fresh)
        return coordinate.x

    def land(self) -> None:
        self.start, self.start_weight = self.route, self.log_weight
        self.start_x.clear()
        for coordinate in self.route.coordinates:
            self.start_x.append(coordinate.x)

    def weigh(self, what: int) -> None:
        """Finds the route and the weight. After ``GRADIENT``, the slopes follow it in
        ``results``.
        """
        before, self.fresh = self.route, 0
        self.compute(what)
        self.evaluations += 1 if what == WEIGHT else 2
        self._span(self.route.num_sites)
        if self.abandoned:
            self.route, self.log_weight = before, -math.inf
        elif self.pinned and self.route.discrete_layout != self.start.discrete_layout:
            self.log_weight = -math.inf
        else:
            self.log_weight = self.scale * self.results[0]

    def compute(self, what: int) -> None:
        if self.work > WORK_BETWEEN_CHECKS:
            self._check_for_interrupt()
        route, passed = self.route, 0
        while (code := route.code[what]) is not None:
            known = _gather(route, code.memory, code.num_results)
            status, first = code.run(known), code.memory[0]
            self.work += 100 + len(code.memory)
            if status < 0:
                for i in range(known, -status):
                    self.read(route.coordinates[i])
                    if self.abandoned:
                        return
            elif status > passed:
                route, passed = route.forks[status - 1].follow(first, route), status
            elif status or math.isnan(first):  # the way is unknown, or the target may want to warn
                break
            else:
                self.route, self.results, self.scale = route, code.memory, self.power
                return
        self.messages.resize(len(route.coordinates))
        self.messages.resize(_gather(route, self.messages, 0))
        self._ask_target(what, route)
        self.results, self.scale = self.messages, 1.0


def _gather(route: Route[C], into: Floats, first: int) -> int:
    """Copies the route's coordinates up to the first that is missing, and counts them."""
    for i, coordinate in enumerate(route.coordinates):
        if math.isnan(coordinate.x):
            return i
        into[first + i] = coordinate.x
    return len(route.coordinates)
