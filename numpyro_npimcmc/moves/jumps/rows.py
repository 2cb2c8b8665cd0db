"""Moves the rows of all the sites that grow together.

The sites that grow with a count are its *members*. One component is a row of each: a row of an
array, a row and a column of a square one, or the sites with one number in their names. Moving rows
only renames coordinates, which preserves the stock measure. So a wrong guess about what belongs
together costs acceptance and never exactness.

Members may differ in their numbers of rows. They are then aligned at their last rows.
"""

import math
from typing import Any

import numpy as np

from numpyro_npimcmc.moves.jumps import numbering
from numpyro_npimcmc.moves.jumps.births import Birth, Components
from numpyro_npimcmc.moves.jumps.proposal import NO_ROW, JumpCoordinate, JumpProposal
from numpyro_npimcmc.moves.settings import LOCAL_REFIT, Member, Plan
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched, in_python
from numpyro_npimcmc.native.records import Floats, Ints, Record, Records, record
from numpyro_npimcmc.runtime.route import Route
from numpyro_npimcmc.target import SiteGroup

GONE = -1  # in place of a row or a label that does not exist


@record
class Link(Record):
    """A coordinate, and its counterparts in the next and the previous row."""

    coordinate: JumpCoordinate
    row: int
    next: "Link | None"  # None until it is needed
    previous: "Link | None"


@record
class Axis(Record):
    """A member's coordinates, linked from row to row."""

    continuous: int  # the numbers of the member's continuous and discrete site groups
    discrete: int
    links: Records[Link | None]  # by the coordinate's number
    count: int  # of its rows, on the route that was last measured
    before: int  # of its rows in the start

    def __init__(self, proposal: JumpProposal, member: Member) -> None:
        continuous, discrete = (proposal.number_of((member[0], kind)) for kind in (False, True))
        super().__init__(continuous=continuous, discrete=discrete, links=Records())
        self._coordinate, self.member = proposal.coordinate, member

    @in_python
    def _add(self, coordinate: JumpCoordinate) -> None:
        self.links.resize(max(len(self.links), coordinate.number + 1))
        row = numbering.row_of(coordinate.address, self.member[1])
        self.links[coordinate.number] = Link(coordinate=coordinate, row=row)

    @in_python
    def _connect(self, link: Link, step: int) -> None:
        address = numbering.in_row(link.coordinate.address, self.member[1], link.row + step)
        other = self.link(self._coordinate(address))
        lower, upper = (link, other) if step > 0 else (other, link)
        lower.next, upper.previous = upper, lower

    def has(self, coordinate: JumpCoordinate) -> bool:
        return coordinate.site_group == (self.discrete if coordinate.discrete else self.continuous)

    def link(self, coordinate: JumpCoordinate) -> Link:
        if coordinate.number >= len(self.links) or self.links[coordinate.number] is None:
            self._add(coordinate)
        return self.links[coordinate.number]  # type: ignore[return-value]

    def in_row(self, coordinate: JumpCoordinate, row: int) -> JumpCoordinate:
        link = self.link(coordinate)
        while link.row != row:
            if (link.next if link.row < row else link.previous) is None:
                self._connect(link, 1 if link.row < row else -1)
            link = link.next if link.row < row else link.previous  # type: ignore[assignment]
        return link.coordinate


def axis_of(proposal: JumpProposal, member: Member) -> Axis:
    if member not in proposal.shared:
        proposal.shared[member] = Axis(proposal, member)
    return proposal.shared[member]


@record
class Square(Record):
    rows: Axis
    columns: Axis
    births: Records[Birth]  # of a new row, a new column, and where those cross


