"""Inserts or removes a whole component, in all the sites that grow with a count.

A component is a row of some arrays, or the sites that bear one number, or both. Moving rows only
renames coordinates, which keeps the stock measure. So a wrong guess about what belongs together
costs acceptance and never exactness.
"""

import functools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from numpyro_npimcmc.target import Address, Coordinates, Path, address

NUMBERED = -1
_LAST_NUMBER = re.compile(r"(\d+)(?=\D*$)")

Member = tuple[str, int]
"""A family name, and the axis along which it grows or ``NUMBERED``."""


@functools.lru_cache(maxsize=64)
def growing(small: Path, large: Path) -> dict[str, int]:
    """The members in which ``large`` has exactly one row more."""
    members = {}
    for born in large.addresses:
        name = born.family[0]
        if born not in small.reads and name not in members:
            for axis in [*range(len(born.index)), *[NUMBERED] * (name != born.site)]:
                if count_rows(large, (name, axis)) == count_rows(small, (name, axis)) + 1 > 1:
                    members[name] = axis
                    break
    return members


def count_rows(path: Path, member: Member) -> int:
    name, axis = member
    rows = (_row(a, axis) for a in path.addresses if a.family[0] == name)
    return 1 + max(rows, default=-1)


class Gap(NamedTuple):
    """How to insert or remove one row in each member."""

    renaming: dict[Address, Address | None]  # removed coordinates map to None
    rows: dict[str, int]  # where the gap is, in each member
    counts: list[int]  # the rows that each member must have afterwards


def count_places(path: Path, members: Collection[Member], count: Address, grow: bool) -> int:
    """The places for a gap. There are as many on the way back."""
    names = {name for name, _ in members}
    if any(a.family[0] in names for a in path.addresses[: path.addresses.index(count)]):
        return 0  # the count's cells might depend on a member, and change as its rows move
    return min(count_each(path, members)) + grow


def count_each(path: Path, members: Collection[Member]) -> list[int]:
    return [count_rows(path, member) for member in members]


def make_gap(path: Path, members: Collection[Member], depth: int, grow: bool) -> Gap:
    """The gap that has ``depth`` rows behind it."""
    counts = count_each(path, members)
    shift = 1 if grow else -1
    gap = Gap({}, {}, [count + shift for count in counts])
    for (name, axis), count in zip(members, counts, strict=True):
        first_moved = count - depth
        gap.rows[name] = first_moved if grow else first_moved - 1
        for old in path.addresses:
            if old.family[0] == name and (row := _row(old, axis)) >= gap.rows[name]:
                gap.renaming[old] = in_row(old, axis, row + shift) if row >= first_moved else None
    return gap


def component(
    x: Coordinates, members: Collection[Member], rows: Mapping[str, int]
) -> dict[Address, float]:
    """The continuous coordinates in the given rows, under the addresses of row zero."""
    axes = dict(members)
    return {
        in_row(a, axes[name], 0): value
        for a, value in x.items()
        if (name := a.family[0]) in axes and not a.discrete and _row(a, axes[name]) == rows[name]
    }


def place(
    layout: Sequence[Address], members: Collection[Member], rows: Mapping[str, int]
) -> list[Address]:
    """The addresses that a component has in the given rows."""
    axes = dict(members)
    return [in_row(a, axes[a.family[0]], rows[a.family[0]]) for a in layout]


def _row(of: Address, axis: int) -> int:
    if axis != NUMBERED:
        return of.index[axis] if axis < len(of.index) else -1
    digits = _LAST_NUMBER.findall(of.site)
    return int(digits[0]) if digits and digits[0] == str(int(digits[0])) else -1


def in_row(old: Address, axis: int, row: int) -> Address:
    if axis == NUMBERED:
        return address(_LAST_NUMBER.sub(str(row), old.site), old.index, old.discrete)
    return address(old.site, (*old.index[:axis], row, *old.index[axis + 1 :]), old.discrete)
