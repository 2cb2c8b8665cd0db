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
from collections.abc import Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from numpyro_npimcmc.alerts import CompilerWarning, emit
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.moves.core import Context, Move, Outcome, Point
from numpyro_npimcmc.moves.holding import HoldingProposal
from numpyro_npimcmc.moves.ledger import count
from numpyro_npimcmc.moves.stage import Stage
from numpyro_npimcmc.native.primitives import in_python
from numpyro_npimcmc.native.records import record
from numpyro_npimcmc.runtime.route import Coordinate
from numpyro_npimcmc.target import HELD, Path, Shares, Target, zero_extended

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
class PlateProposal(HoldingProposal[Coordinate]):
    def __init__(self, context: Context) -> None:
        super().__init__(context, lambda _: Coordinate())
        self.keeps_sites, self._tally = True, context.ledger.tally("plate")
        self.work_to_do: list[tuple[slice, Shares, Range, int]] = []

    def draw(self, coordinate: Coordinate) -> float:
        self.abandoned = True  # the path cannot change
        return 0.0

    def apply(self) -> None:
        self.arrive()
        is_held = self.hold()
        if is_held:
            self._sweep()
            self.release(True)
        chance = self.leave(int(is_held))
        self.trace.report(self.accept_prob * chance, chance, chance == 0)

    @in_python
    def _sweep(self) -> None:
        x, rng = np.frombuffer(self.start_x.tobytes()).copy(), self.context.rng.numpy
        self.values, self.predictions, tried, changed = [], [], 0, 0
        for span, shares, (low, high), sweep_to_check in self.work_to_do:
            values, weights = x[span] - np.where(x[span] > 0, HELD, -HELD), shares(x)
            for sweep in range(SWEEPS):
                proposed = _propose(values, low, high, sweep == 0, rng)
                x[span] = _held(proposed)
                new_weights = shares(x)
                if sweep == sweep_to_check:
                    before = x.copy()
                    before[span] = _held(values)
                    self.predictions.append(
                        Prediction(before, span, _held(proposed), new_weights - weights)
                    )
                accepted = accepts(new_weights - weights, rng)
                values = np.where(accepted, proposed, values)
                weights = np.where(accepted, new_weights, weights)
                tried, changed = tried + len(values), changed + int(np.count_nonzero(accepted))
            x[span] = _held(values)
            self.values.append(values)
        self.start_x.frombytes(x.tobytes())
        self.evaluations += (1 + SWEEPS) * len(self.work_to_do)
        self.accept_prob = changed / tried
        count(self._tally, tried, changed, self.evaluations)


def accepts(log_ratios: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.isfinite(log_ratios) & (log_ratios > -rng.standard_exponential(len(log_ratios)))


def _held(values: np.ndarray) -> np.ndarray:
    """``target.held`` for arrays. That one is compiled, and so takes only numbers."""
    return values + np.where(values >= 0, HELD, -HELD)


def _propose(
    values: np.ndarray, low: float, high: float, far: bool, rng: np.random.Generator
) -> np.ndarray:
    """A symmetric proposal for each element.

    With ``far``, it is any other value in the range. Without, it is a step of log-uniform size.
    """
    u, count = rng.random(len(values)), high - low
    if count and far != (count == 1):  # reversed for two values, so that most sweeps propose a flip
        other = low + (values - low + 1 + np.floor(u * count)) % (count + 1)
        return np.where((low <= values) & (values <= high), other, values)
    return values + np.copysign(np.floor((1 + math.sqrt(count) / 3) ** np.abs(2 * u - 1)), u - 0.5)


class Plates(Move):
    """Sweeps each large discrete site whose elements warm-up found to be independent."""

    def prepare(self, point: Point, saved: Any) -> None:
        self._ranges: dict[str, Range] = dict(saved or {})
        self._proposal: PlateProposal | None = None
        self._idle = Stage(trace=self.context.trace)
        self._paths: set[Any] = set()
        self._refused: set[str] = set()
        self._uses = WeakKeyDictionary[Shares, int]()
        # Tempering the shares would also temper the prior mass of the held values.
        shortcut = self.context.target.shortcut
        self._split = shortcut.split if shortcut and shortcut.power == 1 else None

    def save(self) -> Any:
        return dict(self._ranges)

    def stage(self) -> Stage:
        has_work = self._split and (self.context.warming_up or self._ranges)
        return self._in_python if has_work else self._idle

    def step(self, point: Point) -> Outcome:
        warming_up = self.context.warming_up
        if not (
            self._split
            and (warming_up or self._ranges)
            and len(point.path.discrete) >= MIN_ELEMENTS
        ):
            return Outcome(point, 0.0, idle=True)
        sites, work = [], []
        for site, span in _plates(point.path):
            if site in self._ranges or (warming_up and site not in self._refused):
                shares = self._split(point.path, point.x, site)
                if warming_up:
                    self._judge(point.path, site, span, shares)
                if shares and site in self._ranges:
                    sites.append(site)
                    work.append((span, shares, self._ranges[site], self._sweep_to_check(shares)))
        if not work:
            return Outcome(point, 0.0, idle=True)
        proposal = self._proposal = self._proposal or PlateProposal(self.context)
        proposal.work_to_do = work
        if (outcome := proposal.step(point)).idle:
            return outcome
        for prediction in proposal.predictions:
            if not prediction.holds(self.context.target, point.path):
                self._on_mismatch(point.path, prediction.span)
                return Outcome(point, 0.0, idle=True)
        if warming_up:
            self._widen(dict(zip(sites, proposal.values, strict=True)))
        return outcome

    def _sweep_to_check(self, shares: Shares) -> int:
        """Which sweep of this transition to check, or -1 for none. It uses no random numbers."""
        if self.context.known_paths_only:  # a replica of `Restarts`, which need not be exact
            return -1
        uses = self._uses[shares] = self._uses.get(shares, 0) + 1
        if uses <= FIRST_CHECKS:
            return uses % SWEEPS
        return -1 if uses % CHECK_EVERY else uses // CHECK_EVERY % SWEEPS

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

    def _widen(self, seen: Mapping[str, np.ndarray]) -> None:
        """Extends each site's range. It is reset at each power of two, to forget the start."""
        forgets = (self.context.iteration + 1).bit_count() == 1
        for site, values in seen.items():
            ends = (
                float(values.min()),
                float(values.max()),
                *(() if forgets else self._ranges[site]),
            )
            self._ranges[site] = min(ends), max(ends)


@functools.lru_cache(maxsize=MAX_PATHS)
def _plates(path: Path) -> list[tuple[str, slice]]:
    """The large discrete sites, and where their coordinates are."""
    found, first = [], 0
    for site, members in itertools.groupby(path.addresses, operator.attrgetter("site")):
        span = slice(first, first := first + len(list(members)))
        if path.addresses[span.start].discrete and span.stop - span.start >= MIN_ELEMENTS:
            found.append((site, span))
    return found
