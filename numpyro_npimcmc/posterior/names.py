"""Names for netCDF and xarray's `DataTree`, in which a slash separates groups."""

from collections.abc import Iterable
from typing import Any


def without_slashes(names: Iterable[Any]) -> dict[str, str]:
    """A new name for each that has a slash: dots in their place, then underscores until unique."""
    taken = set(names)
    renamed = {}
    for name in sorted(name for name in taken if isinstance(name, str) and "/" in name):
        new = name.replace("/", ".")
        while new in taken:
            new += "_"
        taken.add(new)
        renamed[name] = new
    return renamed
