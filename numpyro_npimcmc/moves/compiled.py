"""The proposal of the built-in moves, which runs as machine code.

It evaluates the target by walking the graph of blocks, and returns to Python only where that takes
a real run of the model. Its methods, and those of its subclasses, keep to the subset that
``native`` compiles, unless they are marked as running in Python.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, cast

from numpyro_npimcmc._support import stack
from numpyro_npimcmc.moves.core import Context, Effort
from numpyro_npimcmc.moves.stage import Stage
from numpyro_npimcmc.moves.trace import Trace, pointers_to_blocks
from numpyro_npimcmc.native.primitives import dispatched, in_python
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Floats, Records, record
from numpyro_npimcmc.runtime.blocks import GRADIENT, INTERVALS, NO_GRAPH, RESULTS, WEIGHT, Block
from numpyro_npimcmc.runtime.route import C, Route
from numpyro_npimcmc.runtime.walker import Abandoned, Walker
from numpyro_npimcmc.target import Address, Origin, Path, Supply

FREE_GROWTH = 20
"""A proposal from a vague prior can be thousands of sites long, and is nearly always rejected. So
one that goes between m and M sites is abandoned, except with probability (m + g) / (M - m), where g
is this allowance. The reverse move has the same probability, so the chain stays exact, and it can
reach any size.

