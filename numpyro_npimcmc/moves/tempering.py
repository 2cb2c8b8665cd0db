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
from numpyro_npimcmc.moves.stage import Stage
from numpyro_npimcmc.moves.trace import Trace
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Floats, Records, record
from numpyro_npimcmc.target import Coordinates, Path, Shortcut, Supply, Target

LADDER_ENDS = 0.7  # as a share of warm-up; the rest lets the moves settle on the final ladder


@record
class Ladder(Stage):
    """Moves each replica, and then tries to swap neighbours. ``trace`` is the coldest."""

    traces: Records[Trace]
    stages: Records[Stage]
    powers: Floats  # by which their log weights are multiplied
    spare: Trace
    rng: Random
    tally: Floats
    refusals: Floats  # for each pair of neighbours, the sum of its rejection probabilities
    log_weights: Floats  # untempered, by transition and replica, until Python clears them

    def apply(self) -> None:
        for i, trace in enumerate(self.traces):
            trace.iteration = self.trace.iteration
            self.stages[i].apply()
            if i and trace.needs_python:
                self.trace.needs_python, trace.needs_python = True, False
        for i in range(len(self.refusals)):
            self.refusals[i] += 1 - self._swap_probability(i)
        for i in range(len(self.refusals)):
            if (i ^ self.trace.iteration) & 1 == 0:
                accepted = self.rng.random() < self._swap_probability(i)
                count(self.tally, 1, accepted, 0)
                if accepted:
                    self._swap(i)
        for i in range(len(self.traces)):
            self.log_weights.append(self._log_weight(i))

    def _log_weight(self, i: int) -> float:
        return self.traces[i].log_weight / self.powers[i]

    def _swap_probability(self, i: int) -> float:
        gap = self.powers[i] - self.powers[i + 1]
        return accept_probability(gap * (self._log_weight(i + 1) - self._log_weight(i)))

    def _swap(self, i: int) -> None:
        colder, hotter, spare = self.traces[i], self.traces[i + 1], self.spare
        spare.move_to(colder.route.blocks, colder.x, self._log_weight(i))
        colder.move_to(hotter.route.blocks, hotter.x, self.powers[i] * self._log_weight(i + 1))
        hotter.move_to(spare.route.blocks, spare.x, self.powers[i + 1] * spare.log_weight)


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
        hot = [self._restore(point, *state) for state in states or ()] or [point] * (self.size - 1)
        contexts = [context, *map(context.beside, self._targets[1:])]
        self._moves = []
        for i, (each, start) in enumerate(zip(contexts, [point, *hot], strict=True)):
            each.trace.point = start = self._targets[i].heat(start)
            self._moves.append(self.move.for_chain(each, start, parts and parts[i]))
        self._ladder = Ladder(
            trace=context.trace,
            traces=Records([each.trace for each in contexts]),
            stages=Records(),
            powers=Floats([target.power for target in self._targets]),
            spare=Trace(),
            rng=context.rng.compiled,
            tally=context.ledger.tally("swap"),
            refusals=Floats([0.0] * (self.size - 1)),
            log_weights=Floats(),
        )
        self._apply = context.bind(Ladder.apply, self._ladder)
        self._rounds, self._tries, self._noted = Rounds(context), 0, 0

    def _restore(self, cold: Point, addresses: Any, coordinates: list[float]) -> Point:
        x = Supply(
            lambda _: self.context.rng.gauss(), dict(zip(addresses, coordinates, strict=True))
        )
        point = Point.of(x, *self.context.target.weight(x))
        return point if math.isfinite(point.log_weight) else cold

    def save(self) -> Any:
        """It follows every batch, and so also hands that batch's log weights to the ledger."""
        rows = np.reshape(self._ladder.log_weights.tolist(), (-1, self.size)).tolist()
        self._ladder.log_weights.clear()
        for transition, row in enumerate(rows, self._noted):
            self.context.ledger.note_replicas(transition, self._betas, row)
        self._noted += len(rows)
        hot = [trace.point for trace in self._ladder.traces][1:]
        states = [(point.path.addresses, array("d", point.x.values())) for point in hot]
        return self._betas, [move.save() for move in self._moves], states

    def stage(self) -> Stage:
        return self._in_python if self.context.warming_up else self._ready_ladder()

    def _ready_ladder(self) -> Ladder:
        for move in self._moves:
            move.context.iteration = self.context.iteration
        self._ladder.stages.assign([move.stage() for move in self._moves])
        return self._ladder

    def step(self, point: Point) -> Outcome:
        self._ready_ladder().trace.point = point
        self._apply()
        if self.context.warming_up:
            self._ladder.log_weights.clear()
        if self.context.iteration < LADDER_ENDS * self.context.num_warmup:
            self._learn()
        return self.context.trace.outcome

    def _learn(self) -> None:
        """At the end of a round, moves the ladder halfway to equal rejection rates."""
        self._tries += 1
        if self._rounds.ends():
            barrier = np.cumsum(
                [0, *(np.array(self._ladder.refusals.tolist()) / self._tries + 0.01)]
            )
            floor = self._betas[-2] / 2  # the ladder is spaced in logs, but ends at zero
            old = np.log(np.array(self._betas) + floor)
            even = np.interp(np.linspace(0, barrier[-1], self.size), barrier, old)
            new = np.exp(old + 0.5 * (even - old)) - floor
            self._betas = [1.0, *map(coarse, new[1:-1].tolist()), 0.0]
            for target, trace, beta in zip(
                self._targets, self._ladder.traces, self._betas, strict=True
            ):
                point, target.beta = target.cool(trace.point), beta
                trace.point = target.heat(point)
            self._ladder.powers.assign([target.power for target in self._targets])
            self._ladder.refusals.assign([0.0] * (self.size - 1))
            self._tries = 0


class Tempered:
    """A target with its weight raised to the power ``beta``. A weight of zero stays zero."""

    def __init__(self, target: Target, beta: float) -> None:
        self._target, self.beta = target, beta
        self.intervals, self.integers = target.intervals, target.integers

    def weight(self, x: Coordinates) -> tuple[Path, float]:
        path, log_weight = self._target.weight(x)
        return path, self.power * log_weight

    def gradient(self, x: Coordinates) -> tuple[Path, float, list[float]]:
        path, log_weight, gradient = self._target.gradient(x)
        return path, self.power * log_weight, [self.power * slope for slope in gradient]

    @property
    def shortcut(self) -> Shortcut | None:
        inner = self._target.shortcut
        return inner and inner._replace(power=inner.power * self.power)

    @property
    def power(self) -> float:
        return self.beta or 1e-100  # in effect zero, but `cool` can divide by it

    def heat(self, point: Point) -> Point:
        return Point(point.x, point.path, point.log_weight * self.power)

    def cool(self, point: Point) -> Point:
        return Point(point.x, point.path, point.log_weight / self.power)
