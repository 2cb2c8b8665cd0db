"""Walks a graph for callers in Python, who hold their coordinates in a mapping."""

from collections.abc import Callable, Sequence
from typing import Any

from numpyro_npimcmc.native import tiered
from numpyro_npimcmc.native.primitives import in_python
from numpyro_npimcmc.native.records import Floats, Ints, record
from numpyro_npimcmc.runtime.blocks import BlockGraph
from numpyro_npimcmc.runtime.route import Coordinate, Route
from numpyro_npimcmc.runtime.walker import Walker
from numpyro_npimcmc.target import Address, Coordinates

# The walk is compiled once Python has walked over about this many coordinates.
WORK_TO_REPAY_LLVM = 3000
MAX_COORDINATES = 100_000


@record
class Reader(Walker[Coordinate]):
    what: int
    numbers: Ints  # of the addresses whose coordinates are given
    values: Floats
    answer: float
    route: Route[Coordinate]
    num_results: int

    def __init__(self, graph: BlockGraph) -> None:
        super().__init__(lambda _: Coordinate())
        self.graph, self.numbers, self.values, self.route = graph, Ints(), Floats(), Route({})
        self._x: Coordinates = {}
        self._addresses: Sequence[Address] = ()
        self._given: Coordinates | None = None  # the given coordinates as a dict, made on demand
        self._work = 0
        self.go: Callable[[], Any] = self._go_in_python

    def evaluate(self, what: int, x: Coordinates) -> list[float] | None:
        """Returns the results and fills ``route``. Returns None if that takes a real run."""
        if (addresses := tuple(x)) != self._addresses:
            self._name(addresses)
        self.values.assign(x.values())
        self._given = None
        return self.results.tolist(self.num_results) if self.walk_given(what, x) else None

    def give(self, addresses: Sequence[Address], coordinates: bytes) -> None:
        if addresses != self._addresses:
            self._name(addresses)
        self.values.frombytes(coordinates)
        self._given = None

    def _name(self, addresses: Sequence[Address]) -> None:
        self._addresses = addresses
        self.numbers.assign([address.number for address in addresses])

    def walk_given(self, what: int, others: Coordinates) -> bool:
        """:param others: supplies any coordinates that the walk reads besides the given ones."""
        if len(self.coordinates) > MAX_COORDINATES + 2 * len(self._addresses):
            self.forget()
        self.what, self._x = what, others
        return self.go()

    def _go_in_python(self) -> bool:
        self._work += 10 + len(self.route.coordinates)
        if self._work > WORK_TO_REPAY_LLVM:
            self.go = tiered.bind(Reader._go, self)
        return self._go()

    def on_failure(self, error: Exception) -> None:
        raise error

    @in_python
    def _ask(self, coordinate: Coordinate) -> None:
        if self._given is None:
            self._given = dict(zip(self._addresses, self.values.tolist(), strict=True))
        address = coordinate.address
        self.answer = self._given[address] if address in self._given else self._x[address]

    def extend(self, coordinate: Coordinate) -> float:
        self._ask(coordinate)
        return self.answer

    def _go(self) -> bool:
        return self.walk_span(0, len(self.numbers))

    def walk_span(self, first: int, end: int) -> bool:
        """Walks at the point that this part of ``numbers`` and ``values`` holds."""
        self.clear()
        for i in range(first, end):
            number = self.numbers[i]
            if number < len(self.table) and (coordinate := self.table[number]) is not None:
                self.assign(coordinate, self.values[i])
        if not self.walk(self.what, self.route):
            return False
        self.num_results = len(self.results)
        if (
            len(self.route.blocks) == 1
            and (code := self.route.blocks[0].code[self.what]) is not None
        ):
            self.num_results = code.num_results
        return True
