"""Looks for the posterior at other values of a discrete site, which a chain may fail to reach.

If the site is stuck, some other value is good once the rest of the trace has moved to suit it. So
this climbs to a peak of the posterior for each other value, and compares the peaks' masses by
Laplace's approximation. Warm-up aims jumps at those peaks. The check of a run's health uses them to
tell a site that the data decide from one that is stuck.

Discrete coordinates are held throughout, so a weight includes the prior's mass of their values.
"""

import math
import random
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.optimize import minimize

from numpyro_npimcmc.errors import RunTooLong
from numpyro_npimcmc.moves.intervals import draw_within, log_mass
from numpyro_npimcmc.target import HELD, Address, Coordinates, Path, Supply, held, held_value

MAX_ELEMENTS = 3  # of an array: those whose other values have most weight as things stand
PRIOR_DRAWS = 48  # that look for other values of an element, besides its two neighbours
MAX_PATHS = 8  # among those values, since each path must be recorded
MAX_STARTS = 30  # from the prior, until one has weight
MAX_ROUNDS, MAX_STEPS = 4, 200  # of a climb, and of the optimiser in each round
MAX_HESSIAN, DIFFERENCE = 1500, 1e-3  # its most rows, and the step of its finite differences
FAR = 30.0  # no continuous coordinate is looked for beyond this


class _Inconclusive(Exception):
    """The search cannot be trusted, or would cost too much."""


@runtime_checkable
class Evaluating(Protocol):
    """A target that can evaluate a point without counting a NaN or an overrun as the chain's."""

    def evaluate(self, what: str, x: Coordinates) -> tuple[Path, list[float]]: ...

    def intervals(self, x: Coordinates) -> list[float]: ...


class Laplace(NamedTuple):
    """A Gaussian at a peak."""

    x: Coordinates  # with the discrete ones held
    path: Path
    root: np.ndarray  # maps standard normal draws to deviations of the continuous coordinates
    log_mass: float
    shortfall: float  # what a Newton step would add to that, if the climb fell short


class _Peak(NamedTuple):
    height: float  # the log density, summed over the nearby values of free discrete coordinates
    x: Coordinates


