"""Moves made of an auxiliary kernel and maps."""

from collections.abc import Callable, Sequence
from typing import Any

from numpyro_npimcmc.errors import MoveError
from numpyro_npimcmc.moves.core import Move, Outcome, Point, involutive_step
from numpyro_npimcmc.moves.custom import checks
from numpyro_npimcmc.moves.custom.auxiliary import as_auxiliary
from numpyro_npimcmc.moves.custom.maps import Map, as_steps
from numpyro_npimcmc.moves.custom.proposal import Direction, VectorProposal
from numpyro_npimcmc.moves.ledger import count

Maps = Callable[..., Any] | Map | Sequence[Callable[..., Any] | Map]


class _TwoWay(Move):
    directions: tuple[Direction, Direction]

    def propose(self, point: Point, forward: bool) -> Outcome:
        there, back = self.directions if forward else self.directions[::-1]
        if there.auxiliary.size(len(point.x)) != back.auxiliary.size(len(point.x)):
            raise MoveError(
                "The auxiliary kernels of the two directions must draw vectors of one length."
            )
        effort, before = self.context.effort, self.context.effort.evaluations
        proposal = VectorProposal(self.context, point, there, back)
        chance = involutive_step(proposal, 1)
        tally = self.context.ledger.tally(type(self).__name__)
        count(tally, 1, chance, effort.evaluations - before)
        if self.context.check:
            checks.check(proposal)
        return Outcome(
            proposal.point, proposal.accept_prob, chance, num_steps=len(proposal.gradients)
        )


class Involutive(_TwoWay):
    """The paper's basic move: draw v given x, apply an involution, and accept or reject.

    x is the vector of the trace's coordinates, which are standard normal under the prior. If the
    new x is too short for the model, x and v gain standard normal elements and the maps are
    extended.

    :param auxiliary: the distribution of v. A function from x to a NumPyro distribution; a pair of
        functions ``(sample(key, x), log_density(x, v))``; a distribution, which if scalar is drawn
        once for each coordinate; or None. The length of v may depend on that of x, but must not
        fall as x grows. Densities are ordinary ones, not relative to the stock measure.
    :param involution: a function of ``(x, v)`` or a :class:`Map`. A list of them is a Multiple Step
        move, in which the state is extended after each. Only the whole need be an involution, but
        its way back must pass through the same values of x.
    """

    def __init__(self, auxiliary: Any, involution: Maps) -> None:
        direction = Direction(as_auxiliary("auxiliary", auxiliary), as_steps(involution))
        self.directions = direction, direction

    def step(self, point: Point) -> Outcome:
        return self.propose(point, forward=True)


class Directed(_TwoWay):
    """A move from any bijection: a fair coin picks the maps or their inverses.

    :param auxiliary: as for :class:`Involutive`.
    :param bijection: a :class:`Map` with an inverse, or a list of them.
    :param backward_auxiliary: the distribution of v for the inverse, if it is another.
    """

    def __init__(self, auxiliary: Any, bijection: Maps, backward_auxiliary: Any = None) -> None:
        there = as_auxiliary("auxiliary", auxiliary)
        back = (
            there
            if backward_auxiliary is None
            else as_auxiliary("backward_auxiliary", backward_auxiliary)
        )
        self.directions = (
            Direction(there, as_steps(bijection)),
            Direction(back, as_steps(bijection, backward=True)),
        )

    def step(self, point: Point) -> Outcome:
        return self.propose(point, forward=self.context.rng.random() < 0.5)


class Persistent(Directed):
    """Like :class:`Directed`, but it keeps its direction until a rejection reverses it."""

    def prepare(self, point: Point, saved: Any) -> None:
        self._forward: bool = self.context.rng.random() < 0.5 if saved is None else saved

    def save(self) -> Any:
        return self._forward

    def step(self, point: Point) -> Outcome:
        outcome = self.propose(point, self._forward)
        self._forward ^= not outcome.chance
        return outcome
