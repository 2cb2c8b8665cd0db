"""Parallel tempering: replicas on flatter posteriors carry the chain between modes.

A replica targets the stock measure times the weight to the power β. Swaps alternate between even
and odd pairs, and warm-up spaces the ladder so that all pairs refuse equally often (Syed,
Bouchard-Côté, Deligiannidis and Doucet, 2022).
"""

import math
from array import array
from typing import Any

import numpy as np

from numpyro_npimcmc.adaptation.statistics import Rounds, coarse
from numpyro_npimcmc.moves.core import Move, Outcome, Point, accept_probability
from numpyro_npimcmc.moves.ledger import count
from numpyro_npimcmc.target import Coordinates, Path, Shortcut, Supply, Target

LADDER_ENDS = 0.7  # as a share of warm-up; the rest lets the moves settle on the final ladder


class Tempering(Move):
    """Runs a copy of ``move`` at each of ``size`` temperatures, and reports the coldest."""

    def __init__(self, move: Move, size: int) -> None:
        self.move, self.size = move, size

    def prepare(self, point: Point, saved: Any) -> None:
        context = self.context
        betas, parts, states = saved or (
            [*np.geomspace(1, 0.01, self.size - 1).tolist(), 0.0],
            None,
            None,
        )
        self._betas: list[float] = betas
        self._targets = [Tempered(context.target, beta) for beta in betas]
        self._hot = (
            [self._restore(point, *state) for state in states]
            if states
            else [point] * (self.size - 1)
        )
        self._moves = [
            self.move.for_chain(
                context.beside(target) if i else context,
                target.heat(start),
                parts and parts[i],
            )
            for i, (target, start) in enumerate(
                zip(self._targets, [point, *self._hot], strict=True)
            )
        ]
        self._rounds, self._tally = Rounds(context), context.ledger.tally("swap")
        self._refusals, self._tries = np.zeros(self.size - 1), 0.0

    def _restore(self, cold: Point, addresses: Any, coordinates: list[float]) -> Point:
        x = Supply(
            lambda _: self.context.rng.gauss(), dict(zip(addresses, coordinates, strict=True))
        )
        point = Point.of(x, *self.context.target.weight(x))
        return point if math.isfinite(point.log_weight) else cold

    def save(self) -> Any:
        states = [(point.path.addresses, array("d", point.x.values())) for point in self._hot]
        return self._betas, [move.save() for move in self._moves], states

    def step(self, point: Point) -> Outcome:
        outcome = self._moves[0].step(point)
        points = [outcome.point]
        for move, target, hot in zip(self._moves[1:], self._targets[1:], self._hot, strict=True):
            move.context.iteration = self.context.iteration
            points.append(target.cool(move.step(target.heat(hot)).point))
        swaps = [self._swap_probability(points, i) for i in range(self.size - 1)]
        for i in range(self.context.iteration % 2, self.size - 1, 2):
            accepted = self.context.rng.random() < swaps[i]
            count(self._tally, 1, accepted, 0)
            if accepted:
                points[i], points[i + 1] = points[i + 1], points[i]
        self._hot = points[1:]
        if not self.context.warming_up:
            self.context.ledger.note_replicas(self._betas, [each.log_weight for each in points])
        elif self.context.iteration < LADDER_ENDS * self.context.num_warmup:
            self._learn(swaps)
        return outcome._replace(point=points[0])

    def _swap_probability(self, points: list[Point], i: int) -> float:
        gap = self._betas[i] - self._betas[i + 1]
        return accept_probability(gap * (points[i + 1].log_weight - points[i].log_weight))

    def _learn(self, swaps: list[float]) -> None:
        """At the end of a round, moves the ladder halfway to equal rejection rates."""
        self._refusals += 1 - np.array(swaps)
        self._tries += 1
        if self._rounds.ends():
            barrier = np.cumsum([0, *(self._refusals / self._tries + 0.01)])
            floor = self._betas[-2] / 2  # the ladder is spaced in logs, but ends at zero
            old = np.log(np.array(self._betas) + floor)
            even = np.interp(np.linspace(0, barrier[-1], self.size), barrier, old)
            new = np.exp(old + 0.5 * (even - old)) - floor
            self._betas = [1.0, *map(coarse, new[1:-1].tolist()), 0.0]
            for target, beta in zip(self._targets, self._betas, strict=True):
                target.beta = beta
            self._refusals, self._tries = np.zeros(self.size - 1), 0.0


class Tempered:
    """A target with its weight raised to the power ``beta``. A weight of zero stays zero."""

    def __init__(self, target: Target, beta: float) -> None:
        self._target, self.beta = target, beta
        self.intervals, self.integers = target.intervals, target.integers

    def weight(self, x: Coordinates) -> tuple[Path, float]:
        path, log_weight = self._target.weight(x)
        return path, self._power * log_weight

    def gradient(self, x: Coordinates) -> tuple[Path, float, list[float]]:
        path, log_weight, gradient = self._target.gradient(x)
        return path, self._power * log_weight, [self._power * slope for slope in gradient]

    @property
    def shortcut(self) -> Shortcut | None:
        inner = self._target.shortcut
        return inner and inner._replace(power=inner.power * self._power)

    @property
    def _power(self) -> float:
        return self.beta or 1e-100  # in effect zero, but `cool` can divide by it

    def heat(self, point: Point) -> Point:
        return Point(point.x, point.path, point.log_weight * self._power)

    def cool(self, point: Point) -> Point:
        return Point(point.x, point.path, point.log_weight / self._power)
