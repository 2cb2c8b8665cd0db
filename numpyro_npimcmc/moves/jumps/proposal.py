"""One attempt to jump, and the interface of the kinds that make it."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from numpyro_npimcmc.moves.cells import log_mass
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.holding import HoldingProposal
from numpyro_npimcmc.moves.jumps.births import Birth
from numpyro_npimcmc.moves.settings import FORMS, LOCAL, Plan
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched, in_python
from numpyro_npimcmc.native.records import Floats, Records, record
from numpyro_npimcmc.runtime.blocks import CELLS, INTEGERS
from numpyro_npimcmc.runtime.route import Coordinate
from numpyro_npimcmc.target import HELD, Address, SiteGroup, held_value

UNKNOWN, AT_START, AT_ZERO = range(3)
"""Where ``edges`` were found: at the start, or there with the linear coordinates at zero."""

NO_ROW = -1


@record
class JumpCoordinate(Coordinate):
    # These depend on the address alone, never on the state.
    number: int  # the address's
    site_group: int
    site: int
    row: int  # its first index, or else the number in its name
    emphasis: float
    birth: Birth
    width: float  # of a walk
    spacing: float  # of a finite difference; zero unless it is linear
    coin: bool

    direction: int  # that persists: 1, -1, or 0 for none
    successor: "JumpCoordinate | None"  # which has its value in the proposal
    scored: bool  # whether the log ratio already accounts for dropping it
    born: int  # the last attempt that drew it

    walks: float  # in warm-up
    refusals: float


@record
class JumpProposal(HoldingProposal[JumpCoordinate]):
    attempt: int  # counts them
    form: int
    chosen: JumpCoordinate  # the subject, for a kind that has one
    row: int  # the subject's, unless rows move
    log_ratio: float  # the part of the stock and proposal densities
    noticed: bool  # by the model, which it is not when a coordinate stays in its cell
    rearranged: bool  # whether any coordinate is not its own successor

    edges: Floats  # of the start's cells
    edges_found: int
    set_aside: Floats

    persistent: bool  # whether every coordinate keeps its direction until a rejection
    directed: Records[JumpCoordinate]  # those with a direction
    is_directed: bool  # this attempt
    tilted: bool  # whether `rises` is given
    rising: bool

    # These run in Python.

    def __init__(self, context: Context, make: Callable[[Address], JumpCoordinate]) -> None:
        super().__init__(context, make)
        self.edges, self.set_aside, self.directed = Floats(), Floats(), Records()
        self.rises: Callable[[list[float], int], bool] | None = None
        self.site_groups: dict[SiteGroup | None, int] = {None: 0}
        self.shared: dict[Any, Any] = {}  # what kinds keep from plan to plan

    def number_of(self, site_group: SiteGroup | None) -> int:
        return self.site_groups.setdefault(site_group, len(self.site_groups))

    def forget(self) -> None:
        super().forget()
        self.shared = {}

    def set_directions(self, directions: Mapping[Address, bool]) -> None:
        for address, rises in directions.items():
            coordinate = self.coordinate(address)
            coordinate.direction = 1 if rises else -1
            self.directed.append(coordinate)

    def take_directions(self, point: Point) -> dict[Address, bool]:
        directions = {}
        for coordinate in self.directed:
            if coordinate.address in point.x:
                directions[coordinate.address] = coordinate.direction > 0
            coordinate.direction = 0
        self.directed.clear()
        return directions

    @in_python
    def orient(self) -> None:
        assert self.rises is not None
        index = self.route.path.addresses.index(self.chosen.address)
        self.rising = self.rises([coordinate.x for coordinate in self.route.coordinates], index)

    # These are compiled.

    def direction(self, always: bool) -> int:
        """Where the chosen coordinate must go, or zero for either way. A rejection turns it.

        A count that keeps its direction crosses its range in about half the attempts.
        """
        chosen = self.chosen
        if not (always or self.persistent):
            return 0
        self.is_directed = True
        if not chosen.direction:
            chosen.direction = 1 if self.rng.random() < 0.5 else -1
            self.directed.append(chosen)
        if self.tilted:
            self.orient()
            return chosen.direction if self.rising else -chosen.direction
        return chosen.direction

    def discard(self, coordinate: JumpCoordinate) -> None:
        """Takes away the value of a coordinate of the start. If it is read, it is drawn afresh."""
        coordinate.x, coordinate.successor, self.rearranged = math.nan, None, True

    def bear(self, coordinate: JumpCoordinate) -> float:
        return self.bear_from(coordinate, coordinate.birth)

    def bear_from(self, coordinate: JumpCoordinate, birth: Birth) -> float:
        """Draws a new coordinate, unless its Gaussian conditional is going to."""
        coordinate.born = self.attempt
        if self.refits(coordinate):
            return 0.0
        x = birth.draw(self.rng)
        self.log_ratio -= birth.log_density(x)
        return x

    def refits(self, coordinate: JumpCoordinate) -> bool:
        """Whether it is left to the Gaussian conditional, if it is new or dropped."""
        return self.form >= LOCAL and coordinate.spacing > 0

    def drops(self, coordinate: JumpCoordinate) -> bool:
        """Whether the way back must draw a coordinate of the start. The route must be marked."""
        successor = coordinate.successor
        return successor is None or not self.route.reads(successor)

    def visit_start(self) -> None:
        """Gives the start's coordinates their old values, until :meth:`resume`."""
        self.set_aside.clear()
        for coordinate in self.start.coordinates:
            self.set_aside.append(coordinate.x)
            coordinate.x = coordinate.old

    def resume(self) -> None:
        for i, coordinate in enumerate(self.start.coordinates):
            coordinate.x = self.set_aside[i]

    def hold_drawn_values(self) -> bool:
        """Holds the discrete values that this attempt has drawn. Returns False if there are none.

        The weight gains the mass of their cells. That is the chance with which they were drawn, so
        the log ratio loses as much.
        """
        unheld_weight = self.log_weight
        if not self.hold_new_values():
            return False
        self.log_ratio -= self.log_weight - unheld_weight
        return True

    @dispatched
    def score_dropped_values(self, where: int) -> None:
        """Adds the chance that the way back draws them again. Call it while visiting the start."""
        first, found = 0, False
        for coordinate in self.start.coordinates:
            if coordinate.discrete:
                if self.drops(coordinate):
                    if not found:
                        self.find_edges(where)
                        found = True
                    self.log_ratio += log_mass(self.edges[first + 1], self.edges[first + 2])
                first += 4

    @dispatched
    def find_edges(self, where: int) -> None:
        if where == UNKNOWN or where != self.edges_found:
            self.compute(CELLS)
            self.edges.clear()
            for coordinate in self.start.coordinates:
                for _ in range(4 * coordinate.discrete):
                    self.edges.append(self.results[len(self.edges)])
            self.edges_found = where

    def cell(self) -> int:
        """Where in ``edges`` those of the chosen coordinate begin. Call it before any change."""
        self.find_edges(AT_START)
        return 4 * self._position()

    def move_to(self, x: float) -> None:
        """Sets the chosen coordinate, and finds out whether the model would notice."""
        if self.chosen.discrete:
            first = self.cell()
            self.noticed = not self.edges[first + 1] < x < self.edges[first + 2]
        self.chosen.x = x

    def value(self) -> float:
        """Of the chosen discrete coordinate."""
        if abs(self.chosen.x) >= HELD:
            return held_value(self.chosen.x)
        self.compute(INTEGERS)
        return self.results[self._position()]

    def _position(self) -> int:
        """Of the chosen coordinate among the discrete ones."""
        position = 0
        for coordinate in self.route.coordinates:
            if coordinate is self.chosen:
                break
            position += coordinate.discrete
        return position


