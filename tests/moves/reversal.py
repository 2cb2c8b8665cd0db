"""Runs jumps back, and checks their log ratios against what their random draws really do.

A chain makes a jump from one state to another. A search then finds every way in which that kind
can make the same jump, and every way in which it can undo it. The search takes each outcome of
each discrete choice in turn, and gives each new coordinate the value that it must have.

The probability of a way never comes from the code that computes the log ratio. It comes from the
comparisons that were made with uniform draws, from the affine maps that were applied to normal
draws, and from the intervals of the model at the point where it was really given a new coordinate.
"""

import functools
import math
import random
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import optimize, special

from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.jumps.births import Birth, Components
from numpyro_npimcmc.moves.jumps.kinds import Divide, Shift, Stretch, recall, step
from numpyro_npimcmc.moves.jumps.proposal import UNKNOWN
from numpyro_npimcmc.moves.jumps.refit import Refit
from numpyro_npimcmc.moves.jumps.rows import Rows
from numpyro_npimcmc.moves.jumps.sweep import Sweep
from numpyro_npimcmc.moves.settings import LOCAL_REFIT, PLAIN
from numpyro_npimcmc.native.random import Generator, Random
from numpyro_npimcmc.runtime.blocks import WEIGHT
from numpyro_npimcmc.target import HELD, held

TOLERANCE = 2e-3  # of a log ratio; a fit takes differences of gradients that may have 32 bits
HOPELESS = 40.0  # a larger log ratio has too few digits, and one of its ways is never taken
GRID = 3
"""A uniform draw that is used as a number, and not just compared, takes this many values. They
reach every change that an exchange can make if the plan's magnitudes are 1.5.
"""


class Irreversible(AssertionError):
    """A jump cannot be undone, or its log ratio is not the true one."""


class Ticket:
    """An affine function of a uniform draw, whose interval narrows whenever it is compared."""

    def __init__(self, script, interval, offset=0.0, scale=1.0):
        self.script, self.interval, self.offset, self.scale = script, interval, offset, scale

    def __mul__(self, factor):
        return Ticket(self.script, self.interval, self.offset * factor, self.scale * factor)

    def __sub__(self, amount):
        return Ticket(self.script, self.interval, self.offset - amount, self.scale)

    def __lt__(self, bound):
        (low, high), cut = self.interval, (bound - self.offset) / self.scale
        share = (cut - low) / (high - low)
        if not 1e-12 < share < 1 - 1e-12:
            return share > 0.5
        is_below = self.script.choose([share, 1 - share]) == 0
        self.interval[is_below] = cut
        return is_below

    def __gt__(self, bound):
        return not self < bound

    __ge__ = __gt__

    def __float__(self):
        return self.offset + self.scale * self._on_grid

    @functools.cached_property
    def _on_grid(self):
        return (self.script.below(GRID) + 0.5) / GRID


class Script(Random):
    """A generator that makes the given choices, and after them the first one that is open."""

    def __init__(self, choices, gauss):
        super().__init__()
        self.choices, self.counts, self.gauss, self.log_chance = choices, [], gauss, 0.0

    def choose(self, chances):
        if len(self.counts) == len(self.choices):
            self.choices.append(0)
        choice = self.choices[len(self.counts)]
        self.counts.append(len(chances))
        self.log_chance += math.log(chances[choice])
        return choice

    def random(self):
        return Ticket(self, [0.0, 1.0])

    def below(self, count):
        return self.choose([1 / count] * count)


def scripts(gauss=None):
    """Yields a script for each sequence of choices. Each must be used before the next is made."""
    choices = []
    while True:
        yield (script := Script(choices, gauss))
        choices = script.choices[: len(script.counts)]
        while choices and choices[-1] + 1 == script.counts[len(choices) - 1]:
            choices.pop()
        if not choices:
            return
        choices[-1] += 1


def log_stock(x):
    return -0.5 * float(np.sum(np.square(x) + math.log(2 * math.pi)))


