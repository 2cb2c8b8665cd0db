"""The addresses and paths that a move has met, as records that machine code can follow."""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from numpyro_npimcmc.native.records import Floats, Record, Records, record
from numpyro_npimcmc.target import Address, MachineCode, Path

RESULTS = "weight", "gradient", "cells", "integers"
WEIGHT, GRADIENT, CELLS, INTEGERS = range(len(RESULTS))

MAX_ROUTES = 600  # each keeps its path's recording alive
MAX_ENTRIES, MAX_ENTRIES_PER_DIMENSION = 100_000, 20


@record
class Coordinate(Record):
    """Moves add the settings and statistics that they keep for each address."""

    address: Address
    x: float  # NaN until the flight has it
    origin: float  # in the start, if that has it
    opens_site: bool  # whether it is the first of its site
    reader: int  # the number of the last route that marked it


C = TypeVar("C", bound=Coordinate)


@record
class Route(Record, Generic[C]):
    path: Path
    number: int
    coordinates: Records[C]
    num_sites: int  # that have coordinates
    layout: int  # equal for routes that read the same coordinates
    discrete_layout: int  # and for those that read the same discrete ones
    code: Records[MachineCode | None]  # for each of `RESULTS`
    forks: Records["Fork[C]"]  # for each guard, once there is code

    def mark(self) -> None:
        """Makes :meth:`reads` hold, until another route is marked."""
        for coordinate in self.coordinates:
            coordinate.reader = self.number

    def reads(self, coordinate: C) -> bool:
        return coordinate.reader == self.number


@record
class Fork(Record, Generic[C]):
    """A guard in the tree of paths, with a route for each outcome that leads to machine code."""

    outcomes: Floats
    routes: Records[Route[C]]

    def __init__(self) -> None:
        super().__init__(outcomes=Floats(), routes=Records())
        self._branches: dict[Any, tuple[int, Fork[C]]] = {}

    def follow(self, outcome: float, otherwise: Route[C]) -> Route[C]:
        for i, known in enumerate(self.outcomes):
            if known == outcome:
                return self.routes[i]
        return otherwise

    def add(self, outcome: Any, route: Route[C]) -> "Fork[C]":
        """Returns the fork that comes next."""
        if outcome not in self._branches:
            self._branches[outcome] = len(self.routes), Fork()
            self.outcomes.append(outcome if isinstance(outcome, int) else math.nan)
            self.routes.append(route)
        i, onward = self._branches[outcome]
        # In a loop, the guards of the longest run lead to every shorter one in a single pass.
        if len(self.routes[i].path.outcomes) < len(route.path.outcomes):
            self.routes[i] = route
        return onward


class Atlas(Generic[C]):
    """Owns the records. It affects speed alone: no draw depends on what it holds."""

    def __init__(self, make_coordinate: Callable[[Address], C]) -> None:
        self._make_coordinate = make_coordinate
        self.coordinates: dict[Address, C] = {}
        self.routes: dict[Path, Route[C]] = {}
        self._layouts: dict[tuple[Address, ...], int] = {}
        self._root = Fork[C]()
        self._entries = 0
        self._arrivals: list[Path] = []

    def coordinate(self, address: Address) -> C:
        if address not in self.coordinates:
            coordinate = self.coordinates[address] = self._make_coordinate(address)
            coordinate.address, coordinate.x, coordinate.reader = address, math.nan, -1
            coordinate.opens_site = not any(address.index)
        return self.coordinates[address]

    def route(self, path: Path) -> Route[C]:
        if path not in self.routes:
            self._entries += len(path.addresses)
            self._arrivals.append(path)
            self.routes[path] = Route(
                path=path,
                number=len(self.routes),
                coordinates=Records(list(map(self.coordinate, path.addresses))),
                num_sites=sum(not any(address.index) for address in path.addresses),
                layout=self._layouts.setdefault(path.addresses, len(self._layouts)),
                discrete_layout=self._layouts.setdefault(path.discrete, len(self._layouts)),
                code=Records([None] * len(RESULTS)),
                forks=Records(),
            )
        return self.routes[path]

    def take_arrivals(self) -> list[Path]:
        """The paths that got a route since the last call."""
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    def ask_for_code(self, route: Route[C], what: int) -> None:
        if route.code[what] is None and (code := route.path.machine_code(RESULTS[what])):
            route.code[what] = code
            if what <= GRADIENT and not route.forks:
                fork = self._root
                for outcome in route.path.outcomes:
                    route.forks.append(fork)
                    fork = fork.add(outcome, route)

    def is_full(self, dimension: int) -> bool:
        return len(self.routes) > MAX_ROUTES or self._entries > _limit(dimension)

    def forget(self, dimension: int) -> None:
        """Frees the routes. The coordinates, which hold statistics, go only if they are many."""
        self.routes, self._layouts, self._root, self._entries = {}, {}, Fork(), 0
        self._arrivals.clear()
        if len(self.coordinates) > _limit(dimension):
            self.coordinates = {}
        for coordinate in self.coordinates.values():
            coordinate.x, coordinate.reader = math.nan, -1


def _limit(dimension: int) -> int:
    return max(MAX_ENTRIES, MAX_ENTRIES_PER_DIMENSION * dimension)