Offer = tuple[SiteGroup | None, Any]
"""The site group whose coordinates a jump would be tried on, if any, and the jump's argument."""


@record
class Jump(Dispatching):
    """A kind of jump: an involution on the coordinates, and the draws that it needs.

    The sweep accounts for the choice of the subject, for the weights, and for every coordinate of
    the start that is neither ``scored`` nor has a ``successor`` on the new route.
    """

    name: ClassVar[str]
    preference: ClassVar[float] = 1.0  # how much of its measured progress is real
    wanted: ClassVar[float] = 2.0  # acceptances in a transition, for a kind without a subject
    roams: ClassVar[bool] = False  # whether it goes to paths that the posterior never takes

    measured: bool  # whether its progress is the change in the subject's value, or else one

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, form: int
    ) -> None:
        super().__init__()

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        """Where the kind applies, given what warm-up has found."""
        raise NotImplementedError

    @classmethod
    def forms(cls, subject: Any, argument: Any) -> Iterable[int]:
        return FORMS

    @classmethod
    def is_fallback(cls, plan: Plan, subject: Any) -> bool:
        """Whether it is only for sites that the other kinds hardly move."""
        return False

    @dispatched
    def propose(self, proposal: JumpProposal) -> bool:
        """Changes coordinates, and adds to ``log_ratio``. False if a refusal is certain."""
        raise NotImplementedError

    @dispatched
    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        """The value of a coordinate that the model reads and the proposal lacks."""
        return proposal.bear(coordinate)

    @dispatched
    def can_return(self, proposal: JumpProposal) -> bool:
        """Whether this kind leads back from the new route. It may add to ``log_ratio``.

        The route is marked, unless its coordinates are just those of the start.
        """
        return True
