"""A choice among moves that may depend on the state."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc.errors import MoveError
from numpyro_npimcmc.moves.core import Move, Outcome, Point, check_moves
from numpyro_npimcmc.moves.custom.functions import Function
from numpyro_npimcmc.target import Coordinates, Path, Reweighted


class Mixture(Move):
    """Runs one of several moves, of any kind, chosen at random.

    :param weights: how likely each move is, up to a factor: a list, or a function of the vector x.
        None makes them equal.
    """

    def __init__(
        self, moves: Sequence[Move], weights: Sequence[float] | Callable[[Any], Any] | None = None
    ) -> None:
        self.moves = check_moves(moves)
        fixed = np.ones(len(self.moves)) if weights is None else weights
        self._weights = Function(lambda x: jnp.asarray(weights(x))) if callable(weights) else None
        self._fixed = [] if callable(fixed) else self._normalised(np.asarray(fixed, float))

    def prepare(self, point: Point, saved: Any) -> None:
        # Given that it was chosen, a move has the posterior times its probability as its target.
        # That puts the ratio of the two probabilities into whatever accept step the move makes.
        def context(i: int) -> Any:
            def log_probability(x: Coordinates, path: Path) -> float:
                probability = self._probabilities(x, path)[i]
                return math.log(probability) if probability else -math.inf

            target = self.context.target
            tilted = Reweighted(target, log_probability) if self._weights else target
            return dataclasses.replace(self.context, target=tilted)

        parts = saved or [None] * len(self.moves)
        self.moves = [
            move.for_chain(context(i), point, parts[i]) for i, move in enumerate(self.moves)
        ]

    def save(self) -> Any:
        return [move.save() for move in self.moves]

    def step(self, point: Point) -> Outcome:
        probabilities = self._probabilities(point.x, point.path)
        (i,) = self.context.rng.choices(range(len(self.moves)), probabilities)
        if self._weights is None:
            return self.moves[i].step(point)
        outcome = self.moves[i].step(_shifted(point, math.log(probabilities[i])))
        after = outcome.point
        return outcome._replace(
            point=_shifted(after, -math.log(self._probabilities(after.x, after.path)[i]))
        )

    def _probabilities(self, x: Coordinates, path: Path) -> list[float]:
        if self._weights is None:
            return self._fixed
        return self._normalised(
            *self._weights(self.context.jit, np.array([x[a] for a in path.addresses]))
        )

    def _normalised(self, weights: Any) -> list[float]:
        values = weights.tolist()
        if weights.shape != (len(self.moves),) or not (
            min(values) >= 0 and 0 < sum(values) < math.inf
        ):
            raise MoveError(
                f"`weights` must give {len(self.moves)} finite numbers, one for each move, none "
                f"negative and not all zero, but it gave {values}."
            )
        return [value / sum(values) for value in values]


def _shifted(point: Point, amount: float) -> Point:
    return point._replace(log_weight=point.log_weight + amount)