def log_density_of(sampler, x):
    """The density at x of a function that maps normal draws affinely, after some choices."""
    terms, size, far = [], len(x), 1024.0  # far points make the sampler's rounding negligible
    for script in scripts(lambda: 0.0):
        mean = np.array(sampler(script))
        draws = (Script(script.choices, iter(z).__next__) for z in (far * np.eye(size)).tolist())
        matrix = (np.array([sampler(draw) for draw in draws]) - mean).T / far
        log_volume = np.linalg.slogdet(matrix)[1]
        terms.append(script.log_chance + log_stock(np.linalg.solve(matrix, x - mean)) - log_volume)
    return np.logaddexp.reduce(terms)


def log_jacobian(function, x, step=1e-6):
    rows = [np.subtract(function(*(x + h)), function(*(x - h))) for h in step * np.eye(len(x))]
    return np.linalg.slogdet(np.array(rows) / (2 * step))[1]


class Interval(NamedTuple):
    low: float
    high: float

    @property
    def log_mass(self):
        if self.low > -self.high:  # the lower tail has the digits
            return Interval(-self.high, -self.low).log_mass
        low, high = special.log_ndtr(self)
        return high + math.log(-math.expm1(low - high)) if low < high else -math.inf

    @property
    def inside(self):
        margin = min((self.high - self.low) / 2, 0.1)
        return min(max(0.0, self.low + margin), self.high - margin)


def intervals_at(target, x):
    """The interval of each discrete coordinate of a state."""
    edges = np.reshape(target.intervals(x), (-1, 4)).tolist()
    addresses = [address for address in x if address.discrete]
    return {address: Interval(*four[1:3]) for address, four in zip(addresses, edges, strict=True)}


def with_values_held(target, x):
    addresses = [address for address in x if address.discrete]
    return x | dict(zip(addresses, map(held, target.integers(x)), strict=True))


def log_posterior(target, x):
    """Puts held values into their intervals, so as not to rely on the weight of held states."""
    intervals = {
        a: interval for a, interval in intervals_at(target, x).items() if abs(x[a]) >= HELD
    }
    _, log_weight = target.weight(
        x | {address: interval.inside for address, interval in intervals.items()}
    )
    others = [value for address, value in x.items() if address not in intervals]
    return (
        log_weight + log_stock(others) + sum(interval.log_mass for interval in intervals.values())
    )


class Jump(NamedTuple):
    """An attempt that a chain has made. Its states map addresses to coordinates."""

    key: tuple  # the option's: its subject, and then the kind, its argument and its variant
    chosen: object  # the address of the subject
    start: dict
    end: dict
    direction: int
    normals: list  # the normal draws that it took
    log_ratio: float  # of the acceptance probability, with both weights


class Way(NamedTuple):
    log_chance: float
    log_ratio: float


def _state(route):
    return {coordinate.address: coordinate.x for coordinate in route.coordinates}


def _is_close(a, b):
    return abs(a - b) < 1e-9


