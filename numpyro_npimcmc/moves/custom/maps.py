"""The deterministic part of a move."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc._support import arguments
from numpyro_npimcmc.errors import MoveError
from numpyro_npimcmc.moves.custom.functions import Function, Vector


@dataclass(frozen=True)
class Map:
    """A bijection of the state (x, v), for every dimension. Write its functions with `jax.numpy`.

    It must commute with projections. That is, once x is long enough for the model to finish, making
    x and v longer must not change the part of the result that was already there.

    :param forward: takes and returns ``(x, v)``.
    :param inverse: undoes ``forward``. :class:`Directed` and :class:`Persistent` need it.
    :param slice: takes ``(x, v)`` and returns only what ``forward`` gives for the last dimension:
        one element of x, and the elements of v that came with it. It saves work when the state
        grows.
    :param inverse_slice: the same for ``inverse``.
    :param log_det: takes ``(x, v)`` and returns the log of the absolute Jacobian determinant of
        ``forward``. By default it comes from autodiff, at a cost cubic in the dimension.
    :param uses_gradient: whether all these functions take a third argument, the gradient of the log
        posterior density of x. Such a map must leave x as it is.
    """

    forward: Callable[..., Any]
    _: KW_ONLY
    inverse: Callable[..., Any] | None = None
    slice: Callable[..., Any] | None = None
    inverse_slice: Callable[..., Any] | None = None
    log_det: Callable[..., Any] | None = None
    uses_gradient: bool = False

    def __post_init__(self) -> None:
        arguments.function("forward", self.forward)
        arguments.flag("uses_gradient", self.uses_gradient)
        for name in ("inverse", "slice", "inverse_slice", "log_det"):
            arguments.function(name, getattr(self, name), optional=True)


class State(NamedTuple):
    x: Vector
    v: Vector


class Step:
    """One direction of a map, ready to run.

    Each method takes the gradient of the log weight, which is zero where the model does not read x.
    """

    def __init__(self, source: Map, backward: bool) -> None:
        function, piece = (
            (source.inverse, source.inverse_slice) if backward else (source.forward, source.slice)
        )
        if function is None:
            raise ValueError(
                "A move with a direction needs `Map(forward, inverse=...)` for each map."
            )
        self.name = getattr(function, "__name__", repr(function))
        self.uses_gradient, self._backward = source.uses_gradient, backward
        self._function, self._jacobian = Function(function), Function(self._differentiate)
        self._slice = Function(piece) if piece else None
        self._log_det = Function(source.log_det) if source.log_det else None

    def apply(self, jit: bool, state: State, gradient: Vector | None) -> State:
        results = self._function(jit, *self._arguments(state, gradient))
        if [y.shape for y in results] != [state.x.shape, state.v.shape]:
            raise MoveError(
                f"The map {self.name} must return vectors x and v of the lengths that it was "
                f"given, {len(state.x)} and {len(state.v)}, but it returned shapes "
                f"{[y.shape for y in results]}."
            )
        if self.uses_gradient and not np.allclose(results[0], state.x, rtol=1e-6, equal_nan=True):
            raise MoveError(
                f"The map {self.name} uses the gradient, so it must leave x as it is. Split it "
                "into one map that changes v and one that changes x."
            )
        return State(state.x if self.uses_gradient else results[0], results[1])

    def extend(self, jit: bool, state: State, gradient: Vector | None, before: State) -> State:
        """The result for ``state``, given the result ``before`` for its dimensions but the last."""
        if self._slice is None:
            x, v = self.apply(jit, state, gradient)
            tails: Sequence[Vector] = x[len(before.x) :], v[len(before.v) :]
        else:
            tails = self._slice(jit, *self._arguments(state, gradient))
        grown = [np.append(old, tail) for old, tail in zip(before, tails, strict=False)]
        if list(map(len, grown)) != list(map(len, state)):
            raise MoveError(
                f"The slice of {self.name} must return one element of x and "
                f"{len(state.v) - len(before.v)} of v, but it returned {tails}."
            )
        return State(*grown)

    def log_det(self, jit: bool, state: State, gradient: Vector | None, result: State) -> float:
        if self._log_det is None:
            return self.autodiff_log_det(jit, state, gradient)
        (value,) = self._log_det(
            jit, *self._arguments(result if self._backward else state, gradient)
        )
        return -float(value) if self._backward else float(value)

    def autodiff_log_det(self, jit: bool, state: State, gradient: Vector | None) -> float:
        (jacobian,) = self._jacobian(jit, *self._arguments(state, gradient))
        with np.errstate(all="ignore"):
            return float(np.linalg.slogdet(jacobian).logabsdet)

    def _differentiate(self, x: Any, v: Any, *gradient: Any) -> Any:
        def flat(xv: Any) -> Any:
            return jnp.concatenate(self._function.function(xv[: len(x)], xv[len(x) :], *gradient))

        return jax.jacfwd(flat)(jnp.concatenate([x, v]))

    def _arguments(self, state: State, gradient: Vector | None) -> tuple[Vector, ...]:
        if not self.uses_gradient:
            return state
        assert gradient is not None
        density_gradient = -state.x
        density_gradient[: len(gradient)] += gradient
        return *state, density_gradient


def as_steps(maps: Any, backward: bool = False) -> list[Step]:
    maps = list(maps) if isinstance(maps, list | tuple) else [maps]
    if not maps:
        raise ValueError("A move needs at least one map.")
    steps: dict[int, Step] = {}  # a map that occurs many times is compiled once
    for each in maps:
        if id(each) not in steps:
            steps[id(each)] = Step(each if isinstance(each, Map) else Map(each), backward)
    return [steps[id(each)] for each in (maps[::-1] if backward else maps)]
