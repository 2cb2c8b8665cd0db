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
from numpyro_npimcmc.moves.core import Move, Point, StagedMove, accept_probability
from numpyro_npimcmc.moves.ledger import count
from numpyro_npimcmc.moves.stage import NEVER, Stage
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
    num_warmup: int
    spare: Trace
    rng: Random
    tally: Floats
    refusals: Floats  # for each pair of neighbours, the sum of its rejection probabilities
    log_weights: Floats  # untempered, by transition after warm-up and replica; see `save`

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
        for i in range(len(self.traces) if self.trace.iteration >= self.num_warmup else 0):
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


class Tempering(StagedMove):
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
            num_warmup=context.num_warmup,
            spare=Trace(),
            rng=context.rng.compiled,
            tally=context.ledger.tally("swap"),
            refusals=Floats([0.0] * (self.size - 1)),
            log_weights=Floats(),
        )
        self._rounds, self._noted = Rounds(context), 0
        self._learning = context.learning(self._learn, self._next_due())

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
        ladder = self._ready_ladder()
        return ladder if self._learning.due == NEVER else self._learning.around(ladder)

    def _ready_ladder(self) -> Ladder:
        for move in self._moves:
            move.context.iteration = self.context.iteration
        self._ladder.stages.assign([move.stage() for move in self._moves])
        return self._ladder

    def _next_due(self) -> int:
        end = self._rounds.next_end
        return (
            end
            if end <= LADDER_ENDS * self.context.num_warmup and self.context.warming_up
            else NEVER
        )

    def _learn(self) -> int:
        """Moves the ladder halfway to equal rejection rates."""
        ladder = self._ladder
        self._rounds.end()
        barrier = np.cumsum([0, *(np.array(ladder.refusals.tolist()) / self._rounds.length + 0.01)])
        floor = self._betas[-2] / 2  # the ladder is spaced in logs, but ends at zero
        old = np.log(np.array(self._betas) + floor)
        even = np.interp(np.linspace(0, barrier[-1], self.size), barrier, old)
        new = np.exp(old + 0.5 * (even - old)) - floor
        self._betas = [1.0, *map(coarse, new[1:-1].tolist()), 0.0]
        for target, trace, beta in zip(self._targets, ladder.traces, self._betas, strict=True):
            point, target.beta = target.cool(trace.point), beta
            trace.point = target.heat(point)
        ladder.powers.assign([target.power for target in self._targets])
        ladder.refusals.assign([0.0] * (self.size - 1))
        self._ready_ladder()  # which tells the moves their new powers
        return self._next_due()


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
