"""The gaps that a count can open and close on each route, worked out when first needed."""

from typing import Any, Generic

from numpyro_npimcmc.moves import rows
from numpyro_npimcmc.moves.atlas import Atlas, C, Route
from numpyro_npimcmc.moves.births import Components
from numpyro_npimcmc.native.primitives import in_python
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Record, Records, record
from numpyro_npimcmc.target import Address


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
    """One route's gaps, by the number of rows behind them."""

    counts: int
    openings: Records[Gap[C] | None]
    closings: Records[Gap[C] | None]


@record
class Splicer(Record, Generic[C]):
    """:param layout: the addresses in row zero that ``components`` draws."""

    components: Components | None
    places: Records[Places[C] | None]  # by the route's number

    def __init__(
        self,
        atlas: Atlas[C],
        count: Address,
        members: tuple[rows.Member, ...],
        layout: tuple[Address, ...],
    ) -> None:
        super().__init__()
        self._atlas, self._count, self.members, self.layout = atlas, count, members, layout
        self.forget()

    def forget(self) -> None:
        self.places = Records()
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
        return gap if gap is not None and gap.possible else None

    def leads_to(self, gap: Gap[C], route: Route[C]) -> bool:
        """Whether the marked route has just the rows that it needs for the way back."""
        for member in gap.row:
            if gap.grows and not route.reads(member):
                return False
        return self._places(route).counts == gap.counts

    def _places(self, route: Route[C]) -> Places[C]:
        while len(self.places) <= route.number:
            self.places.append(None)
        if self.places[route.number] is None:
            self._make_places(route)
        places = self.places[route.number]
        assert places is not None
        return places

    @in_python
    def _make_places(self, route: Route[C]) -> None:
        openings, closings = (
            Records([None] * rows.count_places(route.path, self.members, self._count, grow))
            for grow in (True, False)
        )
        counts = self._number(rows.count_each(route.path, self.members))
        self.places[route.number] = Places(counts=counts, openings=openings, closings=closings)

    @in_python
    def _make_gap(self, route: Route[C], depth: int, grow: bool) -> None:
        coordinate, places = self._atlas.coordinate, self._places(route)
        gap = rows.make_gap(route.path, self.members, depth, bool(grow))
        row = rows.place(self.layout, self.members, gap.rows)
        (places.openings if grow else places.closings)[depth] = Gap(
            rows=gap.rows,
            grows=grow,
            possible=grow or route.path.reads.issuperset(row),
            olds=Records(list(map(coordinate, gap.renaming))),
            news=Records([new and coordinate(new) for new in gap.renaming.values()]),
            row=Records(list(map(coordinate, row))),
            counts=self._number(gap.counts),
        )

    def _number(self, counts: list[int]) -> int:
        return self._counts.setdefault(tuple(counts), len(self._counts))
