"""The NP-iMCMC step, of which every move is an instance.

1. Draw auxiliary variables: create a :class:`Flight`.
2. Apply the involution: :meth:`Flight.advance`.
3. Extend the state whenever the model reads a coordinate that it lacks: a flight's ``extend``.
4. Accept or reject: :func:`involutive_step`.
"""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.target import Address, Coordinates, Path, Target


class Point(NamedTuple):
    """A trace: the coordinates that the model reads, and no others."""

    x: dict[Address, float]
    path: Path
    log_weight: float
    gradient: list[float] | None = None

    @classmethod
    def of(
        cls, x: Coordinates, path: Path, log_weight: float, gradient: list[float] | None = None
    ) -> "Point":
        return cls({address: x[address] for address in path.addresses}, path, log_weight, gradient)


class Outcome(NamedTuple):
    point: Point
    accept_prob: float  # of the first chance
    chance: int = 0  # the one that was accepted, from 1; 0 for a rejection
    diverging: bool = False
    num_steps: int = 0
    step_size: float = 0.0


@dataclass
class Effort:
    """Work is counted in evaluations of the weight, never in seconds, so that draws are
    reproducible.
    """

    evaluations: int = 0


@dataclass
class Context:
    """What the moves of one chain share."""

    target: Target
    rng: Generator
    num_warmup: int
    iteration: int = 0
    jit: bool = True  # whether to compile the moves
    check: bool = False  # whether to test users' moves
    effort: Effort = field(default_factory=Effort)
    # In warm-up: coordinates that jumps pass from row to row, and their address in row zero.
    shuffled: dict[Address, Address] = field(default_factory=dict)

    @property
    def warming_up(self) -> bool:
        return self.iteration < self.num_warmup


class Flight(Protocol):
    """A state of parameters and auxiliaries on its way to becoming a proposal."""

    start_weight: float
    log_weight: float  # of the proposal, after `advance`
    accept_prob: float  # of the first chance, after `involutive_step`

    @property
    def rng(self) -> Any: ...

    def advance(self) -> float:
        """Applies the map. Returns the log of the acceptance ratio, leaving out the two weights:
        the stock and auxiliary densities and the Jacobian. ``-inf`` gives up.
        """

    def land(self) -> None:
        """Makes the proposal the new state."""


def accept_probability(log_ratio: float) -> float:
    return math.exp(log_ratio) if log_ratio < 0 else 1.0


def involutive_step(flight: Flight, chances: int) -> int:
    """Accepts or rejects. With more than one chance, a refused flight goes on (look-ahead).

    Returns the chance that was accepted, from 1, or 0. The built-in moves compile this function.
    """
    threshold, flight.accept_prob = flight.rng.random(), 0.0
    for chance in range(1, chances + 1):
        log_ratio = flight.advance() + flight.log_weight - flight.start_weight
        if not math.isfinite(log_ratio):
            break
        accept_prob = accept_probability(log_ratio)
        if chance == 1:
            flight.accept_prob = accept_prob
        if threshold < accept_prob:
            flight.land()
            return chance
    return 0


class Move(ABC):
    """A Markov transition that keeps the posterior.

    A move as constructed holds only its arguments. Each chain steps its own copy.
    """

    context: Context
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        move = super().__new__(cls)
        move._arguments = args, kwargs
        return move

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the public arguments alone, so it outlives changes to the class."""
        args, kwargs = self._arguments
        return functools.partial(type(self), **kwargs), args

    def for_chain(self, context: Context, point: Point, saved: Any = None) -> Self:
        """The copy for a chain that is at ``point``, continuing from :meth:`save` if given."""
        move = object.__new__(type(self))
        vars(move).update(vars(self), context=context)
        move.prepare(point, saved)
        return move

    def prepare(self, point: Point, saved: Any) -> None:  # noqa: B027
        """Sets up whatever the move adapts or remembers."""

    @abstractmethod
    def step(self, point: Point) -> Outcome: ...

    def save(self) -> Any:
        """What the move has adapted and remembers, as plain data that never changes afterwards.

        Users store it, so a change to its layout needs a new format version.
        """
        return None


def check_moves(moves: Any) -> list[Move]:
    if not (isinstance(moves, list | tuple) and moves and all(isinstance(m, Move) for m in moves)):
        raise TypeError(
            f"Expected moves, such as `Involutive(auxiliary, involution)`, but got {moves!r}."
        )
    return list(moves)


class InSequence(Move):
    """Runs moves one after another. The first one's acceptance is the one reported."""

    def __init__(self, *moves: Move) -> None:
        self.moves = check_moves(moves)

    def prepare(self, point: Point, saved: Any) -> None:
        pairs = zip(self.moves, saved or [None] * len(self.moves), strict=True)
        self.moves = [move.for_chain(self.context, point, part) for move, part in pairs]

    def step(self, point: Point) -> Outcome:
        point, accept_prob, chance, diverging, num_steps, step_size = self.moves[0].step(point)
        for move in self.moves[1:]:
            outcome = move.step(point)
            point, diverging = outcome.point, diverging or outcome.diverging
            num_steps += outcome.num_steps
        return Outcome(point, accept_prob, chance, diverging, num_steps, step_size)

    def save(self) -> Any:
        return [move.save() for move in self.moves]
