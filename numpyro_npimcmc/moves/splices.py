"""The gaps that a count can open and close on each route, worked out when first needed."""

from collections.abc import Callable
from typing import Any, Generic

from numpyro_npimcmc.moves import rows
from numpyro_npimcmc.moves.births import Components
from numpyro_npimcmc.native.primitives import in_python
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Record, Records, record
from numpyro_npimcmc.target import Address
from numpyro_npimcmc.walk import C, Route

TABLE_SIZE, MAX_LAYOUTS = 256, 600


@record
class Gap(Record, Generic[C]):
    rows: dict[str, int]  # where it is, in each member
    grows: bool
    possible: bool
    olds: Records[C]
    news: Records[C | None]  # where each of those goes
    row: Records[C]  # the coordinates that are born or die together
    counts: int  # stands for the rows that each member must have afterwards


@record
class Places(Record, Generic[C]):
    """The gaps of the routes of one layout, by the number of rows behind them."""

    layout: int
    counts: int
    openings: Records[Gap[C] | None]
    closings: Records[Gap[C] | None]


@record
class Splicer(Record, Generic[C]):
    """:param layout: the addresses in row zero that ``components`` draws."""

    components: Components | None
    chosen: Places[C] | None  # has the gap that is in use
    places: Records[Places[C] | None]  # some of them, by the last bits of their layout

    def __init__(
        self,
        coordinate: Callable[[Address], C],
        count: Address,
        members: tuple[rows.Member, ...],
        layout: tuple[Address, ...],
    ) -> None:
        super().__init__()
        self._coordinate, self._count, self.members, self.layout = (
            coordinate,
            count,
            members,
            layout,
        )
        self.places = Records([None] * TABLE_SIZE)
        self._all: dict[int, Places[C]] = {}
        self._counts: dict[Any, int] = {}

    def choose(self, route: Route[C], grow: bool, rng: Random) -> Gap[C] | None:
        places = self._places(route)
        gaps = places.openings if grow else places.closings
        if not len(gaps):
            return None
        depth = rng.below(len(gaps))
        if gaps[depth] is None:
            self._make_gap(route, depth, grow)
        gap = gaps[depth]
        self.chosen = places
        return gap if gap is not None and gap.possible else None

    def leads_to(self, gap: Gap[C], route: Route[C]) -> bool:
        """Whether the marked route has just the rows that it needs for the way back."""
        for member in gap.row:
            if gap.grows and not route.reads(member):
                return False
        return self._places(route).counts == gap.counts

    def _places(self, route: Route[C]) -> Places[C]:
        places = self.places[route.layout & (TABLE_SIZE - 1)]
        if places is None or places.layout != route.layout:
            self._find_places(route)
            places = self.places[route.layout & (TABLE_SIZE - 1)]
        assert places is not None
        return places

    @in_python
    def _find_places(self, route: Route[C]) -> None:
        self.chosen = self.chosen  # machine code alone keeps nothing alive
        path, places = route.path, self._all.pop(route.layout, None)
        if places is None:
            openings, closings = (
                Records([None] * rows.count_places(path, self.members, self._count, grow))
                for grow in (True, False)
            )
            counts = self._number(rows.count_each(path, self.members))
            places = Places(
                layout=route.layout, counts=counts, openings=openings, closings=closings
            )
        self.places[route.layout & (TABLE_SIZE - 1)] = self._all[route.layout] = places
        if len(self._all) > MAX_LAYOUTS:
            del self._all[next(iter(self._all))]

    @in_python
    def _make_gap(self, route: Route[C], depth: int, grow: bool) -> None:
        coordinate, places, path = self._coordinate, self._places(route), route.path
        gap = rows.make_gap(path, self.members, depth, bool(grow))
        row = rows.place(self.layout, self.members, gap.rows)
        (places.openings if grow else places.closings)[depth] = Gap(
            rows=gap.rows,
            grows=grow,
            possible=grow or path.reads.issuperset(row),
            olds=Records(list(map(coordinate, gap.renaming))),
            news=Records([new and coordinate(new) for new in gap.renaming.values()]),
            row=Records(list(map(coordinate, row))),
            counts=self._number(gap.counts),
        )

    def _number(self, counts: list[int]) -> int:
        return self._counts.setdefault(tuple(counts), len(self._counts))
