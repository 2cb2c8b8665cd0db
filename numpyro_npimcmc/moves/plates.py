"""Updates all the elements of a discrete site at once, and accepts or rejects each on its own.

Such a *sweep* takes one evaluation in place of one for each element. It is only done where the
target has proved the elements independent given the rest. The proof holds for one path, and the
elements cannot change that path.

Now and then, a sweep's proposal is checked against the full weight.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from numpyro_npimcmc.alerts import CompilerWarning, emit
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.moves.core import Context, Move, Outcome, Point
from numpyro_npimcmc.moves.holding import HoldingProposal
from numpyro_npimcmc.moves.ledger import count
from numpyro_npimcmc.moves.stage import InPython, Stage
from numpyro_npimcmc.native.primitives import copy_floats, in_python
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Floats, Ints, Record, Records, record
from numpyro_npimcmc.runtime.blocks import Block
from numpyro_npimcmc.runtime.route import Coordinate
from numpyro_npimcmc.runtime.walker import run_code
from numpyro_npimcmc.target import Path, Shares, Target, held, held_value, zero_extended

MIN_ELEMENTS = 16  # in a site, for it to be swept
SWEEPS = 4  # of each site in a transition
MAX_PATHS = 24  # beyond this many, sweeps are given up, since each path takes a compilation
# Each path's first few transitions are checked, and then one in so many.
FIRST_CHECKS, CHECK_EVERY = 4, 32

Range = tuple[float, float]  # the lowest and highest value that warm-up saw at a site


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
class Plate(Record):
    """A site to sweep, on one path."""

    site: str
    shares: Shares
    first: int  # the position of its first coordinate
    size: int
    low: float  # with `high`, its `Range`
    high: float
    least: float  # of its values after the last sweep
    most: float
    address: int  # this and the next are those of its `Shares`
    memory: Floats
    uses: Ints  # one number: the transitions that have used its shares

    def refresh(self) -> None:
        """The shares have other code and memory once a checkpoint has been loaded."""
        self.address, self.memory = self.shares.address, Floats.over(self.shares.memory)


@record
class PlatesOnPath(Record):
    blocks: Records[Block]
    plates: Records[Plate]


@record
class PlateProposal(HoldingProposal[Coordinate]):
    """:param find: gives the plates to sweep at a point.
    :param on_mismatch: is told of a site whose shares are wrong.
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
    ) -> None:
        super().__init__(context, lambda _: Coordinate())
        self.keeps_sites, self.tally = True, context.ledger.tally("plate")
        self.known, self.values, self.weights = Records(), Floats(), Floats()
        self._find, self._on_mismatch = find, on_mismatch

    @in_python
    def _find_plates(self) -> None:
        path, self.trace.needs_python = self.trace.point.path, True
        plates = Records(self._find(self.trace.point))
        self.current = PlatesOnPath(blocks=Records(path.blocks), plates=plates)
        if len(self.known) > MAX_PATHS:
            self.known.assign([])
        if not self.watched:  # warm-up judges each transition's plates anew
            self.known.assign([*self.known, self.current])

    @in_python
    def _check(self, plate: Plate) -> None:
        path, size, self.trace.needs_python = self.trace.point.path, plate.size, True
        memory, span = plate.shares.memory, slice(plate.first, plate.first + size)
        x = memory[size : size + len(self.start_x)].copy()
        proposed, x[span] = x[span].copy(), [*map(held, self.values.tolist())]
        prediction = Prediction(x, span, proposed, memory[:size] - self.weights.tolist())
        if not prediction.holds(self.context.target, path):
            self.is_wrong = True
            self._on_mismatch(path, span)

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
                    self._sweep(plate)
                chance = int(self.release(not self.is_wrong))
            chance = self.leave(chance)
        if chance:
            count(self.tally, self.tried, self.changed, self.evaluations)
        self.trace.report(chance * self.changed / max(self.tried, 1), chance, chance == 0)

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

    def _sweep(self, plate: Plate) -> None:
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
        plate.least, plate.most = math.inf, -math.inf
        for i, value in enumerate(values):
            self.start_x[plate.first + i] = held(value)
            plate.least, plate.most = min(plate.least, value), max(plate.most, value)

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


@record
class WherePlatesAre(InPython):
    """Calls Python only if the path has a large discrete site."""

    def apply(self) -> None:
        for block in self.trace.route.blocks:
            if block.largest_discrete_site >= MIN_ELEMENTS:
                self._call()
                return
        self.trace.report(0.0, 0, True)


def accepts(log_ratio: float, rng: Random) -> bool:
    return math.isfinite(log_ratio) and (log_ratio >= 0 or rng.random() < math.exp(log_ratio))


