"""Pickles a running chain with all that it has learned, for the same code to load again.

It knows no move or learner, only the kinds of object that they are made of. A native record is
stored as its bytes. The pointers among them are never followed, since machine code may leave stale
ones. Instead each is translated on loading, or cleared if its record was not stored.
"""

import ctypes
import functools
import io
import pickle
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle

from numpyro_npimcmc.moves.core import Move
from numpyro_npimcmc.native import tiered
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.records import Record, Records, Vector, records_at
from numpyro_npimcmc.runtime.blocks import Block
from numpyro_npimcmc.runtime.route import Route
from numpyro_npimcmc.runtime.walker import Walker
from numpyro_npimcmc.target import Path

_OF_THIS_PROCESS = "pointer", "methods", "_items", "__orig_class__"  # attributes of records


class Pickler(cloudpickle.Pickler):
    """:param given: objects that the loader has too, and that are stored as their positions. The
    same goes for recorded blocks and their paths, which are stored as their serials.
    """

    def __init__(self, given: Sequence[Any]) -> None:
        self._buffer = io.BytesIO()
        super().__init__(self._buffer)
        self._positions = {id(part): i for i, part in enumerate(given)}
        self._unfilled: list[Record] = []
        self._paths: list[Path] = []
        self.serials: set[int] = set()  # of the blocks that it has met

    def dumps_each(self, values: Iterable[Any]) -> bytes:
        """For values without records of their own, which :meth:`Unpickler.each` loads in turn."""
        for value in values:
            self.dump(value)
        return self._buffer.getvalue()

    def dumps(self, value: Any) -> bytes:
        """Records are filled in one by one, since linked ones would pass the recursion limit."""
        self.dump(value)
        while self._unfilled:
            record = self._unfilled.pop()
            self.dump((record, *_contents(record)))
        self.dump((None, self._paths))
        return self._buffer.getvalue()

    def persistent_id(self, value: Any) -> Any:
        if id(value) in self._positions:
            return "given", self._positions[id(value)], _pointer(value)
        kind = type(value)
        block = value.blocks[0] if kind is Path and len(value.blocks) == 1 else value
        if isinstance(block, Block) and (serial := vars(block).get("serial")) is not None:
            self.serials.add(serial)
            if block is value or block.path is value:
                return "block" if block is value else "path", serial, block.pointer
        return None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Record):
            self._unfilled.append(value)
            return _blank_record, (type(value),)
        if type(value) is Path:
            self._paths.append(value)
        elif isinstance(value, Move):  # its own reduction keeps only its arguments
            return object.__new__, (type(value),), vars(value)
        elif isinstance(value, defaultdict):  # a subclass may take other arguments
            arguments = type(value), value.default_factory
            state = getattr(value, "__dict__", None)
            return _blank_defaultdict, arguments, state, None, iter(value.items())
        elif isinstance(value, WeakKeyDictionary):
            return WeakKeyDictionary, (), None, None, iter(list(value.items()))
        elif isinstance(value, functools.partial):
            code = getattr(value.func, "__self__", None)
            if isinstance(code, tiered.Tiered):
                return tiered.bind, (code.function, *records_at(array("q", value.args).tobytes()))
        return super().reducer_override(value)


class Unpickler(pickle.Unpickler):
    """:param blocks: the recorded ones, by their serials."""

    def __init__(self, data: bytes, given: Sequence[Any], blocks: Mapping[int, Any]) -> None:
        self._stream, self._size = io.BytesIO(data), len(data)
        super().__init__(self._stream)
        self._given, self._blocks = given, blocks
        self._moved: dict[int | None, int] = {}  # the records' new addresses, by their old ones

    def each(self) -> Iterator[Any]:
        while self._stream.tell() < self._size:
            yield self.load()

    def loads(self) -> Any:
        value, *contents, (_, paths) = self.each()
        self._moved.update({pointer: record.pointer for record, pointer, *_ in contents})
        for record, _, *parts in contents:
            self._fill(record, *parts)
        for path in paths:
            path.packed = array("q", [block.pointer for block in path.blocks]).tobytes()
        for record, *_ in contents:
            _renumber(record)
        return value

    def persistent_load(self, identity: Any) -> Any:
        kind, index, pointer = identity
        found = self._given[index] if kind == "given" else self._blocks[index]
        if pointer is not None:
            self._moved[pointer] = found.pointer
        return found.path if kind == "path" else found

    def _fill(self, record: Any, raw: bytes, attributes: dict[str, Any], items: Any) -> None:
        ctypes.memmove(record.pointer, raw, len(raw))
        for name, kind in record.fields():
            if kind is ctypes.c_void_p:
                setattr(record, name, self._moved.get(getattr(record, name)))
        vars(record).update(attributes)
        (Dispatching if isinstance(record, Dispatching) else Record).__init__(record)
        if isinstance(record, Records):
            items = array("q", [self._moved.get(pointer, 0) for pointer in array("q", items)])
        if isinstance(record, Vector):
            memory = attributes["base"] if "base" in attributes else bytearray(items)
            record._use((record.element * record.capacity).from_buffer(memory))


def _pointer(value: Any) -> int | None:
    return value.pointer if isinstance(value, Record) else None


def _contents(record: Record) -> tuple[int, bytes, dict[str, Any], bytes | None]:
    attributes = {name: x for name, x in vars(record).items() if name not in _OF_THIS_PROCESS}
    items = record.tobytes(record.capacity) if isinstance(record, Vector) else None
    return (
        record.pointer,
        ctypes.string_at(record.pointer, ctypes.sizeof(record)),
        attributes,
        items,
    )


def _blank_record(cls: type[Record]) -> Record:
    record = cls.__new__(cls)
    Record.__init__(record)
    return record


def _blank_defaultdict(cls: Any, factory: Any) -> Any:
    empty = cls.__new__(cls)
    empty.default_factory = factory
    return empty


def _renumber(record: Record) -> None:
    """Mends what is indexed by the numbers of addresses or by pointers, which are a process's."""
    if isinstance(record, Block):
        record.reads.assign([address.number for address in record.path.addresses])
    elif isinstance(record, Walker):
        record.table = table = Records[Any]()
        table.resize(1 + max((address.number for address in record.coordinates), default=0))
        for address, coordinate in record.coordinates.items():
            table[address.number] = coordinate
    elif isinstance(record, Route):
        paths = list(record._recent.values())
        record._recent.clear()
        record._recent.update({path.packed: path for path in paths})


def arguments_of(move: Move) -> list[Any]:
    """What a chain's copies of a move share with the original, such as the user's functions."""
    found = []
    for value in vars(move).values():
        parts = value if isinstance(value, list) else [value]
        if moves := [part for part in parts if isinstance(part, Move)]:
            found += [each for part in moves for each in (part, *arguments_of(part))]
        elif not isinstance(value, int | float | str | None):
            found.append(value)
    return found
