"""One attempt to jump, and the interface of the kinds that make it."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.moves.holding import HoldingProposal
from numpyro_npimcmc.moves.intervals import log_mass
from numpyro_npimcmc.moves.jumps.births import Birth
from numpyro_npimcmc.moves.settings import LOCAL_REFIT, VARIANTS, Plan
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched, in_python
from numpyro_npimcmc.native.records import Floats, Records, record
from numpyro_npimcmc.runtime import spans
from numpyro_npimcmc.runtime.blocks import INTEGERS, INTERVALS
from numpyro_npimcmc.runtime.route import Coordinate
from numpyro_npimcmc.target import HELD, Address, SiteGroup, held_value

UNKNOWN, AT_START, AT_ZERO = range(3)
"""Where ``edges`` were computed: at the start, or there with the linear coordinates at zero."""

NO_ROW = -1


@record
class JumpCoordinate(Coordinate):
    # These depend on the address alone, never on the state.
    number: int  # how many coordinates its proposal had met before it
    site_group: int  # from `JumpProposal.number_of`
    site: int  # a hash of the site's name
    row: int  # its first index, or else the number in its name
    emphasis: float  # a factor on the rate at which it is chosen
    birth: Birth
    width: float  # of a walk's step
    spacing: float  # its step for finite differences; zero unless it is linear
    coin: bool  # whether warm-up saw only the values 0 and 1

    direction: int  # the persistent direction: 1, -1, or 0 for none
    successor: "JumpCoordinate | None"  # the coordinate that takes over its value in the proposal
    scored: bool  # whether the log ratio already accounts for dropping it
    position: int  # its index among the start's coordinates, if it is one of them
    discrete_position: int  # and among the discrete ones
    born: int  # the last attempt that drew it

    # For warm-up, which clears the sums after each round.
    walks: float  # those that were tried
    refusals: float  # the sum of their rejection probabilities
    visits: float  # the turns of the jumps that ended with it in the state
    total: float  # of its value then, or of x if it is continuous
    squares: float
    last_value: float
    next_turn: int  # the one after that which gave `last_value`
    drifts: float  # the times that it was still there at that next turn
    squared_drift: float  # the sum of its squared moves in between


@record
class JumpProposal(HoldingProposal[JumpCoordinate]):
    attempt: int  # the number of the present attempt
    variant: int
    has_subject: bool
    chosen: JumpCoordinate  # that subject
    row: int  # the subject's row, or `NO_ROW` if there is no subject or rows move
    log_ratio: float  # the terms of the stock and proposal densities in the acceptance ratio
    # Whether the model sees a change; not if a discrete coordinate stays in its interval.
    noticed: bool
    rearranged: bool  # whether any coordinate is not its own successor

    num_discrete: int  # of the start's coordinates
    edges: Floats  # of the intervals of the start's discrete coordinates, four for each
    edges_found: int  # `UNKNOWN`, `AT_START` or `AT_ZERO`
    set_aside: Floats  # the proposed values, during `visit_start`

    persistent: bool  # whether every coordinate keeps its direction until a rejection
    directed: Records[JumpCoordinate]  # those with a direction
    is_directed: bool  # whether this attempt follows a direction
    has_eta: bool  # whether `rises` is given; see `Jumps.orientation`
    rising: bool  # whether η rises with the chosen coordinate

    # These run in Python.

    def __init__(self, context: Context, make: Callable[[Address], JumpCoordinate]) -> None:
        super().__init__(context, make)
        self.edges, self.set_aside, self.directed = Floats(), Floats(), Records()
        self.rises: Callable[[list[float], int], bool] | None = None
        self.site_groups: dict[SiteGroup | None, int] = {None: 0}
        # Tables that the kinds share, and keep when the plan changes.
        self.shared: dict[Any, Any] = {}

    def number_of(self, site_group: SiteGroup | None) -> int:
        return self.site_groups.setdefault(site_group, len(self.site_groups))

    def forget(self) -> None:
        super().forget()
        self.shared = {}

    @property
    def directions(self) -> dict[Address, bool]:
        """For each coordinate that has a direction, whether it rises."""
        return {it.address: it.direction > 0 for it in self.directed.tolist()}

    @directions.setter
    def directions(self, directions: Mapping[Address, bool]) -> None:
        self.directed.assign([*map(self.coordinate, directions)])
        for address, rises in directions.items():
            self.coordinates[address].direction = 1 if rises else -1

    @in_python
    def orient(self) -> None:
        assert self.rises is not None
        index = self.route.path.addresses.index(self.chosen.address)
        self.rising = self.rises([coordinate.x for coordinate in self.route.coordinates], index)

    # These are compiled.

    def direction(self, always: bool) -> int:
        """The direction for the chosen coordinate, or zero for either. A rejection reverses it.

        A count that keeps its direction crosses its range in about half the attempts.
        """
        chosen = self.chosen
        if not (always or self.persistent):
            return 0
        self.is_directed = True
        if not chosen.direction:
            chosen.direction = 1 if self.rng.random() < 0.5 else -1
            self.directed.append(chosen)
        if self.has_eta:
            self.orient()
            return chosen.direction if self.rising else -chosen.direction
        return chosen.direction

    def drop_unused_directions(self) -> None:
        """Only the coordinates of the start keep theirs."""
        i = len(self.directed)
        if i:
            self.start.mark()
        while i:
            i -= 1
            if not self.start.reads(self.directed[i]):
                self.directed.take(i).direction = 0

    def discard(self, coordinate: JumpCoordinate) -> None:
        """Takes away the value of a coordinate of the start. If it is read, it is drawn afresh."""
        coordinate.x, coordinate.successor, self.rearranged = math.nan, None, True

    def draw_new(self, coordinate: JumpCoordinate) -> float:
        return self.draw_new_from(coordinate, coordinate.birth)

    def draw_new_from(self, coordinate: JumpCoordinate, birth: Birth) -> float:
        """Draws a new coordinate and scores it, unless the refit is going to draw it."""
        coordinate.born = self.attempt
        if self.refits(coordinate):
            return 0.0
        x = birth.draw(self.rng)
        self.log_ratio -= birth.log_density(x)
        return x

    def refits(self, coordinate: JumpCoordinate) -> bool:
        """Whether the refit draws this coordinate if it is new, and scores it if it is dropped."""
        return self.variant >= LOCAL_REFIT and coordinate.spacing > 0

    def drops(self, coordinate: JumpCoordinate) -> bool:
        """Whether the proposal drops a coordinate of the start. The route must be marked."""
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

        The weight gains the mass of their intervals. That is the probability with which they were
        drawn, so the log ratio loses as much.
        """
        unheld_weight = self.log_weight
        if not self.hold_new_values():
            return False
        self.log_ratio -= self.log_weight - unheld_weight
        return True

    @dispatched
    def score_dropped_values(self, where: int) -> None:
        """Adds the log probability that the reverse move draws the dropped discrete values again.

        Call it between :meth:`visit_start` and :meth:`resume`.
        """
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
            self.compute(INTERVALS)
            self.edges.clear()
            spans.append(self.edges, self.results, 0, 4 * self.num_discrete)
            self.edges_found = where

    def first_edge(self) -> int:
        """The index in ``edges`` of the chosen coordinate's first. Call it before any change."""
        self.find_edges(AT_START)
        return 4 * self.chosen.discrete_position

    def move_to(self, x: float) -> None:
        """Sets the chosen coordinate, and finds out whether the model would notice."""
        if self.chosen.discrete:
            first = self.first_edge()
            self.noticed = not self.edges[first + 1] < x < self.edges[first + 2]
        self.chosen.x = x

    def value(self) -> float:
        """The value of the chosen discrete coordinate."""
        if abs(self.chosen.x) >= HELD:
            return held_value(self.chosen.x)
        self.compute(INTEGERS)
        return self.results[self.chosen.discrete_position]


