"""Runs a move with the discrete values held fixed, where they depend on continuous draws.

If ``n ~ Poisson(rate)``, moving the rate moves the cells under n's coordinate, so n changes and the
weight jumps. With a hundred such sites the rate can hardly move. With their values held, the weight
is smooth in it again.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from numpyro_npimcmc.moves.cells import draw_within
from numpyro_npimcmc.moves.core import Move, Outcome, Point
from numpyro_npimcmc.moves.tuning import PROBING_ENDS
from numpyro_npimcmc.target import Address, Path, Reweighted, Shortcut, Supply, Target


class HoldingDiscrete(Move):
    """Starts to hold once warm-up sees a cell move. ``move`` must leave discrete coordinates
    alone.
    """

    def __init__(self, move: Move) -> None:
        self.move = move

    def prepare(self, point: Point, saved: Any) -> None:
        self._template = self.move
        self._hint: Path | None = None
        self._held: Target | None = None
        self._discrete: Sequence[Address] = ()
        holding, inner = saved or (self._cells_move(point), None)
        self._start(point, holding, inner)

    def save(self) -> Any:
        return self._held is not None, self.move.save()

    def step(self, point: Point) -> Outcome:
        context = self.context
        early = context.iteration < 0.5 * PROBING_ENDS * context.num_warmup
        looks = early and self._held is None and context.iteration % 4 == 0
        if looks and self._cells_move(point):
            self._start(point, True, None)
        if self._held is None:
            return self.move.step(point)
        self.move.context.iteration = context.iteration
        outcome = self.move.step(self._hold(point))
        return outcome._replace(point=self._release(outcome.point, point))

    def _start(self, point: Point, holding: bool, saved: Any) -> None:
        context = self.context
        if holding and (held := context.target.held()):
            # Only paths that read just the discrete sites that have values can be weighed.
            self._held = Reweighted(
                held,
                lambda x, path: 0.0 if path.discrete == self._discrete else -math.inf,
                Shortcut(pinned=True),
            )
            context, point = dataclasses.replace(context, target=self._held), self._hold(point)
        self.move = self._template.for_chain(context, point, saved)

    def _cells_move(self, point: Point) -> bool:
        if not 0 < len(point.path.discrete) < len(point.x) or self.context.target.held() is None:
            return False
        target, rng = self.context.target, self.context.rng
        nudged = {a: x if a.discrete else x + rng.gauss(0, 1e-3) for a, x in point.x.items()}
        x = Supply(lambda _: rng.gauss(), nudged)
        path, _ = target.weight(x, point.path)
        if path.addresses != point.path.addresses:
            return False
        pairs = zip(target.cells(point.x, point.path), target.cells(x, path), strict=True)
        return any(abs(before - after) > 1e-9 for before, after in pairs)

    def _hold(self, point: Point) -> Point:
        assert self._held is not None
        self._discrete = point.path.discrete
        values = self.context.target.integers(point.x, point.path)
        x = point.x | dict(zip(point.path.discrete, values, strict=True))
        held = Point.of(x, *self._held.weight(x, self._hint))
        self._hint = held.path
        return held

    def _release(self, held: Point, before: Point) -> Point:
        """Given its value, a discrete coordinate follows the stock measure within its cell."""
        assert self._held is not None
        rng, edges = self.context.rng, self._held.cells(held.x, held.path)
        cells = zip(held.path.discrete, edges[1::4], edges[2::4], strict=True)
        x = Supply(lambda _: rng.gauss(), held.x)
        x.update({a: draw_within(low, high, rng) for a, low, high in cells})
        point = Point.of(x, *self.context.target.weight(x, before.path))
        return point if math.isfinite(point.log_weight) else before  # a cell too thin for a float