If warm-up evaluates many long proposals and hardly accepts one, it lowers the allowance to the mean
change that it does accept, and the probability is then squared.
"""
LONG_TRIES = 8  # Warm-up lowers the allowance at this many long proposals for each accepted one.

# A proposal remembers every coordinate that it has met. Beyond these limits it forgets them all.
MAX_COORDINATES, MAX_COORDINATES_PER_DIMENSION = 100_000, 20


@record
class CompiledProposal(Walker[C], Generic[C]):
    """One object serves all the proposals of a move. Each starts where the last one ended."""

    rng: Random
    watched: bool  # whether warm-up is collecting statistics
    power: float  # the inverse temperature, or zero if the target has no graph to walk
    known_paths_only: bool  # whether to abandon an evaluation rather than run the model
    frozen: bool  # whether to abandon an evaluation rather than extend the state
    needs_origins: bool

    trace: Trace
    effort: Effort
    version: int  # of the trace, when the next three fields were last equal to it
    start: Route[C]
    start_x: Floats
    start_weight: float
    accept_prob: float
    evaluations: int
    misses: int  # evaluations that the graph could not answer

    route: Route[C]
    log_weight: float
    slopes: Floats
    routes_in_turn: Records[Route[C]]  # the start, the present one, and one to fill
    scale: float  # the factor by which `results` must still be multiplied
    messages: Floats  # carries coordinates to Python, and the results of a real run back
    lost: bool  # whether the move must be rejected as a whole, whatever it has accepted
    given: Records[Block]  # the blocks of a path from elsewhere, which have yet to become a route

    # These fields limit long proposals, as `FREE_GROWTH` describes.
    fewest: int  # the fewest sites of any route since `anchor`
    most: int  # the most sites of any route since `anchor`
    fresh: int  # the number of sites that this evaluation has added
    free_growth: int
    long_tries: int  # the number of long proposals that were evaluated to their end
    long_changes: int  # the number of long proposals that were accepted
    changes: int  # the number of accepted proposals that changed the number of sites
    total_change: int  # the sum of those changes, without their signs
    luck: float  # the uniform draw that decides whether to abandon; NaN until it is needed
    wasted: int  # the number of sites in abandoned real runs, since warm-up last cleared it

    # These run in Python.

    def __init__(self, context: Context, make_coordinate: Callable[[Address], C]) -> None:
        super().__init__(make_coordinate)
        self.start_x, self.slopes, self.messages = Floats(), Floats(), Floats()
        recent: dict[bytes, Path] = {}
        self.routes_in_turn, self.given = Records([Route[C](recent) for _ in range(3)]), Records()
        self.start = self.route = self.routes_in_turn[0]
        self.rng, self.context, self.free_growth = context.rng.compiled, context, FREE_GROWTH
        self.trace, self.effort, self.version = context.trace, context.effort, -1

    def is_full(self) -> bool:
        """Whether it is time to :meth:`forget` the coordinates that it has met."""
        most = MAX_COORDINATES + MAX_COORDINATES_PER_DIMENSION * len(self.trace.x)
        return len(self.coordinates) > most

    def as_stage(self) -> Stage:
        """Takes over the context's present settings."""
        context = self.context
        self.graph, self.power, *_ = context.target.shortcut or (NO_GRAPH, 0.0)
        self.watched = context.warming_up
        self.known_paths_only = self.compiled_only = context.known_paths_only
        return cast(Stage, self)

    def forget(self) -> None:
        super().forget()
        self.version = -1

    def suggest_growth(self) -> int:
        if self.long_tries < LONG_TRIES * (1 + self.long_changes):
            return FREE_GROWTH
        return min(math.ceil(self.total_change / max(self.changes, 1)) + 1, FREE_GROWTH)

    @in_python
    def _ask_target(self, what: int) -> None:
        def read(address: Address) -> float:
            place = stack.place_in_model() if self.needs_origins else ()
            return self.read_in_python(address, Origin(*place))

        known = zip(self.start.path.addresses, self.messages.tolist(), strict=True)
        x = Supply(read, [pair for pair in known if pair[1] == pair[1]])
        self.trace.needs_python = True
        try:
            answer: Any = getattr(self.context.target, RESULTS[what])(x)
        except Abandoned:
            self.wasted += self.fresh
            return
        if what < INTERVALS:
            self.trace.keep(answer[0])
            self.given.frombytes(pointers_to_blocks(answer[0]))
            answer = [answer[1], *answer[2]] if what == GRADIENT else answer[1:]
        self.messages.assign(answer)

    # These are compiled.

    @dispatched
    def apply(self) -> None:
        """Makes the whole move: :meth:`arrive`, its proposals, :meth:`leave`, and its report."""
        raise NotImplementedError

    def arrive(self) -> bool:
        """Starts at the trace. Returns whether that has moved since this proposal left it."""
        self.evaluations, self.lost = 0, False
        has_moved = self.version != self.trace.version
        if has_moved:
            self._load()
        return has_moved

    def leave(self, chance: int) -> int:
        """:param chance: which proposal was accepted, from 1, or else 0. Returned if it stands."""
        self.effort.evaluations += self.evaluations
        if self.lost:
            self._load()
            return 0
        if chance:
            self.trace.move_to(self.start.blocks, self.start_x, self.start_weight)
            self.version = self.trace.version
        return chance

    @dispatched
    def _load(self) -> None:
        self.given.copy(self.trace.route.blocks)
        self._follow(self.start)
        self.start_x.copy(self.trace.x)
        self.start_weight, self.version = self.trace.log_weight, self.trace.version

    @dispatched
    def draw(self, coordinate: C) -> float:
        """The value of a coordinate that has none yet."""
        raise NotImplementedError

    @dispatched
    def _follow(self, route: Route[C]) -> None:
        self.begin(route)
        for block in self.given:
            self.add(route, block)
        self.given.clear()

    def reset(self) -> None:
        """Goes back to the start."""
        self.clear()
        for i, coordinate in enumerate(self.start.coordinates):
            coordinate.old = self.start_x[i]
            self.assign(coordinate, coordinate.old)
        self.route, self.log_weight = self.start, self.start_weight
        self.anchor()

    def anchor(self) -> None:
        """Begins a proposal at the present route. See ``FREE_GROWTH``."""
        self.fewest, self.most = self.route.num_sites, self.route.num_sites
        self.luck, self.abandoned = math.nan, False

    def _span(self, num_sites: int) -> None:
        self.fewest, self.most = min(self.fewest, num_sites), max(self.most, num_sites)
        chance = (self.fewest + self.free_growth) / max(self.most - self.fewest, 1)
        if chance < 1:
            if math.isnan(self.luck):
                self.luck = self.rng.random()
            if self.luck > (chance * chance if self.free_growth < FREE_GROWTH else chance):
                self.abandoned = True

    def extend(self, coordinate: C) -> float:
        if self.frozen:
            self.abandoned = True
            return 0.0
        self.fresh += coordinate.opens_site
        if self.fresh > self.most:
            self._span(self.fresh)
        return self.draw(coordinate)

    def accept(self) -> None:
        change = int(abs(float(self.route.num_sites - self.start.num_sites)))
        self.changes += change > 0
        self.long_changes += change > FREE_GROWTH
        self.total_change += change
        self.start, self.start_weight = self.route, self.log_weight
        self.start_x.clear()
        for coordinate in self.route.coordinates:
            self.start_x.append(coordinate.x)

    @dispatched
    def weigh(self, what: int) -> None:
        """Finds the route and the weight, and after ``GRADIENT`` the slopes."""
        self.fresh = 0
        route = self.compute(what)
        self.log_weight = -math.inf
        if not self.abandoned:
            self._span(route.num_sites)
        if not self.abandoned:
            self.route, self.log_weight = route, self.scale * self.results[0]
            self.long_tries += self.most - self.fewest > FREE_GROWTH
        if what == GRADIENT:
            self._keep_slopes(len(route.coordinates) if self.log_weight > -math.inf else 0)

    def probe(self, layout: int) -> bool:
        """Finds the slopes and keeps the route. False unless the model reads just that layout."""
        self.frozen = True
        route = self.compute(GRADIENT)
        self.frozen = False
        if self.abandoned or route.layout != layout or not math.isfinite(self.results[0]):
            return False
        self._keep_slopes(len(route.coordinates))
        return True

    def _keep_slopes(self, count: int) -> None:
        self.slopes.resize(count)
        for i in range(count):
            self.slopes[i] = self.scale * self.results[i + 1]

    def spare_route(self) -> Route[C]:
        route = self.routes_in_turn[0]
        for other in self.routes_in_turn:
            if other is not self.start and other is not self.route:
                route = other
        return route

    @dispatched
    def compute(self, what: int) -> Route[C]:
        route = self.spare_route()
        self.scale = self.power
        # A weight of NaN is left to the target, which counts it and looks for its cause.
        found = self.walk(what, route) and not (what < INTERVALS and math.isnan(self.results[0]))
        if not (found or self.abandoned):
            self.misses += 1
            self.abandoned = self.known_paths_only and what < INTERVALS
        if found and what < INTERVALS and not self.known_paths_only:  # the target makes any check
            found = not self.needs_check(route, math.isfinite(self.results[0]))
        if not (found or self.abandoned):
            self.messages.clear()
            for coordinate in self.start.coordinates:
                self.messages.append(coordinate.x)
            self._ask_target(what)
            self._follow(route)
            self.results, self.scale = self.messages, 1.0
        if not self.abandoned:
            self.evaluations += 1 if what == WEIGHT else 2 if what == GRADIENT else 0
        return route
