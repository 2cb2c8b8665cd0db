"""Objects whose fields both Python and machine code can read and write.

Machine code counts no references. Whatever it stores in a field or a list, Python must keep alive.
"""

import ctypes
import inspect
import typing
from collections.abc import Collection, Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, Generic, Self, TypeVar

from numpyro_npimcmc.native.primitives import in_python

T = TypeVar("T")
R = TypeVar("R", bound="Record")

SCALARS: dict[Any, Any] = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}
_object_at: Any = ctypes.py_object.from_address


class Record(ctypes.Structure):
    """Subclasses declare their fields as annotations, under :func:`record`."""

    _fields_ = [("owner", ctypes.c_void_p)]  # the Python object, for calls back

    def __init__(self, **fields: Any) -> None:
        self.owner, self.pointer = id(self), ctypes.addressof(self)
        for name, value in fields.items():
            setattr(self, name, value)

    @classmethod
    def fields(cls) -> list[Any]:
        """The name and the C type of each field, the inherited ones included."""
        return [field for base in cls.__mro__ for field in vars(base).get("_fields_", ())]


def record(cls: type[R]) -> type[R]:
    """Lays out the fields, which start as zero or None. Those of other types than numbers and
    records stay ordinary attributes.
    """
    layout = []
    for name, hint in inspect.get_annotations(cls).items():
        if hint in SCALARS:
            layout.append((name, SCALARS[hint]))
        elif _is_reference(hint):
            layout.append((f"{name}_pointer", ctypes.c_void_p))
            setattr(cls, name, _Owned(name) if _is_vector(hint) else _reference(name))
    cls._fields_ = layout
    return cls


def _is_vector(hint: Any) -> bool:
    return isinstance(cls := class_of(hint), type) and hasattr(cls, "element")


def is_owned(cls: Any, name: str) -> bool:
    return isinstance(getattr(cls, name, None), _Owned)


def _is_reference(hint: Any) -> bool:
    """Only records refer forward, are generic, or are borrowed."""
    hint = without_none(hint)
    if isinstance(hint, str | TypeVar | typing.ForwardRef) or hasattr(hint, "__metadata__"):
        return True
    return isinstance(cls := class_of(hint), type) and issubclass(cls, Record)


def class_of(hint: Any) -> Any:
    return typing.get_origin(hint) or hint


def without_none(hint: Any) -> Any:
    if typing.get_origin(hint) in (UnionType, typing.Union):
        (hint,) = set(typing.get_args(hint)) - {NoneType}
    return hint


def _reference(name: str) -> property:
    field, keeper = f"{name}_pointer", f"{name}_kept"

    def assign(self: Record, value: Record | None) -> None:
        setattr(self, keeper, value)
        setattr(self, field, None if value is None else value.pointer)

    def read(self: Record) -> Any:
        return _object_at(pointer).value if (pointer := getattr(self, field)) else None

    return property(read, assign)


class _Owned:
    """A vector that only Python may replace. Without ``__get__``, reading it costs nothing."""

    def __init__(self, name: str) -> None:
        self._name, self._field = name, f"{name}_pointer"

    def __set__(self, owner: Record, vector: Record) -> None:
        vars(owner)[self._name] = vector
        setattr(owner, self._field, vector.pointer)


@record
class Vector(Record, Generic[T]):
    """A list. Machine code may index it, loop over it, and call ``len`` and the next methods."""

    start: int  # the address of the first element
    size: int
    capacity: int

    element = ctypes.c_int64

    def __init__(self, items: Collection[T] = ()) -> None:
        super().__init__()
        self._items: Any = []
        if items:
            self.assign(items)

    @classmethod
    def over(cls, array: Any) -> Self:
        """Shares the memory of an array of such elements."""
        vector = cls()
        vector._use((cls.element * len(array)).from_buffer(array))
        vector.size, vector.base = len(array), array
        return vector

    def append(self, item: T) -> None:
        if self.size == self.capacity:
            self.reserve(2 * self.size + 4)
        self.size += 1
        self[self.size - 1] = item

    def resize(self, size: int) -> None:
        """New elements are zero if the vector has never been longer, and otherwise garbage."""
        if size > self.capacity:
            self.reserve(2 * size)
        self.size = size

    def copy(self, source: "Vector[T]") -> None:
        self.resize(len(source))
        for i, item in enumerate(source):
            self[i] = item

    def take(self, index: int) -> T:
        """Removes an element, and puts the last one in its place."""
        item = self[index]
        self[index] = self[self.size - 1]
        self.size -= 1
        return item

    def clear(self) -> None:
        self.size = 0

    @in_python
    def reserve(self, capacity: int) -> None:
        items = (self.element * capacity)()
        ctypes.memmove(items, self.start, 8 * self.size)
        self._use(items)

    def _use(self, items: Any) -> None:
        self._items, self.start, self.capacity = items, ctypes.addressof(items), len(items)

    def assign(self, items: Collection[Any]) -> None:
        size = len(items)
        if size > self.capacity:
            self.reserve(size)
        self.size, self._items[:size] = size, [*items]

    def extend(self, items: Collection[Any]) -> None:
        self.resize(self.size + len(items))
        self._items[self.size - len(items) : self.size] = items

    def tolist(self, count: int | None = None) -> list[Any]:
        return self._items[: self.size if count is None else count]

    def tobytes(self, count: int | None = None) -> bytes:
        return ctypes.string_at(self.start, 8 * (self.size if count is None else count))

    def frombytes(self, packed: bytes) -> None:
        self.resize(len(packed) // 8)
        ctypes.memmove(self.start, packed, len(packed))

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[T]:
        index = 0
        while index < self.size:
            yield self[index]
            index += 1

    def __getitem__(self, index: int) -> T:
        return self._items[self._checked(index)]

    def __setitem__(self, index: int, item: Any) -> None:
        self._items[self._checked(index)] = item

    def _checked(self, index: int) -> int:
        if not 0 <= index < self.size:
            raise IndexError(f"{index} in a vector of {self.size}")
        return index


class Floats(Vector[float]):
    element = ctypes.c_double  # type: ignore[assignment]


Borrowed = Annotated[Floats, "machine code may point the field at another vector"]


def records_at(pointers: bytes) -> list[Any]:
    """The records to which a part of :meth:`Records.tobytes` points."""
    return [_object_at(pointer).value for pointer in memoryview(pointers).cast("q")]


class Ints(Vector[int]):
    pass


class Records(Vector[T]):
    """Its elements are records or None."""

    def __init__(self, items: Collection[T] = ()) -> None:
        self._kept: dict[int, Any] = {}
        super().__init__(items)

    def assign(self, items: Collection[Any]) -> None:
        self._kept = dict(enumerate(items))
        super().assign([0 if item is None else item.pointer for item in items])

    def first(self) -> T:
        return _object_at(self._items[0]).value

    def pointers(self) -> list[int]:
        return self._items[: self.size]

    def tolist(self, count: int | None = None) -> list[Any]:
        return [_object_at(pointer).value if pointer else None for pointer in super().tolist(count)]

    def __getitem__(self, index: int) -> T:
        pointer = self._items[self._checked(index)]
        return _object_at(pointer).value if pointer else None  # type: ignore[return-value]

    def __setitem__(self, index: int, item: Any) -> None:
        self._kept[index] = item
        super().__setitem__(index, 0 if item is None else item.pointer)