class Search:
    """Finds the ways in which a jump can go between two states. It keeps no fit between them."""

    def __init__(self, move, target, plan, point):
        context = Context(target, Generator(0), 0, jit=False)
        self.target, self.move = target, move.for_chain(context, point, (plan._asdict(), {}))
        self.sweep = sweep = self.move._sweep
        self._supply, sweep.draw = sweep.draw, self._supply_goal
        self._weigh, sweep.weigh = sweep.weigh, self._weigh_and_note
        sweep.graph, sweep.power, *_ = target.shortcut
        self.wanted = None  # the coordinates that are being drawn
        self.within = []  # the coordinates that are about to be drawn within an interval
        self.new_values = []  # the addresses of the discrete ones that a holding attempt has drawn
        self.drawn_at = None  # the state that the attempt's first evaluation read
        self.intervals = None  # in that state, once they are known

    def ways(self, jump):
        """Those from the jump's start to its end, with the same subject and option."""
        self.jump, self.goal = jump, jump.end
        log_chance, ways = self._begin_at(jump), []
        with self._steering():
            for script in scripts(self._gauss):
                self.script, self.intervals, self.drawn_at = script, None, None
                arrives = self._attempt()
                if self.intervals is None and self.drawn_at and self.new_values:
                    # That run showed where the model reads the new values, and so their intervals.
                    self.intervals = intervals_at(self.target, self.drawn_at)
                    script.counts, script.log_chance = [], 0.0
                    arrives = self._attempt()
                if arrives:
                    ways.append(Way(log_chance + script.log_chance, self.log_ratio))
        return ways

    def _begin_at(self, jump):
        """Returns the log chance that the sweep chooses the jump's subject and option."""
        sweep, (subject, (*_, variant)) = self.sweep, jump.key
        sweep.holding, sweep.has_subject = variant != PLAIN, subject is not None
        path, log_weight = self.target.weight(jump.start)
        sweep.trace.point = Point(jump.start, path, log_weight)
        sweep.arrive()
        if sweep.holding:  # under tempering, the sweep's weight of held values is not the target's
            sweep.reset()
            sweep.weigh(WEIGHT)
            sweep.start_weight = sweep.log_weight
        sweep.edges_found = UNKNOWN
        sweep._index_start()
        option, chance = self.move._options[jump.key], float(subject is None)
        if subject is not None:
            chosen = sweep.coordinate(jump.chosen)
            for sweep.rng in scripts():
                sweep._choose()
                if sweep.chosen is chosen and sweep.option is option:
                    chance += math.exp(sweep.rng.log_chance)
            sweep.chosen = chosen
        sweep.option = option
        return math.log(chance)

    def _attempt(self):
        """Returns whether the script leads to the goal."""
        sweep, goal = self.sweep, self.goal
        sweep.rng, self.wanted, self.new_values = self.script, None, []
        self.normals = iter(self.jump.normals)
        sweep.refit.has_kept = False
        sweep._begin()
        if sweep.has_subject:
            sweep.chosen.direction = self.jump.direction
        if not (sweep.option.jump.propose(sweep) and self._may_arrive()):
            return False
        self.log_ratio = sweep.advance() + sweep.log_weight - sweep.start_weight
        if not math.isfinite(self.log_ratio):
            return False
        end = _state(sweep.route)
        if sweep.holding and self.new_values:
            end = with_values_held(self.target, end)
        return list(end) == list(goal) and all(_is_close(end[a], goal[a]) for a in goal)

    def _may_arrive(self):
        """Spares the evaluation if a coordinate already has the wrong value for good."""
        return all(self._may_end_right(c, c.x) for c in self.sweep.assigned if c.x == c.x)

    def _may_end_right(self, coordinate, x):
        is_right = _is_close(x, self.goal.get(coordinate.address, x))
        return is_right or (self.sweep.variant >= LOCAL_REFIT and coordinate.spacing > 0)

    def _weigh_and_note(self, what):
        self._weigh(what)
        if self.drawn_at is None:
            is_finite = math.isfinite(self.sweep.log_weight)
            self.drawn_at = _state(self.sweep.route) if is_finite else {}

    def _supply_goal(self, coordinate):
        self.wanted = [coordinate]
        x = self._supply(coordinate)
        self.wanted = None
        is_new_value = coordinate.address in self.new_values
        if coordinate.address not in self.goal or not (
            is_new_value or self._may_end_right(coordinate, x)
        ):
            self.sweep.abandoned = True
        return x

    def _steer(self, coordinates, sampler):
        """The values that the sampler must give to the coordinates. Counts their density."""
        values = [self.goal.get(coordinate.address, 0.0) for coordinate in coordinates]
        if self.sweep.holding and coordinates[0].discrete:
            self.new_values.append(address := coordinates[0].address)
            if self.intervals is None or address not in self.intervals:
                return values
            # Any point of the interval will do, so the whole interval counts.
            values = [self.intervals[address].inside]
            self.script.log_chance += self.intervals[address].log_mass - log_stock(values)
        self.script.log_chance += log_density_of(sampler, np.array(values))
        return values

    def _gauss(self):
        if self.wanted:
            return self._steer(self.wanted, lambda rng: [rng.gauss()])[0]
        # Noise that is added to a coordinate is undone by the same noise with the other sign.
        z = next(self.normals)
        self.script.log_chance += log_stock(z) + math.log(2)
        return (z, -z)[self.script.below(2)]

    @contextmanager
    def _steering(self):
        """Replaces each function that draws coordinates by one that returns those of the goal."""
        draw_birth, draw_components = Birth.draw, Components.draw
        draw_row, draw_block = Rows.draw, Refit._draw
        draw_fit, draw_vector = recall.Fit.draw, recall.Fit.draw_vector
        make_division = Divide.divide

        def birth(self_, rng):
            coordinates = self.wanted or [self.sweep.chosen]
            return self._steer(coordinates, lambda rng: [draw_birth(self_, rng)])[0]

        def row(rows, proposal, index):
            self.wanted = [rows._in_row(i, index) for i in range(len(rows.layout))]
            draw_row(rows, proposal, index)
            self.wanted = None

        def components(self_, rng, values):
            def sampler(rng):
                draw_components(self_, rng, values)
                return values.tolist()

            values.assign(self._steer(self.wanted, sampler))

        def redrawn(refit, proposal):
            def sampler(rng):
                proposal.rng = rng
                draw_block(refit, proposal)
                proposal.rng = self.script
                return [coordinate.x for coordinate in refit.redrawn]

            if coordinates := refit.redrawn.tolist():
                values = self._steer(coordinates, sampler)
                for coordinate, x in zip(coordinates, values, strict=True):
                    coordinate.x = x

        def fit(self_, proposal):
            self.within = self_.discrete.tolist()
            draw_fit(self_, proposal)

        def vector(self_, rng):
            def sampler(rng):
                draw_vector(self_, rng)
                return self_.vector.tolist()

            if len(self_.continuous):
                self_.vector.assign(self._steer(self_.continuous.tolist(), sampler))

        def with_jacobian(method, moved):
            """For a map of the coordinates that ``moved`` lists. Each direction takes half."""

            def replacement(self_, proposal, size):
                def mapped(*olds):
                    for coordinate, old in zip(coordinates, olds, strict=True):
                        coordinate.old = old
                    method(self_, proposal, size)
                    return [coordinate.x for coordinate in coordinates]

                coordinates = [coordinate for coordinate in moved(self_) if coordinate is not None]
                olds = [coordinate.old for coordinate in coordinates]
                self.script.log_chance -= log_jacobian(mapped, olds) / 2 if olds else 0.0
                mapped(*olds)

            return replacement

        def division(self_, proposal):
            def parts(whole, z):
                self_.first.old, proposal.rng = whole, Script([], lambda: z)
                make_division(self_, proposal)
                proposal.rng = self.script
                return self_.first.x, self_.second.x

            whole, goal, z = self_.first.old, self.goal.get(self_.first.address, 0.0), 0.0
            with suppress(ValueError):  # no draw leads to the goal
                z = optimize.brentq(lambda z: parts(whole, z)[0] - goal, -8, 8, xtol=1e-14)
            self.script.log_chance += log_stock(z) - log_jacobian(parts, (whole, z))
            parts(whole, z)

        def within(low, high, rng):
            coordinate = self.within.pop(0) if self.within else self.sweep.chosen
            x, interval = self.goal.get(coordinate.address, 0.0), Interval(low, high)
            self.script.log_chance += log_stock(x) - interval.log_mass
            return x if low <= x <= high else interval.inside

        with ExitStack() as stack:
            for owner, name, replacement in [
                (Birth, "draw", birth),
                (Rows, "draw", row),
                (Components, "draw", components),
                (Refit, "_draw", redrawn),
                (step, "draw_within", within),
                (recall, "draw_within", within),
                (recall.Fit, "draw", fit),
                (recall.Fit, "draw_vector", vector),
                (
                    Shift,
                    "shift",
                    with_jacobian(Shift.shift, lambda it: [self.sweep.chosen, it.partner]),
                ),
                (
                    Stretch,
                    "stretch",
                    with_jacobian(Stretch.stretch, lambda it: [it.parameter, *it.moved]),
                ),
                (Divide, "divide", division),
                (Sweep, "luck", math.nan),  # now a plain attribute, which can hold a ticket
            ]:
                stack.enter_context(mock.patch.object(owner, name, replacement))
            yield


