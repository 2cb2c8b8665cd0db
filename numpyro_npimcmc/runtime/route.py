"""What one evaluation passed and read."""

from typing import Generic, TypeVar

from numpyro_npimcmc.native.records import Record, Records, record
from numpyro_npimcmc.runtime.blocks import Block
from numpyro_npimcmc.target import Address, Path

RECENT_PATHS = 64


@record
class Coordinate(Record):
    """Moves add the settings and statistics that they keep for each address."""

    address: Address
    x: float  # NaN until it is known
    old: float  # in the start of a move, if that has it
    discrete: bool
    opens_site: bool  # whether it is the first of its site
    reader: int  # the number of the last route that marked it
    visitor: int  # and of the last that a walk added it to


C = TypeVar("C", bound=Coordinate)


@record
class Route(Record, Generic[C]):
    """The way that one evaluation went. A walker has a few, and fills them in turn."""

    number: int
    blocks: Records[Block]
    coordinates: Records[C]
    num_sites: int
    layout: int  # equal for routes that read the same coordinates from the same lines
    discrete_layout: int  # and for those that read the same discrete ones
    unchecked: bool  # whether any of its blocks is
    unweighed: bool
    overdue: bool  # whether any has been used much since its last check

    def __init__(self, recent: dict[bytes, Path]) -> None:
        """:param recent: is shared by the routes of a walker."""
        super().__init__(blocks=Records(), coordinates=Records())
        self._recent = recent

    @property
    def path(self) -> Path:
        if self.blocks.size == 1:
            return self.blocks.first().path
        packed = self.blocks.tobytes()
        if packed not in self._recent:  # each keeps its blocks alive, so a key means one way
            if len(self._recent) > RECENT_PATHS:
                self._recent.clear()
            self._recent[packed] = Path.along(self.blocks.tolist(), packed)
        return self._recent[packed]

    def mark(self) -> None:
        """Makes :meth:`reads` hold, until another route is marked."""
        for coordinate in self.coordinates:
            coordinate.reader = self.number

    def reads(self, coordinate: C) -> bool:
        return coordinate.reader == self.number
