"""The parts of a description of a run's state: where each value is held, and what it adds."""

import hashlib
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_npimcmc._support.outside import Outside, checksum

ANY = "*"  # any index, in a position
LARGE = 256  # elements, above which an array is read once in a run


class Undescribable(Exception):
    """Its argument says what is."""


class Identity:
    """A token that is equal only for the very same object, which it keeps alive."""

    __slots__ = ("item",)

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return type(other) is Identity and self.item is other.item


class Place(NamedTuple):
    """Where a value is held."""

    name: Hashable  # the same in all runs that have the same key
    position: Hashable
    holder: Any  # None if the value cannot be replaced
    key: Any = None
    outer: "Place | None" = None  # of a holder that is a tuple
    depth: int = 0
    pins: bool = True  # whether an array that is stuck here must stay as it is elsewhere

    def at(self, holder: Any, key: Any, index: Any, general: Any) -> "Place":
        outer = self if isinstance(holder, tuple) else None
        fixed = self.position is None or (outer is not None and self.holder is None)
        position = self.position and (self.position, general)
        holder = None if fixed else holder
        return Place((self.name, index), position, holder, key, outer, self.depth + 1, self.pins)

    def frozen(self) -> "Place":
        """Nothing within it may be replaced."""
        return Place(self.name, None, None, depth=self.depth, pins=self.pins)

    def get(self) -> Any:
        if type(self.holder) is types.CellType:
            return self.holder.cell_contents
        return (self.outer.get() if self.outer else self.holder)[self.key]

    def set(self, value: Any) -> None:
        if type(self.holder) is types.CellType:
            self.holder.cell_contents = value
        elif self.outer is not None:
            items = list(old := self.outer.get())
            items[self.key] = value
            self.outer.set(tuple.__new__(type(old), items))
        else:
            self.holder[self.key] = value

    @property
    def is_among_many(self) -> bool:
        """Whether it is within one of a container's like items."""
        position = self.position
        while type(position) is tuple and position[1] is not ANY:
            position = position[0]
        return type(position) is tuple


class Tokens(list[Any]):
    """Two runs that give equal tokens go on alike. A mutable object is described only once."""

    def __init__(self, outside: Outside) -> None:
        self.outside = outside
        self.met: dict[int, tuple[int, Any]] = {}  # each mutable object's number, by its id

    def refers_to(self, item: Any) -> bool:
        """Adds a reference if the item is known. Otherwise it will be from now on."""
        if (name := self.outside.names.get(id(item))) is not None:
            self.append(("outside", name))
        elif id(item) in self.met:
            self.append(("again", self.met[id(item)][0]))
        else:
            self.met[id(item)] = len(self.met), item
            return False
        return True


class Digests:
    """Of one run's arrays. A large one is read again only at the end, to see if it has changed."""

    def __init__(self, always: bool) -> None:
        self._always, self._known = always, dict[int, tuple[Any, bytes, int | None]]()

    def of(self, array: Any) -> bytes:
        if id(array) in self._known:
            return self._known[id(array)][1]
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        with jax.core.eval_context():
            values = np.asarray(jax.random.key_data(array) if is_key else array)
        if values.dtype.hasobject:
            raise Undescribable("an array of objects")
        digest = hashlib.sha1(values.tobytes(), usedforsecurity=False).digest()
        if not isinstance(array, np.ndarray):
            self._known[id(array)] = array, digest, None
        elif array.size > LARGE and not self._always:
            self._known[id(array)] = array, digest, checksum(array)
        return digest

    def have_changed(self) -> bool:
        return any(old is not None and checksum(x) != old for x, _, old in self._known.values())