def _propose(plate: Plate, value: float, far: bool, u: float) -> float:
    """A symmetric proposal, from a uniform draw.

    With ``far``, it is any other value in the range. Without, it is a step of log-uniform size.
    """
    others = plate.high - plate.low
    if others and far != (
        others == 1
    ):  # reversed for two values, so that most sweeps propose a flip
        if not plate.low <= value <= plate.high:
            return value
        other = plate.low + math.floor(u * others)
        return other + (other >= value)
    size = math.floor(math.pow(1 + math.sqrt(others) / 3, abs(2 * u - 1)))
    return value + math.copysign(size, u - 0.5)


class Plates(Move):
    """Sweeps each large discrete site whose elements warm-up found to be independent."""

    def prepare(self, point: Point, saved: Any) -> None:
        self._ranges: dict[str, Range] = dict(saved or {})
        self._idle = Stage(trace=self.context.trace)
        self._judging = WherePlatesAre(self.context.trace, self.step)
        self._paths: set[Any] = set()
        self._refused: set[str] = set()
        self._uses = WeakKeyDictionary[Shares, Ints]()
        # Tempering the shares would also temper the prior mass of the held values.
        shortcut = self.context.target.shortcut
        self._split = shortcut.split if shortcut and shortcut.power == 1 else None

    @functools.cached_property
    def _proposal(self) -> PlateProposal:
        """Most models never need it compiled."""
        return PlateProposal(self.context, self._find, self._on_mismatch)

    def save(self) -> Any:
        return dict(self._ranges)

    def stage(self) -> Stage:
        if self._split and self.context.warming_up:
            return self._judging
        if not (self._split and self._ranges):
            return self._idle
        for known in self._proposal.known:
            for plate in known.plates:
                plate.refresh()
        return self._proposal.as_stage()

    def step(self, point: Point) -> Outcome:
        warming_up = self.context.warming_up
        has_work = self._split and (warming_up or self._ranges)
        if not has_work or self._refused.issuperset(
            site for site, _ in large_discrete_sites(point.path)
        ):
            return Outcome(point, 0.0, idle=True)
        outcome = self.context.run(self._proposal.as_stage() if warming_up else self.stage(), point)
        if warming_up and not outcome.idle:
            self._widen()
        return outcome

    def _find(self, point: Point) -> list[Plate]:
        assert self._split is not None
        plates, warming_up = [], self.context.warming_up
        for site, span in large_discrete_sites(point.path):
            if site in self._ranges or (warming_up and site not in self._refused):
                shares = self._split(point.path, point.x, site)
                if warming_up:
                    self._judge(point.path, site, span, shares)
                if shares and site in self._ranges:
                    plate = Plate(
                        site=site, shares=shares, first=span.start, size=span.stop - span.start
                    )
                    plate.low, plate.high = self._ranges[site]
                    plate.uses = self._uses.setdefault(shares, Ints([0]))
                    plate.refresh()
                    plates.append(plate)
        return plates

    def _on_mismatch(self, path: Path, span: slice) -> None:
        site = path.addresses[span.start].site
        problem = (
            f"The compiler's update of all elements of site {site!r} disagrees with the weight"
        )
        if not self.context.warming_up:
            raise ModelError(
                f"{problem}, so the draws so far may be wrong. Use `jit=False`, and please report "
                "this model."
            )
        emit(CompilerWarning(f"{problem}, so they will be updated one by one, which is slower."))
        self._judge(path, site, span, None)

    def _judge(self, path: Path, site: str, span: slice, shares: Shares | None) -> None:
        """Decides in warm-up whether a site is swept. One path without shares rules it out."""
        self._paths.add(shares)
        site_group = self.context.site_group(path.addresses[span.start])
        if shares is None or len(self._paths) > MAX_PATHS:
            self._refused.add(site)
            self._ranges.pop(site, None)
            self.context.swept.discard(site_group)
        elif site not in self._ranges:
            self._ranges[site] = 0.0, 0.0
            self.context.swept.add(site_group)

    def _widen(self) -> None:
        """Extends each site's range. It is reset at each power of two, to forget the start."""
        forgets = (self.context.iteration + 1).bit_count() == 1
        for plate in self._proposal.current.plates:
            site = plate.site
            ends = plate.least, plate.most, *(() if forgets else self._ranges[site])
            self._ranges[site] = min(ends), max(ends)


@functools.lru_cache(maxsize=MAX_PATHS)
def large_discrete_sites(path: Path) -> list[tuple[str, slice]]:
    """The large discrete sites, and where their coordinates are."""
    if len(path.discrete) < MIN_ELEMENTS:
        return []
    found, first = [], 0
    for site, members in itertools.groupby(path.addresses, operator.attrgetter("site")):
        span = slice(first, first := first + len(list(members)))
        if path.addresses[span.start].discrete and span.stop - span.start >= MIN_ELEMENTS:
            found.append((site, span))
    return found
