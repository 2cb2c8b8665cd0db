"""The paper's Multiple Step NP-iMCMC. With one step it is its basic algorithm."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numpyro_npimcmc._support.special import LOG_SQRT_TAU
from numpyro_npimcmc.errors import MoveError
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.custom.auxiliary import Auxiliary
from numpyro_npimcmc.moves.custom.functions import Vector
from numpyro_npimcmc.moves.custom.maps import State, Step
from numpyro_npimcmc.target import Address, Supply


class Direction(NamedTuple):
    """One direction of a move."""

    auxiliary: Auxiliary
    steps: Sequence[Step]


class VectorProposal:
    """Applies the direction ``there``, which the direction ``back`` would undo.

    :param initial: the state to begin with, in place of drawing the auxiliaries.
    """

    def __init__(
        self,
        context: Context,
        start: Point,
        there: Direction,
        back: Direction,
        initial: State | None = None,
    ) -> None:
        self.context, self.rng, self.there, self.back = context, context.rng, there, back
        self.point = start  # the chain's state
        self.x, self.path, self.log_weight, self.gradient = start
        self.start_weight, self.accept_prob = start.log_weight, 0.0
        self._log_density = 0.0
        if initial is None:
            x = np.array(list(start.x.values()))
            v, self._log_density = there.auxiliary.draw(context, x)
            initial = State(x, v)
        self.states = [initial]
        self.gradients: list[Vector | None] = []  # the one passed to each step
        self.dimensions = [len(start.x)]  # how many coordinates the model read in each state

    def advance(self) -> float:
        jit = self.context.jit
        for step in self.there.steps:
            if step.uses_gradient and self.gradient is None:
                self.differentiate()
            before = self.states[-1]
            self.gradients.append(np.array(self.gradient) if step.uses_gradient else None)
            self.states.append(step.apply(jit, before, self.gradients[-1]))
            if not np.isfinite(self.states[-1].x).all():
                return -math.inf
            if not np.array_equal(self.states[-1].x, before.x):
                self.x = Supply(self.extend)
                self.evaluate()
                if not math.isfinite(self.log_weight):
                    return -math.inf
            self.dimensions.append(len(self.path.addresses))
        return self.log_auxiliary_ratio() + self.log_stock_ratio() + self.log_det()

    def evaluate(self) -> None:
        self.path, self.log_weight = self.context.target.weight(self.x)
        self.gradient = None
        self.context.effort.evaluations += 1

    def differentiate(self) -> None:
        self.path, self.log_weight, self.gradient = self.context.target.gradient(self.x)
        self.context.effort.evaluations += 2

    @property
    def end(self) -> Point:
        return Point.of(self.x, self.path, self.log_weight, self.gradient)

    def accept(self) -> None:
        self.point = self.end

    def extend(self, address: Address) -> float:
        position = len(self.x)
        if position == len(self.states[-1].x):
            self.grow()
        return float(self.states[-1].x[position])

    def grow(self) -> None:
        """Extends the initial state by one dimension, and each later one by its step's slice."""
        x, v = self.states[0]
        extra = self.there.auxiliary.size(len(x) + 1) - len(v)
        if extra < 0:
            raise MoveError(
                f"The auxiliary vector must not shrink as x grows, but it does after {len(x)}."
            )
        fresh = [self.rng.gauss() for _ in range(1 + extra)]
        self.states[0] = State(np.append(x, fresh[0]), np.append(v, fresh[1:]))
        for i, gradient in enumerate(self.gradients):
            step = self.there.steps[i]
            self.states[i + 1] = step.extend(
                self.context.jit, self.states[i], gradient, self.states[i + 1]
            )

    def log_auxiliary_ratio(self) -> float:
        """The log ratio of the two ends' auxiliary densities, each relative to the stock measure.

        Each end's kernel scores only the part of v that belongs to its trace.
        """
        first, last = self.states[0], self.states[-1]
        drawn = first.v[: self.there.auxiliary.size(self.dimensions[0])]
        x, v = (
            last.x[: self.dimensions[-1]],
            last.v[: self.back.auxiliary.size(self.dimensions[-1])],
        )
        back = self.back.auxiliary.log_density(self.context, x, v) - _log_stock(v)
        return back - (self._log_density - _log_stock(drawn))

    def log_stock_ratio(self) -> float:
        return sum(map(_log_stock, self.states[-1])) - sum(map(_log_stock, self.states[0]))

    def log_det(self) -> float:
        legs = zip(self.there.steps, self.states, self.gradients, self.states[1:], strict=False)
        return sum(step.log_det(self.context.jit, a, g, b) for step, a, g, b in legs)


def _log_stock(z: Vector) -> float:
    return -0.5 * float(z @ z) - LOG_SQRT_TAU * len(z)
