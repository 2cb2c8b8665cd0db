"""A chain's state, as Python sees it and as machine code does."""

from typing import Any, NamedTuple

from numpyro_npimcmc.native.records import Floats, Record, Records, record
from numpyro_npimcmc.runtime.blocks import Block
from numpyro_npimcmc.runtime.route import Coordinate, Route
from numpyro_npimcmc.target import Address, Coordinates, Path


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


@record
class Trace(Record):
    """The point that the moves of one chain hand on to each other, and the last one's outcome.

    :param alive: collects the objects that own the blocks to which machine code may point. Whoever
        runs the moves empties it, once every trace that shares it has made its :attr:`point`.
    """

    route: Route[Coordinate]  # of which only the blocks are filled in
    x: Floats
    log_weight: float
    version: int  # grows with each change of the point

    iteration: int
    needs_python: bool  # whether the transition has called the target or a move in Python

    accept_prob: float
    chance: int
    diverging: bool
    num_steps: int
    step_size: float
    kinetic_energy: float
    idle: bool

    # These run in Python.

    def __init__(self, iteration: int = 0, alive: dict[int, Any] | None = None) -> None:
        super().__init__(route=Route({}), x=Floats(), iteration=iteration)
        self.alive = {} if alive is None else alive
        self._point: Any = None
        self._point_version = -1

    @property
    def point(self) -> Point:
        if self._point_version != self.version:
            path = self.route.path
            x = dict(zip(path.addresses, self.x.tolist(), strict=True))
            self._point, self._point_version = Point(x, path, self.log_weight), self.version
        return self._point

    @point.setter
    def point(self, point: Point) -> None:
        if point is not self._point or self._point_version != self.version:
            self.route.blocks.frombytes(pointers_to_blocks(point.path))
            self.x.assign(point.x.values())
            self.log_weight, self.version = point.log_weight, self.version + 1
            self._point, self._point_version = point, self.version
        self.keep(point.path)

    @property
    def outcome(self) -> Outcome:
        trajectory = self.diverging, self.num_steps, self.step_size, self.kinetic_energy
        return Outcome(self.point, self.accept_prob, self.chance, *trajectory, self.idle)

    @outcome.setter
    def outcome(self, outcome: Outcome) -> None:
        self.point, self.accept_prob, self.chance, self.diverging = outcome[:4]
        self.num_steps, self.step_size, self.kinetic_energy, self.idle = outcome[4:]

    def keep(self, owner: Any) -> None:
        self.alive[id(owner)] = owner

    # These are compiled.

    def move_to(self, blocks: Records[Block], x: Floats, log_weight: float) -> None:
        self.route.blocks.copy(blocks)
        self.x.copy(x)
        self.log_weight = log_weight
        self.version += 1

    def report(self, accept_prob: float, chance: int, idle: bool) -> None:
        """Sets the outcome, as for a move that has no trajectory."""
        self.accept_prob, self.chance, self.idle = accept_prob, chance, idle
        self.diverging, self.num_steps, self.step_size, self.kinetic_energy = False, 0, 0.0, 0.0


def pointers_to_blocks(path: Path) -> bytes:
    """A path that no graph has becomes a block of its own."""
    return path.packed or Block(path).path.packed
