"""The blocks that one evaluation passed, and the coordinates that it read."""

from typing import Generic, TypeVar

from numpyro_npimcmc.native.records import Record, Records, record, records_at
from numpyro_npimcmc.runtime.blocks import Block
from numpyro_npimcmc.target import Address, Path

RECENT_PATHS = 64


@record
class Coordinate(Record):
    """Moves add the settings and statistics that they keep for each address."""

    address: Address
    x: float  # NaN until it is known
    old: float  # its value at the start of the move, if the start reads it
    discrete: bool
    opens_site: bool  # whether it is the first of its site
    reader: int  # the number of the last route that marked it
    visitor: int  # the number of the last route to which a walk added it


C = TypeVar("C", bound=Coordinate)


@record
class Route(Record, Generic[C]):
    """The way that one evaluation went. A walker has a few, and fills them in turn."""

    number: int
    blocks: Records[Block]
    coordinates: Records[C]
    num_sites: int
    layout: int  # equal for routes that read the same coordinates from the same lines
    discrete_layout: int  # equal for routes that read the same discrete coordinates
    repeats: bool  # whether it reads a coordinate twice
    weight: float  # the sum of the log weight's terms in the blocks before its last
    unchecked: bool  # whether any of its blocks has yet to be compared with a real run
    unweighed: bool  # whether any has yet to be compared at a point with a weight above zero
    overdue: bool  # whether any has been used so much that it is due for another comparison

    def __init__(self, recent: dict[bytes, Path]) -> None:
        """:param recent: a cache of paths by their blocks, which the routes of a walker share."""
        super().__init__(blocks=Records(), coordinates=Records())
        self._recent = recent

    @property
    def path(self) -> Path:
        if self.blocks.size == 1:
            return self.blocks.first().path
        packed = self.blocks.tobytes()
        # The key holds addresses of blocks. They stay valid, for the path keeps its blocks alive.
        if packed not in self._recent:
            if len(self._recent) > RECENT_PATHS:
                self._recent.clear()
            self._recent[packed] = path_along(packed)
        return self._recent[packed]

    def add_layout(self, block: Block) -> None:
        self.num_sites += block.num_sites
        self.layout = self.layout * block.layout.shift + block.layout.value
        discrete = block.discrete_layout
        self.discrete_layout = self.discrete_layout * discrete.shift + discrete.value

    def visit(self, coordinate: C) -> None:
        if coordinate.visitor == self.number:
            self.repeats = True
        coordinate.visitor = self.number

    def mark(self) -> None:
        """Makes :meth:`reads` valid for this route, until another route is marked."""
        for coordinate in self.coordinates:
            coordinate.reader = self.number

    def reads(self, coordinate: C) -> bool:
        return coordinate.reader == self.number


def path_along(pointers: bytes) -> Path:
    """The path through the blocks at these addresses."""
    blocks = records_at(pointers)
    return blocks[0].path if len(blocks) == 1 else Path.along(blocks, pointers)
