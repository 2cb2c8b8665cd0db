"""Inserts or removes a whole component, in all the sites that grow with a count.

A component is a row of some arrays, or the sites that bear one number, or both. Moving rows only
renames coordinates, which keeps the stock measure. So a wrong guess about what belongs together
costs acceptance and never exactness.
"""

import functools
import re
from collections.abc import Collection

from numpyro_npimcmc.target import Address, Path, address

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


def read_before(path: Path, members: Collection[Member], count: Address) -> bool:
    """Whether a member precedes the count, whose cells could then change as the rows move."""
    names = {name for name, _ in members}
    return any(a.family[0] in names for a in path.addresses[: path.addresses.index(count)])


def renaming(
    path: Path, members: Collection[Member], depth: int, grow: bool
) -> dict[Address, Address | None]:
    """Opens or closes a gap that has ``depth`` rows behind it. Removed coordinates map to None."""
    names: dict[Address, Address | None] = {}
    for name, axis in members:
        first_moved = count_rows(path, (name, axis)) - depth
        for old in path.addresses:
            if old.family[0] == name and (row := _row(old, axis)) >= 0:
                if row >= first_moved:
                    names[old] = _in_row(old, axis, row + (1 if grow else -1))
                elif row == first_moved - 1 and not grow:
                    names[old] = None
    return names


def _row(of: Address, axis: int) -> int:
    if axis != NUMBERED:
        return of.index[axis] if axis < len(of.index) else -1
    digits = _LAST_NUMBER.findall(of.site)
    return int(digits[0]) if digits and digits[0] == str(int(digits[0])) else -1


def _in_row(old: Address, axis: int, row: int) -> Address:
    if axis == NUMBERED:
        return address(_LAST_NUMBER.sub(str(row), old.site), old.index, old.discrete)
    return address(old.site, (*old.index[:axis], row, *old.index[axis + 1 :]), old.discrete)
