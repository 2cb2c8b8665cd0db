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
from numpyro_npimcmc.target import Address, Reweighted, Supply, Target

WALL_PROBES = 5


class HoldingDiscrete(Move):
    """Starts to hold once warm-up sees a cell move. ``move`` must leave discrete coordinates
    alone.
    """

    def __init__(self, move: Move) -> None:
        self.move = move

    def prepare(self, point: Point, saved: Any) -> None:
        self._template = self.move
        self._held: Target | None = None
        self._discrete: Sequence[Address] = ()
        self._declined = False
        holding, inner = saved or (self._should_hold(point), None)
        self._start(point, holding, inner)

    def save(self) -> Any:
        return self._held is not None, self.move.save()

    def step(self, point: Point) -> Outcome:
        context = self.context
        early = context.iteration < 0.5 * PROBING_ENDS * context.num_warmup
        looks = early and self._held is None and context.iteration % 4 == 0
        if looks and self._should_hold(point):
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
                held.shortcut and held.shortcut._replace(pinned=True),
            )
            context, point = dataclasses.replace(context, target=self._held), self._hold(point)
        self.move = self._template.for_chain(context, point, saved)

    def _should_hold(self, point: Point) -> bool:
        if (
            self._declined
            or not self._cells_move(point)
            or not (held := self.context.target.held())
        ):
            return False
        # Held values wall in a draw that decides which discrete sites there are, as a clock does.
        rng, values, walls = self.context.rng, self._with_values(point), 0
        for _ in range(WALL_PROBES):
            moved = {a: x if a.discrete else x + rng.gauss(0, 0.5) for a, x in values.items()}
            walls += held.weight(Supply(lambda _: 0.0, moved))[0].discrete != point.path.discrete
        self._declined = 2 * walls > WALL_PROBES
        return not self._declined

    def _with_values(self, point: Point) -> dict[Address, float]:
        values = self.context.target.integers(point.x)
        return point.x | dict(zip(point.path.discrete, values, strict=True))

    def _cells_move(self, point: Point) -> bool:
        if not 0 < len(point.path.discrete) < len(point.x):
            return False
        target, rng = self.context.target, self.context.rng
        nudged = {a: x if a.discrete else x + rng.gauss(0, 1e-3) for a, x in point.x.items()}
        x = Supply(lambda _: rng.gauss(), nudged)
        path, _ = target.weight(x)
        if path.addresses != point.path.addresses:
            return False
        pairs = zip(target.cells(point.x), target.cells(x), strict=True)
        return any(abs(before - after) > 1e-9 for before, after in pairs)

    def _hold(self, point: Point) -> Point:
        assert self._held is not None
        self._discrete = point.path.discrete
        x = self._with_values(point)
        return Point.of(x, *self._held.weight(x))

    def _release(self, held: Point, before: Point) -> Point:
        """Given its value, a discrete coordinate follows the stock measure within its cell."""
        assert self._held is not None
        rng, edges = self.context.rng, self._held.cells(held.x)
        cells = zip(held.path.discrete, edges[1::4], edges[2::4], strict=True)
        x = Supply(lambda _: rng.gauss(), held.x)
        x.update({a: draw_within(low, high, rng) for a, low, high in cells})
        point = Point.of(x, *self.context.target.weight(x))
        return point if math.isfinite(point.log_weight) else before  # a cell too thin for a float