Offer = tuple[SiteGroup | None, Any]
"""The site group whose coordinates a jump would be tried on, if any, and the jump's argument."""


@record
class Jump(Dispatching):
    """A kind of jump: an involution on the coordinates, and the draws that it needs.

    The sweep adds these to the acceptance ratio: the choice of the subject, the two weights, and
    the density of each dropped coordinate that the kind has not marked as ``scored``.
    """

    name: ClassVar[str]
    # A factor on its measured progress, when warm-up compares kinds.
    preference: ClassVar[float] = 1.0
    # Acceptances per transition to aim at, for a kind without a subject.
    target_acceptances: ClassVar[float] = 2.0
    explores_prior: ClassVar[bool] = (
        False  # whether it often proposes paths that the posterior never takes
    )

    # Whether it changes no coordinate of the start but its subject. Such an attempt is cheaper.
    is_local: ClassVar[bool] = False

    # Whether its progress is the squared change in the subject's value; if not, each acceptance
    # counts as one.
    measured: bool

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__()

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        """Where the kind applies, given what warm-up has found."""
        raise NotImplementedError

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        """The variants in which the kind can run, the simplest first."""
        return VARIANTS

    @classmethod
    def site_groups(cls, plan: Plan, argument: Any) -> Iterable[SiteGroup]:
        """Those that a jump without a subject may move, for the summary."""
        return plan.magnitudes

    @dispatched
    def propose(self, proposal: JumpProposal) -> bool:
        """Changes coordinates, and adds to ``log_ratio``. False if a refusal is certain."""
        raise NotImplementedError

    @dispatched
    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        """The value of a coordinate that the model reads and the proposal lacks."""
        return proposal.draw_new(coordinate)

    @dispatched
    def can_return(self, proposal: JumpProposal) -> bool:
        """Whether this kind can undo the proposal. It may add to ``log_ratio``.

        The new route is marked, unless the kind is local or the coordinates are the start's.
        """
        return True