class _Logged(Random):
    def gauss(self):
        self.normals.append(z := super().gauss())
        return z


def jumps_of_a_chain(move, target, plan, point, seed, transitions):
    """The attempts that could have been accepted. The chain runs as it does for users."""
    context = Context(target, Generator(seed), 0, jit=False)
    chain = move.for_chain(context, point, (plan._asdict(), {}))
    sweep, stream, jumps = chain._sweep, context.rng.compiled, []
    sweep.rng = rng = _Logged(function=stream.function, state=stream.state, normals=[])
    begin, advance = sweep._begin, sweep.advance

    def logged_begin():
        rng.normals = []
        begin()

    def logged_advance():
        partial = advance()
        log_ratio = partial + sweep.log_weight - sweep.start_weight
        if abs(log_ratio) < HOPELESS:
            key = next(key for key, option in chain._options.items() if option is sweep.option)
            chosen = sweep.chosen.address if sweep.has_subject else None
            start = dict(zip(sweep.start.path.addresses, sweep.start_x, strict=True))
            direction = sweep.chosen.direction if sweep.is_directed else 0
            end = _state(sweep.route)
            jumps.append(Jump(key, chosen, start, end, direction, rng.normals[:], log_ratio))
        return partial

    sweep._begin, sweep.advance = logged_begin, logged_advance
    for _ in range(transitions):
        point = chain.step(point).point
    return jumps


