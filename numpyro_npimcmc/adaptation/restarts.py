"""Keeps warm-up from settling in the first mode that it meets."""

import math
import statistics
from collections import deque
from typing import Any

import numpy as np

from numpyro_npimcmc.adaptation import cost
from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.moves.core import Move, Point, StagedMove
from numpyro_npimcmc.moves.stage import NEVER, Stage
from numpyro_npimcmc.moves.tempering import Tempered

COOLING = np.geomspace(1e-3, 1, 14).tolist()  # a replica's inverse temperature in each transition


class Restarts(StagedMove):
    """Now and then, heats replicas of the chain and cools them again, with the moves as they are.

    The chain goes on from a replica that ends at a far higher density. Replicas keep to the paths
    that have machine code already.
    """

    def __init__(self, move: Move) -> None:
        self.move = move

    def prepare(self, point: Point, saved: Any) -> None:
        context, self._template = self.context, self.move
        self.move = self.move.for_chain(context, point, saved)
        shortcut = context.target.shortcut
        searches = (
            shortcut and shortcut.power == 1 and context.num_warmup >= TUNING.min_restart_warmup
        )
        self._searches = [
            round(share * context.num_warmup) for share in TUNING.restarts if searches
        ]
        self._heights: deque[float] = deque(maxlen=TUNING.restart_judging)
        self._learning = context.learning(self._learn, self._next_due(context.iteration))

    def save(self) -> Any:
        return self.move.save()

    def stage(self) -> Stage:
        stage = self.move.stage()
        return stage if self._learning.due == NEVER else self._learning.around(stage)

    def _learn(self) -> int:
        trace, done = self.context.trace, self.context.iteration + 1
        self._heights.append(_height(trace.point))
        if done in self._searches and len(self._heights) > 1:
            trace.point = self._search(trace.point)
        return self._next_due(done)

    def _next_due(self, done: int) -> int:
        starts = (
            max(search - TUNING.restart_judging, done) + 1
            for search in self._searches
            if search > done
        )
        return min(starts, default=NEVER)

    def _search(self, point: Point) -> Point:
        target = Tempered(self.context.target, 1.0)
        context = self.context.beside(target)
        context.num_warmup, context.known_paths_only = 0, True
        move = self._template.for_chain(context, point, self.move.save())
        budget = max(
            TUNING.restart_effort * self.context.effort.evaluations,
            TUNING.restart_time / cost.of_evaluation(point.path),
        )
        best = point
        record = statistics.fmean(self._heights) + TUNING.restart_margin * (
            1 + statistics.stdev(self._heights)
        )
        for _ in range(TUNING.max_replicas):
            replica, heights = point, []
            for target.beta in COOLING + [1.0] * TUNING.restart_resting:
                replica = target.cool(move.step(target.heat(replica)).point)
                heights.append(_height(replica))
            if (height := statistics.fmean(heights[-TUNING.restart_resting // 2 :])) > record:
                best, record = replica, height
            if context.effort.evaluations > budget or replica.x == point.x:
                break
        return best


def _height(point: Point) -> float:
    """The log density, with each coordinate's stock term less its mean."""
    return point.log_weight + 0.5 * (len(point.x) - math.hypot(*point.x.values()) ** 2)
