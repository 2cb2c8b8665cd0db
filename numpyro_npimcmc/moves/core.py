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
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

from numpyro_npimcmc.moves.ledger import Ledger
from numpyro_npimcmc.moves.site_groups import SiteGroups
from numpyro_npimcmc.moves.stage import InPython, Learning, Stage, Stages
from numpyro_npimcmc.moves.trace import Outcome, Point, Trace
from numpyro_npimcmc.native import tiered
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.native.records import R, Record, Records, record
from numpyro_npimcmc.runtime.blocks import NO_GRAPH, BlockGraph
from numpyro_npimcmc.target import Address, SiteGroup, Target


@record
class Effort(Record):
    """Work is counted in evaluations, never in seconds, so that draws are reproducible."""

    evaluations: int


@dataclass
class Context:
    """What the moves of one chain share."""

    target: Target
    rng: Generator
    num_warmup: int
    trace: Trace = field(default_factory=Trace)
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
    renewal_rate: float = 0.0  # how often a jump that draws all coordinates is accepted

    @property
    def iteration(self) -> int:
        return self.trace.iteration

    @iteration.setter
    def iteration(self, iteration: int) -> None:
        self.trace.iteration = iteration

    @property
    def graph(self) -> BlockGraph:
        shortcut = self.target.shortcut
        return shortcut.graph if shortcut else NO_GRAPH

    @property
    def warming_up(self) -> bool:
        return self.iteration < self.num_warmup

    def beside(self, target: Target) -> "Context":
        """A context for a replica on another target. It shares this one's random numbers."""
        trace = Trace(self.iteration, self.trace.alive)
        return Context(target, self.rng, self.num_warmup, trace, self.jit, self.check)

    def bind(self, method: Callable[[R], Any], owner: R) -> Callable[[], Any]:
        """A record's method, as machine code unless that is turned off."""
        return tiered.bind(method, owner) if self.jit else functools.partial(method, owner)

    def run(self, stage: Any, point: Point) -> Outcome:
        """Applies a stage once, from Python."""
        if "bound" not in vars(stage):
            stage.bound = self.bind(type(stage).apply, stage)
        self.trace.point = point
        with self.graph.keeping_blocks_in(self.trace.alive):
            stage.bound()
        return self.trace.outcome

    def learning(self, learn: Callable[[], int], due: int) -> Learning:
        return Learning(self.trace, learn, due)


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

    def stage(self) -> Stage:
        """The move for a batch of transitions, which ends with warm-up at the latest.

        It must make the same draws as :meth:`step`, which by default it calls.
        """
        return self._in_python

    @functools.cached_property
    def _in_python(self) -> Stage:
        return InPython(self.context.trace, self.step)

    def save(self) -> Any:
        """What the move has adapted and remembers, as plain data that never changes afterwards.

        Users store it, so a change to its layout needs a new format version.
        """
        return None


class StagedMove(Move):
    """A move that is defined by its stage."""

    @abstractmethod
    def stage(self) -> Stage: ...

    def step(self, point: Point) -> Outcome:
        return self.context.run(self.stage(), point)


def check_moves(moves: Any) -> list[Move]:
    if not (isinstance(moves, list | tuple) and moves and all(isinstance(m, Move) for m in moves)):
        raise TypeError(
            f"Expected moves, such as `Involutive(auxiliary, involution)`, but got {moves!r}."
        )
    return list(moves)


class InSequence(StagedMove):
    """Runs moves one after another. It reports the acceptance of the first that was not idle."""

    def __init__(self, *moves: Move) -> None:
        self.moves = check_moves(moves)

    def prepare(self, point: Point, saved: Any) -> None:
        pairs = itertools.zip_longest(self.moves, saved or [])  # a later release may add a move
        self.moves = [move.for_chain(self.context, point, part) for move, part in pairs]
        self._stages = Stages(trace=self.context.trace, stages=Records())

    def stage(self) -> Stage:
        self._stages.stages.assign([move.stage() for move in self.moves])
        return self._stages

    def save(self) -> Any:
        return [move.save() for move in self.moves]
