"""Finds the row of a coordinate, which is an index into its array or a number in its name."""

import functools
import re
from collections.abc import Collection, Iterator, Mapping

from numpyro_npimcmc.moves.settings import Member
from numpyro_npimcmc.target import Address, Coordinates, Path, address

_NUMBER = re.compile(r"(\d+)")


def row_of(of: Address, axis: int) -> int:
    """The row of an address along a member's axis, or -1 if it has none."""
    if axis >= 0:
        return of.index[axis] if axis < len(of.index) else -1
    digits = _NUMBER.findall(of.site)[::-1][-axis - 1 :]
    return (
        int(digits[0]) if digits and digits[0] == str(int(digits[0])) and len(digits[0]) < 9 else -1
    )


def first_row(of: Address) -> int:
    return row_of(of, 0 if of.index else -1)


def in_row(old: Address, axis: int, row: int) -> Address:
    """The same address in another row."""
    if axis >= 0:
        return address(old.site, (*old.index[:axis], row, *old.index[axis + 1 :]), old.discrete)
    parts = _NUMBER.split(old.site)
    parts[2 * axis] = str(row)
    return address("".join(parts), old.index, old.discrete)


@functools.lru_cache(maxsize=64)
def count_rows(path: Path) -> dict[Member, int]:
    """The number of rows of every site group on the path, along each of its axes."""
    counts: dict[Member, int] = {}
    for each in path.addresses:
        name = each.site_group[0]
        for axis in range(-name.count("#") if name != each.site else 0, len(each.index)):
            counts[name, axis] = max(counts.get((name, axis), 0), row_of(each, axis) + 1)
    return counts


def growing(small: Path, large: Path) -> list[Member]:
    """The members in which ``large`` has exactly one row more."""
    before = count_rows(small)
    return [m for m, count in count_rows(large).items() if count == before.get(m, 0) + 1 > 1]


def single_axes(members: Collection[Member]) -> dict[str, int]:
    """The axis of each member that grows along only one, unlike a square array."""
    names = [name for name, _ in members]
    return {name: axis for name, axis in members if names.count(name) == 1}


def square_axes(members: Collection[Member]) -> dict[str, list[int]]:
    """The two axes of each member that grows along both, as a k × k array does."""
    axes = {name: [axis for other, axis in members if other == name] for name, _ in members}
    return {name: pair for name, pair in axes.items() if len(pair) == 2}


def borders(x: Coordinates, rows: Mapping[Member, int]) -> Iterator[tuple[tuple[str, int], float]]:
    """Yields the continuous coordinates in the given row or column of each square member.

    Each comes with the member's name and its part: 0 in the row, 1 in the column, and 2 in both.
    """
    squares = square_axes(rows)
    for a, value in x.items() if squares else ():
        if (name := a.site_group[0]) in squares and not a.discrete:
            in_row, in_column = (row_of(a, axis) == rows[name, axis] for axis in squares[name])
            if in_row or in_column:
                yield (name, in_row + 2 * in_column - 1), value


def component(
    x: Coordinates, members: Collection[Member], rows: Mapping[Member, int]
) -> dict[Address, float]:
    """The continuous coordinates in the given rows, under the addresses of row zero."""
    axes = single_axes(members)
    return {
        in_row(a, axes[name], 0): value
        for a, value in x.items()
        if (name := a.site_group[0]) in axes
        and not a.discrete
        and row_of(a, axes[name]) == rows[name, axes[name]]
    }