class Alternatives:
    """The search around one draw.

    :param stuck: the discrete coordinates whose values never changed.
    :param allowance: the evaluations that all searches together may use.
    """

    def __init__(
        self, target: Evaluating, x: Coordinates, stuck: Collection[Address], allowance: float
    ) -> None:
        self._target, self._x, self._stuck, self._allowance = target, x, stuck, allowance
        self._rng = random.Random(0)
        edges = target.intervals(x)
        discrete = (address for address in x if address.discrete)
        self._edges = {a: edges[4 * i : 4 * i + 4] for i, a in enumerate(discrete)}

    def share(self, group: Sequence[Address], negligible: float) -> float | None:
        """The rough posterior probability of the other values of a site, or None if in doubt.

        :param negligible: the search ends as soon as it has found more than this.
        """
        try:
            return self._share(group, negligible)
        except Exception:  # the model may well fail in places where no chain would go
            return None

    def peaks(self, address: Address, negligible: float) -> list[Laplace]:
        """The highest for each other value of a coordinate, as far as the search gets.

        :param negligible: a peak is left out if its mass is less than this times the present one's.
        """
        found = []
        with suppress(Exception), np.errstate(all="ignore"):  # as in `share`
            start = self._hold(self._x)
            least = self._laplace(self._climb(start, [address])).log_mass + math.log(negligible)
            for _, value in self._candidates(start, [address]):
                peaks = [self._climb(x, [address]) for x in self._starts(start, address, value)]
                peak = max(peaks, key=lambda peak: peak.height)
                if peak.height > -math.inf and (fit := self._laplace(peak)).log_mass > least:
                    found.append(fit)
        return found

    def _share(self, group: Sequence[Address], negligible: float) -> float | None:
        start = self._hold(self._x)
        present = self._laplace(self._climb(start, group)).log_mass
        others, is_sure = -math.inf, True
        for address, value in self._candidates(start, group):
            peaks = [self._climb(x, [address]) for x in self._starts(start, address, value)]
            peaks = [peak for peak in peaks if not _renames_labels(start, peak.x, group)]
            peak = max(peaks, key=lambda peak: peak.height, default=_Peak(-math.inf, start))
            if peak.height == -math.inf:  # which proves nothing, unless there is nothing to vary
                is_sure &= len(self._evaluate("weight", peak.x)[1].addresses) == len(start) == 1
                continue
            *_, mass, shortfall = self._laplace(peak)
            others = np.logaddexp(others, mass - present)
            is_sure &= mass + shortfall - present < math.log(negligible)
            if others > math.log(negligible):
                break
        share = math.exp(others - np.logaddexp(0.0, others))
        return share if is_sure or others > math.log(negligible) else None

    # Where to start

    def _candidates(
        self, start: Coordinates, group: Sequence[Address]
    ) -> Iterator[tuple[Address, float]]:
        """Elements, and held coordinates for their other values."""

        def promise(address: Address) -> float:
            return max(self._weight({**start, address: z}) for z in _neighbours(start[address]))

        free = [address for address in group if self._elsewhere(address) is not None]
        for address in sorted(free, key=promise, reverse=True)[:MAX_ELEMENTS]:
            below, low, high, above = self._edges[address]
            intervals = [ends for ends in ((below, low), (high, above)) if ends[0] < ends[1]]
            places = [draw_within(*ends, self._rng) for ends in intervals]
            places += [self._elsewhere(address) or 0.0 for _ in range(PRIOR_DRAWS)]
            values, paths = {start[address]}, set()
            for place in places:
                x = self._hold({**start, address: place})
                if x[address] not in values:
                    values.add(x[address])
                    paths.add(self._evaluate("weight", x)[1].addresses)
                    yield address, x[address]
                if len(paths) == MAX_PATHS:
                    break

    def _elsewhere(self, address: Address) -> float | None:
        """A draw from the prior outside the present value, if there is any mass there."""
        _, low, high, _ = self._edges[address]
        sides = [side for side in ((-math.inf, low), (high, math.inf)) if side[0] < side[1]]
        masses = [math.exp(log_mass(*side)) for side in sides]
        if sum(masses) < 1e-12:
            return None
        return draw_within(*self._rng.choices(sides, masses)[0], self._rng)

    def _starts(self, start: Coordinates, address: Address, value: float) -> Iterator[Coordinates]:
        """The draw with that value; the same with the other stuck sites moved; and a fresh one."""
        yield {**start, address: value}
        moved = {a: z for a in self._stuck if a != address and (z := self._elsewhere(a))}
        if moved:
            yield {**start, **moved, address: value}
        for _ in range(MAX_STARTS):
            fresh = {a: self._rng.gauss() for a in start if not a.discrete} | {address: value}
            if self._weight(x := {**start, **fresh}) > -math.inf:
                yield x
                return

    # The climb

    def _climb(self, x: Coordinates, fixed: Collection[Address]) -> _Peak:
        for _ in range(MAX_ROUNDS):
            before = self._optimise(self._hold(x))
            x, spread = self._step_discrete(before, fixed)
            if x is before:
                break
        x, path, (log_weight,) = self._evaluate("weight", x)
        stock = -0.5 * sum(x[address] ** 2 for address in continuous_of(path))
        return _Peak(log_weight + stock + spread, x)

    def _optimise(self, x: Coordinates) -> Coordinates:
        x, path, (log_weight,) = self._evaluate("weight", x)
        addresses = continuous_of(path)
        if log_weight == -math.inf or not addresses:
            return x
        first = np.array([x[address] for address in addresses])
        wall = 2 * abs(log_weight) + first @ first + 1e3  # the line search needs a finite energy

        def energy(vector: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self._energy(x, addresses, vector)
            return min(value, wall), slope

        bounds = [(-FAR - abs(z), FAR + abs(z)) for z in first]
        options = {"maxfun": MAX_STEPS}
        best = minimize(energy, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return self._hold({**x, **dict(zip(addresses, best.x.tolist(), strict=True))})

    def _step_discrete(
        self, x: Coordinates, fixed: Collection[Address]
    ) -> tuple[Coordinates, float]:
        """Gives each free discrete coordinate the best of its value and its neighbours.

        Also returns the log of the factor by which the lesser values add to the mass.
        """
        best, spread = self._weight(x), 0.0
        for address in [a for a in self._evaluate("weight", x)[1].discrete if a not in fixed]:
            options = [(best, x)]
            for z in _neighbours(x[address]):
                other, _, (log_weight,) = self._evaluate("weight", {**x, address: z})
                options.append((log_weight, other))
            best, x = max(options, key=lambda option: option[0])
            if best > -math.inf:
                spread += math.log(sum(math.exp(weight - best) for weight, _ in options))
        return x, spread

    def _laplace(self, peak: _Peak) -> Laplace:
        path = self._evaluate("weight", peak.x)[1]
        if not (addresses := continuous_of(path)):
            return Laplace(peak.x, path, np.eye(0), peak.height, 0.0)
        if len(addresses) > min(MAX_HESSIAN, self._allowance):
            raise _Inconclusive
        top = np.array([peak.x[address] for address in addresses])
        slope, hessian = self._derivatives(peak.x, addresses, top)
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        curvatures = np.maximum(curvatures, 1.0)  # a flat direction is as wide as the prior
        shortfall = 0.5 * np.sum((slope @ axes) ** 2 / curvatures)
        log_mass = peak.height - 0.5 * np.log(curvatures).sum()
        return Laplace(peak.x, path, axes / np.sqrt(curvatures), log_mass, shortfall)

    def _derivatives(
        self, x: Coordinates, addresses: Sequence[Address], top: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The energy's gradient and Hessian."""
        points = [top, *(top + DIFFERENCE * np.eye(len(top)))]
        slope, *nearby = (self._energy(x, addresses, point)[1] for point in points)
        return slope, (np.array(nearby) - slope) / DIFFERENCE

    # Evaluations

    def _energy(
        self, x: Coordinates, addresses: Sequence[Address], vector: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The negative log density with these coordinates replaced, and its gradient."""
        x = {**x, **dict(zip(addresses, vector.tolist(), strict=True))}
        _, path, (log_weight, *gradient) = self._evaluate("gradient", x)
        if log_weight == -math.inf:
            return math.inf, np.zeros(len(vector))
        if not path.blind.isdisjoint(addresses):
            raise _Inconclusive
        slopes = dict(zip(path.addresses, gradient, strict=True))
        slope = np.nan_to_num([slopes.get(address, 0.0) for address in addresses])
        return 0.5 * vector @ vector - log_weight, vector - slope

    def _weight(self, x: Coordinates) -> float:
        return self._evaluate("weight", x)[2][0]

    def _hold(self, x: Coordinates) -> Coordinates:
        x, path, values = self._evaluate("integers", x)
        pairs = zip(path.discrete, values, strict=False)
        return {**x, **{address: held(n) for address, n in pairs if abs(x[address]) < HELD}}

    def _evaluate(self, what: str, x: Coordinates) -> tuple[Coordinates, Path, list[float]]:
        """Also returns ``x`` with the coordinates that it lacked, drawn from the prior.

        A NaN or a limit counts as no weight, and is not reported as the chain's own would be.
        """
        self._allowance -= 1
        if self._allowance < 0:
            raise _Inconclusive
        supply = Supply(lambda _: self._rng.gauss(), x)
        try:
            path, results = self._target.evaluate(what, supply)
        except RunTooLong:
            return x, Path(()), [-math.inf]
        return supply, path, [-math.inf] if results and math.isnan(results[0]) else results


def continuous_of(path: Path) -> list[Address]:
    return [address for address in path.addresses if not address.discrete]


def _neighbours(z: float) -> list[float]:
    """Of a held coordinate. One that is not held yet has none."""
    return [held(held_value(z) + step) for step in (-1, 1)] if abs(z) >= HELD else []


def _renames_labels(old: Coordinates, new: Coordinates, group: Sequence[Address]) -> bool:
    """Whether the same items share a value as before, so that components only swapped rows."""
    pairs = {(old[address], new[address]) for address in group}
    before, after = map(set, zip(*pairs, strict=True))
    return before == after and 1 < len(before) == len(pairs) < len(group)
