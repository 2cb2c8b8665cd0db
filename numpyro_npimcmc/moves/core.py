"""The NP-iMCMC step, of which every move is an instance.

1. Draw auxiliary variables: begin a :class:`Proposal`.
2. Apply the involution: :meth:`Proposal.advance`.
3. Extend the state whenever the model reads a coordinate that it lacks: its ``extend``.
4. Accept or reject: :func:`involutive_step`.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

from numpyro_npimcmc.moves.ledger import Ledger
from numpyro_npimcmc.moves.site_groups import SiteGroups
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.target import Address, Coordinates, Path, SiteGroup, Target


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
    """The result of one move."""

    point: Point
    accept_prob: float  # of the first proposal, before any look-ahead
    chance: int = 0  # which proposal was accepted, from 1; above 1 by look-ahead; 0 for none
    diverging: bool = False
    num_steps: int = 0
    step_size: float = 0.0
    kinetic_energy: float = 0.0
    idle: bool = False  # whether the move found nothing to do


@dataclass
class Effort:
    """Work is counted in evaluations, never in seconds, so that draws are reproducible."""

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
    ledger: Ledger = field(default_factory=Ledger)
    site_group: SiteGroups = field(default_factory=SiteGroups)
    known_paths_only: bool = False  # refuse proposals that have no machine code yet; not exact
    # What the moves tell each other in warm-up.
    # Maps each coordinate whose value jumps move elsewhere to a key shared with its destinations.
    shuffled: dict[Address, Address | SiteGroup] = field(default_factory=dict)
    swept: set[SiteGroup] = field(default_factory=set)  # updated by `Plates`
    refreshed: set[SiteGroup] = field(default_factory=set)  # often redrawn by jumps

    @property
    def warming_up(self) -> bool:
        return self.iteration < self.num_warmup

    def beside(self, target: Target) -> "Context":
        """A context for a replica on another target. It shares this one's random numbers."""
        return Context(target, self.rng, self.num_warmup, self.iteration, self.jit, self.check)


class Proposal(Protocol):
    """A state of parameters and auxiliaries, which a map turns into the proposed one."""

    start_weight: float
    log_weight: float  # of the proposal, after `advance`
    accept_prob: float  # of the first proposal; set by `involutive_step`

    @property
    def rng(self) -> Any: ...

    def advance(self) -> float:
        """Applies the map. Returns the log of the acceptance ratio without the two weights, that
        is, the terms of the stock and auxiliary densities and the Jacobian. ``-inf`` rejects.
        """

    def accept(self) -> None:
        """Makes the proposal the new state."""


def accept_probability(log_ratio: float) -> float:
    return math.exp(log_ratio) if log_ratio < 0 else 1.0


def involutive_step(proposal: Proposal, chances: int) -> int:
    """Accepts or rejects. With ``chances`` above 1, a refused proposal advances again (look-ahead).

    Returns which proposal was accepted, from 1, or 0. The built-in moves compile this function.
    """
    threshold, proposal.accept_prob = proposal.rng.random(), 0.0
    for chance in range(1, chances + 1):
        log_ratio = proposal.advance() + proposal.log_weight - proposal.start_weight
        if not math.isfinite(log_ratio):
            break
        accept_prob = accept_probability(log_ratio)
        if chance == 1:
            proposal.accept_prob = accept_prob
        if threshold < accept_prob:
            proposal.accept()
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
    """Runs moves one after another. It reports the acceptance of the first that was not idle."""

    def __init__(self, *moves: Move) -> None:
        self.moves = check_moves(moves)

    def prepare(self, point: Point, saved: Any) -> None:
        pairs = itertools.zip_longest(self.moves, saved or [])  # a later release may add a move
        self.moves = [move.for_chain(self.context, point, part) for move, part in pairs]

    def step(self, point: Point) -> Outcome:
        first = reported = self.moves[0].step(point)
        point, diverging, num_steps = first.point, first.diverging, first.num_steps
        for move in self.moves[1:]:
            outcome = move.step(point)
            point, diverging = outcome.point, diverging or outcome.diverging
            num_steps += outcome.num_steps
            reported = outcome if reported.idle else reported
        _, accept_prob, chance, *_, idle = reported
        rest = first.step_size, first.kinetic_energy
        return Outcome(point, accept_prob, chance, diverging, num_steps, *rest, idle)

    def save(self) -> Any:
        return [move.save() for move in self.moves]