def assert_reversible(search, jump):
    """Requires a way back with the opposite log ratio, and that as much flows back as there."""
    target = search.target
    there = search.ways(jump)
    back = search.ways(jump._replace(start=jump.end, end=jump.start, direction=-jump.direction))

    def require(holds, complaint):
        if not holds:
            raise Irreversible(f"{complaint}\n{jump}\nthere: {there}\nback: {back}")

    def log_flow(start, ways):
        accepted = [way.log_chance + min(way.log_ratio, 0.0) for way in ways]
        return log_posterior(target, start) + np.logaddexp.reduce(accepted)

    ratio = jump.log_ratio
    require(any(abs(w.log_ratio - ratio) < TOLERANCE for w in there), "It cannot be repeated.")
    require(back, "No way leads back.")
    require(any(abs(w.log_ratio + ratio) < TOLERANCE for w in back), "No log ratio is opposite.")
    excess = log_flow(jump.start, there) - log_flow(jump.end, back)
    require(abs(excess) < TOLERANCE, f"The log of the flow there is larger by {excess}.")


def run_back(move, target, plan, point, seed, transitions=4, most=2):
    """Checks some of a chain's jumps, and counts them by kind and variant.

    :param most: how many to check of each kind and variant among the jumps that change the set of
        coordinates, and again among the others.
    """
    jumps = jumps_of_a_chain(move, target, plan, point, seed, transitions)
    random.Random(seed).shuffle(jumps)
    search, by_sort, checked = Search(move, target, plan, point), Counter(), Counter()
    for jump in jumps:
        _, (name, _, variant) = jump.key
        if by_sort[sort := (name, variant, jump.start.keys() == jump.end.keys())] < most:
            if variant != PLAIN:
                jump = jump._replace(end=with_values_held(target, jump.end))
            if jump.start != jump.end:
                assert_reversible(search, jump)
                by_sort[sort] += 1
                checked[name, variant] += 1
    return checked