@record
class Rows(Dispatching):
    axes: Records[Axis]
    size: int  # how many rows can move, which are the last ones of each member
    mapping: Ints  # where each of them goes, or `GONE`

    components: Components | None
    layout: Records[JumpCoordinate]  # the coordinates that `components` draws, in row zero
    layout_axes: Records[Axis]
    row: Floats
    newborn: Records[JumpCoordinate]  # the coordinates that `components` has drawn in this attempt
    squares: Records[Square]
    changed: int  # the row that is being added or removed

    def __init__(
        self,
        proposal: JumpProposal,
        plan: Plan,
        members: Any,
        count: SiteGroup | None,
        variant: int,
    ) -> None:
        super().__init__(mapping=Ints(), row=Floats(), newborn=Records())
        self.axes = Records([axis_of(proposal, member) for member in members])
        self.squares, fits = Records(), plan.borders.get(count, {})  # type: ignore[arg-type]
        for name, pair in numbering.square_axes(members).items():
            normals = [fits.get((name, part), (0.0, 0.0)) for part in range(3)]
            births = Records([Birth(mean=mean, width=width) for mean, width in normals])
            rows, columns = (proposal.shared[name, axis] for axis in pair)
            self.squares.append(Square(rows=rows, columns=columns, births=births))
        layout, *fit = plan.components.get(count) or [()]  # type: ignore[arg-type]
        kept = [
            i
            for i, a in enumerate(layout)
            if variant < LOCAL_REFIT or a.site_group not in plan.linear
        ]
        names, axes = [layout[i].site_group[0] for i in kept], numbering.single_axes(members)
        self.layout = Records([proposal.coordinate(layout[i]) for i in kept])
        self.layout_axes = Records([proposal.shared[name, axes[name]] for name in names])
        if kept:
            self.components = Components(*(np.array(table)[:, kept].copy() for table in fit))

    @dispatched
    def measure(self, route: Route[JumpCoordinate]) -> int:
        """Counts each member's rows on a route. Returns the smallest count."""
        fewest = 1 << 62
        for axis in self.axes:
            axis.count = 0
            for coordinate in route.coordinates:
                if axis.has(coordinate):
                    axis.count = max(axis.count, axis.link(coordinate).row + 1)
            fewest = min(fewest, axis.count)
        return fewest

    def begin(self, proposal: JumpProposal) -> None:
        self.size = self.measure(proposal.start)
        self.newborn.clear()
        self.changed = GONE
        for axis in self.axes:
            axis.before = axis.count

    def open_or_close(self, row: int, opens: bool) -> None:
        """Sets ``mapping`` to make a gap there, or to remove the row that is there."""
        self.mapping.clear()
        for old in range(self.size):
            new = old + 1 if opens else GONE if old == row else old - 1
            self.mapping.append(old if old < row else new)

    @dispatched
    def rename(self, proposal: JumpProposal) -> None:
        """Moves the values of the start's rows as ``mapping`` says."""
        for coordinate in proposal.start.coordinates:
            for axis in self.axes:
                successor = coordinate.successor
                if successor is not None and axis.has(coordinate):
                    offset = axis.before - self.size
                    row = axis.link(coordinate).row - offset
                    if row >= 0 and self.mapping[row] != row:
                        proposal.discard(coordinate)
                        if self.mapping[row] != GONE:
                            coordinate.successor = axis.in_row(
                                successor, self.mapping[row] + offset
                            )
        for coordinate in proposal.start.coordinates:
            successor = coordinate.successor
            if successor is not None and successor is not coordinate:
                proposal.assign(successor, coordinate.old)
        proposal.rearranged, proposal.row = True, NO_ROW

    @dispatched
    def draw(self, proposal: JumpProposal, row: int) -> None:
        """Draws those coordinates of a new row for which warm-up has a joint fit."""
        components, self.changed = self.components, row
        if components is not None:
            self.row.resize(len(self.layout))
            components.draw(proposal.rng, self.row)
            proposal.log_ratio -= components.log_density(self.row)
            for i, x in enumerate(self.row):
                self.newborn.append(self._in_row(i, row))
                proposal.assign(self.newborn[i], x)

    @dispatched
    def score(self, proposal: JumpProposal, row: int) -> None:
        """Adds the density with which :meth:`draw` would bring back a row of the start."""
        components, self.changed = self.components, row
        for old in proposal.start.coordinates:
            birth = self._border_birth(old)
            if birth is not None and not proposal.refits(old):
                proposal.log_ratio += birth.log_density(old.old)
                old.scored = True
        self.changed = GONE
        if components is not None:
            proposal.start.mark()
            self.row.clear()
            for i in range(len(self.layout)):
                coordinate = self._in_row(i, row)
                if not proposal.start.reads(coordinate):
                    proposal.log_ratio = -math.inf
                    return
                coordinate.scored = True
                self.row.append(coordinate.old)
            proposal.log_ratio += components.log_density(self.row)

    @dispatched
    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        birth = self._border_birth(coordinate)
        return proposal.draw_new_from(coordinate, coordinate.birth if birth is None else birth)

    def _border_birth(self, coordinate: JumpCoordinate) -> Birth | None:
        """The density for a coordinate in the changed row or column of a square, or else None."""
        for square in self.squares:
            if self.changed != GONE and square.rows.has(coordinate) and not coordinate.discrete:
                part = self._has_changed(square.rows, coordinate) - 1
                part += 2 * self._has_changed(square.columns, coordinate)
                if part >= 0:
                    return square.births[part]
        return None

    def _has_changed(self, axis: Axis, coordinate: JumpCoordinate) -> bool:
        return axis.link(coordinate).row == self.changed + axis.before - self.size

    def has_grown(self, proposal: JumpProposal, by: int) -> bool:
        """Whether each member has grown by so many rows, and the marked route reads the new one."""
        for coordinate in self.newborn:
            if not proposal.route.reads(coordinate):
                return False
        self.measure(proposal.route)
        for axis in self.axes:  # noqa: SIM110
            if axis.count != axis.before + by:
                return False
        return True

    def _in_row(self, index: int, row: int) -> JumpCoordinate:
        axis = self.layout_axes[index]
        return axis.in_row(self.layout[index], row + axis.before - self.size)
