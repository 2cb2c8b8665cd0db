"""Updates all the elements of a discrete site in one sweep, which costs a few evaluations.

If the site has few values, each element in turn is drawn from its conditional distribution, which
is computed from just the terms that it touches. Otherwise the elements must be independent given
the rest. All are then proposed at once, and each is accepted or rejected on its own.

What the target has proved about the elements holds for one path, which they cannot change. Both
kinds of sweep are checked against the full weight.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.holding import HoldingProposal
from numpyro_npimcmc.moves.ledger import count
from numpyro_npimcmc.native.primitives import copy_floats, in_python
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Floats, Ints, Record, Records, record
from numpyro_npimcmc.runtime.blocks import WEIGHT, Block
from numpyro_npimcmc.runtime.route import Coordinate
from numpyro_npimcmc.runtime.walker import run_code
from numpyro_npimcmc.target import Conditionals, Path, Target, held, held_value, zero_extended

SWEEPS = 4  # of a site in a transition; Gibbs updates may make fewer
MAX_PATHS = 24  # beyond this many, sweeps are given up, since each path takes a compilation
# Each path's first few transitions are checked, and then one in so many.
FIRST_CHECKS, CHECK_EVERY = 4, 32


class Prediction(NamedTuple):
    """The change in the log weight that the shares predicted for one proposal."""

    x: np.ndarray  # all coordinates before the proposal, with the discrete ones held
    span: slice  # the site's positions in `x`
    proposed: np.ndarray  # the site's proposed coordinates
    changes: np.ndarray  # in the log weight, for each element

    def holds(self, target: Target, path: Path) -> bool:
        """Whether the full weight confirms the prediction.

        It changes all elements at once, which also tests that they are independent. Of the changes
        that are predicted to give zero weight, it tries one.
        """

        def weigh(changed: Any) -> float:
            x = self.x.copy()
            x[self.span][changed] = self.proposed[changed]
            return target.weight(zero_extended(zip(path.addresses, x.tolist(), strict=True)))[1]

        possible = np.isfinite(self.changes)
        if not possible.all() and math.isfinite(weigh(np.argmin(possible))):
            return False
        before, changes = weigh([]), self.changes[possible]
        tolerance = 1e-4 + 1e-7 * (abs(before) + np.abs(changes).sum())
        return bool(abs(weigh(possible) - before - changes.sum()) <= tolerance)


@record
class Seen(Record):
    """What warm-up has seen of a site, on all paths."""

    low: float  # with `high`, the range of its recent values
    high: float
    is_coupled: bool  # whether its elements may depend on each other
    sweeps: int  # since the last review
    changes: int  # of an element's value, in those sweeps


@record
class Plate(Record):
    """A site to sweep, on one path. It has either shares or conditionals."""

    site: str
    seen: Seen
    first: int  # the position of its first coordinate
    size: int
    sweeps: int  # in a transition
    uses: Ints  # one number: the transitions that have swept it
    address: int  # this and the next are those of its `code`
    memory: Floats

    num_values: int  # zero if it has shares; the other fields are those of its conditionals
    lowest: float
    shared_address: int
    shared_memory: Floats
    num_shared: int

    def __init__(self, code: Any, has_shares: bool, **fields: Any) -> None:
        super().__init__(**fields)
        self.code, self.has_shares = code, has_shares
        self.refresh()

    def refresh(self) -> None:
        """It has other code and memory once a checkpoint has been loaded."""
        self.address, self.memory = self.code.address, Floats.over(self.code.memory)
        if not self.has_shares:
            code: Conditionals = self.code
            self.num_values, self.lowest = len(code.values), code.values.start
            self.shared_address, self.num_shared = code.shared_address, code.num_shared
            self.shared_memory = Floats.over(code.shared_memory)


@record
class PlatesOnPath(Record):
    blocks: Records[Block]
    plates: Records[Plate]


@record
class PlateProposal(HoldingProposal[Coordinate]):
    """:param find: gives the plates to sweep at a point.
    :param on_mismatch: is told of a site whose sweep disagrees with the weight.
    :param review: is called in warm-up, whenever the number of transitions has doubled.
    """

    known: Records[PlatesOnPath]
    current: PlatesOnPath
    values: Floats  # of the plate that is being swept
    weights: Floats  # their shares
    tally: Floats
    tried: int
    changed: int
    is_wrong: bool

    def __init__(
        self,
        context: Context,
        find: Callable[[Point], list[Plate]],
        on_mismatch: Callable[[Path, slice], None],
        review: Callable[[], None],
    ) -> None:
        super().__init__(context, lambda _: Coordinate())
        self.keeps_sites, self.tally = True, context.ledger.tally("plate")
        self.known, self.values, self.weights = Records(), Floats(), Floats()
        self._find, self._on_mismatch, self._review_sites = find, on_mismatch, review

    @in_python
    def _find_plates(self) -> None:
        path, self.trace.needs_python = self.trace.point.path, True
        plates = Records(self._find(self.trace.point))
        self.current = PlatesOnPath(blocks=Records(path.blocks), plates=plates)
        if len(self.known) > MAX_PATHS:
            self.known.assign([])
        self.known.assign([*self.known, self.current])

    @in_python
    def _end_round(self) -> None:
        self._review_sites()

    @in_python
    def _report_mismatch(self, plate: Plate) -> None:
        self.is_wrong = self.trace.needs_python = True
        self._on_mismatch(self.trace.point.path, slice(plate.first, plate.first + plate.size))

    @in_python
    def _check(self, plate: Plate) -> None:
        path, size, self.trace.needs_python = self.trace.point.path, plate.size, True
        memory, span = plate.code.memory, slice(plate.first, plate.first + size)
        x = memory[size : size + len(self.start_x)].copy()
        proposed, x[span] = x[span].copy(), [*map(held, self.values.tolist())]
        prediction = Prediction(x, span, proposed, memory[:size] - self.weights.tolist())
        if not prediction.holds(self.context.target, path):
            self._report_mismatch(plate)

    def draw(self, coordinate: Coordinate) -> float:
        self.abandoned = True  # the path cannot change
        return 0.0

    def apply(self) -> None:
        chance, self.tried, self.changed, self.is_wrong = 0, 0, 0, False
        if not self._recall():
            self._find_plates()
        if len(self.current.plates):
            self.arrive()
            if self.hold():
                for plate in self.current.plates:
                    self._update(plate)
                chance = int(self.release(not self.is_wrong))
            chance = self.leave(chance)
        if chance:
            count(self.tally, self.tried, self.changed, self.evaluations)
        self.trace.report(chance * self.changed / max(self.tried, 1), chance, chance == 0)
        if self.watched and self._is_end_of_round():
            self._end_round()

    def _is_end_of_round(self) -> bool:
        return (self.trace.iteration + 1) & self.trace.iteration == 0

    def _recall(self) -> bool:
        blocks = self.trace.route.blocks
        for known in self.known:
            is_same = len(known.blocks) == len(blocks)
            for i in range(len(blocks)):
                is_same = is_same and known.blocks[i] is blocks[i]
            if is_same:
                self.current = known
                return True
        return False

    def _update(self, plate: Plate) -> None:
        seen, before = plate.seen, self.changed
        if plate.num_values:
            self._draw_each(plate)
        else:
            self._propose_all(plate)
        if self.watched:
            seen.sweeps += plate.sweeps
            seen.changes += self.changed - before
            if self._is_end_of_round():  # to forget the start
                seen.low, seen.high = math.inf, -math.inf
            for i in range(plate.size):
                value = held_value(self.start_x[plate.first + i])
                seen.low, seen.high = min(seen.low, value), max(seen.high, value)

    # Gibbs updates

    def _draw_each(self, plate: Plate) -> None:
        memory, first = plate.memory, plate.num_values + 1
        copy_floats(plate.shared_memory, plate.num_shared, self.start_x, 0, len(self.start_x))
        if run_code(plate.shared_address, plate.shared_memory.start, 0):  # a callback has failed
            return
        copy_floats(memory, first + plate.size, plate.shared_memory, 0, plate.num_shared)
        for i in range(plate.size):
            memory[first + i] = held_value(self.start_x[plate.first + i])
        is_checked, before, change = self._sweep_to_check(plate) >= 0, 0.0, 0.0
        if is_checked:
            before = self._held_weight()
        for _ in range(plate.sweeps):
            for i in range(plate.size):
                change += self._draw_element(plate, i)
            self.tried += plate.size
            self.evaluations += plate.num_values
        for i in range(plate.size):
            self.start_x[plate.first + i] = held(memory[first + i])
        tolerance = 1e-4 + 1e-6 * (abs(before) + abs(change))
        if is_checked and not abs(self._held_weight() - before - change) <= tolerance:
            self._report_mismatch(plate)

    def _draw_element(self, plate: Plate, i: int) -> float:
        """Returns the change in the log weight."""
        memory, count, weights = plate.memory, plate.num_values, self.weights
        memory[count] = i
        run_code(plate.address, memory.start, 0)
        old, top, total = int(memory[count + 1 + i] - plate.lowest), -math.inf, 0.0
        for value in range(count):
            if math.isfinite(memory[value]):
                top = max(top, memory[value])
        weights.resize(count)
        for value in range(count):
            total += math.exp(memory[value] - top) if math.isfinite(memory[value]) else 0.0
            weights[value] = total
        level = self.rng.random() * total
        for value in range(count):
            if level < weights[value]:
                memory[count + 1 + i] = plate.lowest + value
                self.changed += value != old
                return memory[value] - memory[old]
        return math.nan  # no value has a weight, which the present one must

    def _held_weight(self) -> float:
        self.reset()
        self.weigh(WEIGHT)
        return self.log_weight

    # Metropolis updates of independent elements

    def _propose_all(self, plate: Plate) -> None:
        memory, values, weights = plate.memory, self.values, self.weights
        first, sweep_to_check = plate.size + plate.first, self._sweep_to_check(plate)
        copy_floats(memory, plate.size, self.start_x, 0, len(self.start_x))
        values.resize(plate.size)
        weights.resize(plate.size)
        self._compute_shares(plate)
        for i in range(plate.size):
            values[i], weights[i] = held_value(memory[first + i]), memory[i]
        for sweep in range(SWEEPS):
            for i, value in enumerate(values):
                memory[first + i] = held(_propose(plate, value, sweep == 0, self.rng.random()))
            self._compute_shares(plate)
            if sweep == sweep_to_check:
                self._check(plate)
            for i in range(plate.size):
                if accepts(memory[i] - weights[i], self.rng):
                    values[i], weights[i] = held_value(memory[first + i]), memory[i]
                    self.changed += 1
            self.tried += plate.size
        for i, value in enumerate(values):
            self.start_x[plate.first + i] = held(value)

    def _compute_shares(self, plate: Plate) -> None:
        self.evaluations += 1
        if run_code(plate.address, plate.memory.start, 0):  # a callback has failed
            for i in range(plate.size):
                plate.memory[i] = math.nan

    def _sweep_to_check(self, plate: Plate) -> int:
        """Which sweep of this transition to check, or -1 for none. It uses no random numbers."""
        if self.known_paths_only:  # a replica of `Restarts`, which need not be exact
            return -1
        plate.uses[0] += 1
        turn = plate.uses[0] / (1 if plate.uses[0] <= FIRST_CHECKS else CHECK_EVERY)
        return int(math.fmod(turn, SWEEPS)) if turn == math.floor(turn) else -1


def accepts(log_ratio: float, rng: Random) -> bool:
    return math.isfinite(log_ratio) and (log_ratio >= 0 or rng.random() < math.exp(log_ratio))


def _propose(plate: Plate, value: float, far: bool, u: float) -> float:
    """A symmetric proposal, from a uniform draw.

    With ``far``, it is any other value in the range. Without, it is a step of log-uniform size.
    """
    others = plate.seen.high - plate.seen.low
    # For two values the roles are reversed, so that most sweeps propose a flip.
    if others and far != (others == 1):
        if not plate.seen.low <= value <= plate.seen.high:
            return value
        other = plate.seen.low + math.floor(u * others)
        return other + (other >= value)
    size = math.floor(math.pow(1 + math.sqrt(others) / 3, abs(2 * u - 1)))
    return value + math.copysign(size, u - 0.5)
