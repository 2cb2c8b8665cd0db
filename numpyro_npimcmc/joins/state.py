"""Describes all that a run still holds at a site, as the key of a join and the values to keep."""

import enum
import functools
import hashlib
import itertools
import types
import warnings
import weakref
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers

from numpyro_npimcmc import reach
from numpyro_npimcmc.compiler.ops import PLAIN, widened
from numpyro_npimcmc.compiler.recorder import Recorder
from numpyro_npimcmc.compiler.recording import Register
from numpyro_npimcmc.compiler.traced import Traced
from numpyro_npimcmc.joins import entries, hosted
from numpyro_npimcmc.joins.calls import Hooks, Kept, Rows
from numpyro_npimcmc.joins.hidden import Hidden
from numpyro_npimcmc.joins.hosted import Hosted
from numpyro_npimcmc.joins.lessons import Number
from numpyro_npimcmc.joins.rewriting import CALLS
from numpyro_npimcmc.outside import Outside, checksum

ANY = "*"  # any index, in a position
MAX_THINGS, MAX_DEPTH = 20_000, 50
LARGE = 256  # elements, above which an array is read once in a run

_VALUES = {type(None), type(...), bytes, complex, range, np.str_, np.float32, np.int32}
_IDENTITIES = (
    type,
    types.ModuleType,
    types.CodeType,
    enum.Enum,
    np.ufunc,
    np.dtype,
    types.MethodDescriptorType,
)
_WRAPPERS = {type(iter([])), type(reversed([])), enumerate, zip, map, filter}
"""Iterators that reduce to what they run over. Others may give a copy of it."""
_UNBOUND = object()


class Undescribable(Exception):
    """Its argument says what is."""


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


class State:
    """Walks the frames, handlers and volatile outside objects. Numbers come last, when it is known
    what else refers to them.

    :param site: says which descriptions of other runs to compare this one with.
    """

    def __init__(
        self, site: Hashable, hooks: Hooks, recorder: Recorder, outside: Outside, digests: Digests
    ) -> None:
        self._site, self._hooks, self._lessons = site, hooks, hooks.lessons
        self._recorder, self._outside, self._digests = recorder, outside, digests
        self.learns = True
        self.registers: Mapping[Hashable, Register] = {}  # that must be, whatever the lessons say
        self.key: list[Any] = []
        self.live: dict[Register, int] = {}
        self._met: dict[int, tuple[int, Any]] = {}  # each mutable object's number, by its id
        self._numbers: list[tuple[Any, Place, int | None]] = []  # with an array's identity
        self._pinned: set[int] = set()  # arrays that must stay what they are
        self._slots: dict[int, int] = {}
        self._boxes: dict[int, Any] = {}
        self._wrappers: dict[int, Any] = {}  # by the id of an array, itself or the box it came in

    def describe(self, handler_stack: Iterable[Any]) -> None:
        for name in sorted(self._lessons.volatile & self._outside.objects.keys(), key=repr):
            self._inside(self._outside.objects[name], Place(("outside", name), None, None))
        for i, handler in enumerate(handler_stack):
            self._visit(handler, Place(("handler", i), None, None))
        for depth, frame in enumerate(self._hooks.frames):
            self.key.append(frame.place)
            dead = CALLS[frame.place].dead if frame.cells else ()
            for name, cell in frame.cells.items():
                if name not in dead:
                    self._cell(cell, (depth, name), (frame.function, name))
            for number, value in frame.temporaries.items():
                self.key.append(number)
                position = (frame.function, number) if number >= 0 else ("site", frame.place)
                self._visit(value, Place((depth, number), position, frame.temporaries, number))
        for noted in self._numbers:
            self._number(*noted)

    def _cell(self, cell: Any, name: Hashable, position: Hashable, depth: int = 0) -> None:
        if self._is_known(cell):
            return
        try:
            value = cell.cell_contents
        except ValueError:
            self.key.append(_UNBOUND)
        else:
            self._visit(value, Place(name, position, position and cell, depth=depth))

    def _is_known(self, item: Any) -> bool:
        """If so, adds a reference to it."""
        if (name := self._outside.names.get(id(item))) is not None:
            self.key.append(("outside", name))
        elif id(item) in self._met:
            self.key.append(("again", self._met[id(item)][0]))
        else:
            self._met[id(item)] = len(self._met), item
            return False
        return True

    def _visit(self, value: Any, place: Place) -> None:
        kind = type(value)
        if len(self.key) > MAX_THINGS or place.depth > MAX_DEPTH:
            raise Undescribable("too much state")
        if kind is Hidden:
            self.key.append(Hidden)
        elif (
            kind in hosted.KINDS or kind is Traced or kind is Hosted or isinstance(value, jax.Array)
        ):
            self._note_number(value, place)
        elif kind in _VALUES:
            self.key.append((kind, repr(value)))
        elif place.holder is not None and place.position in self._lessons.hidden:
            place.set(Hidden(value, frozenset([place.position])))
            self.key.append(Hidden)
        elif kind is str:
            self._note_form(value, place)
        elif isinstance(value, _IDENTITIES) and id(value) not in self._outside.names:
            self.key.append(value)
        elif (
            isinstance(value, tuple) and id(value) not in self._outside.names
        ) or not self._is_known(value):
            self._inside(value, place)

    def _inside(self, value: Any, place: Place) -> None:
        kind: Any = type(value)
        module = kind.__module__
        if isinstance(value, list | tuple | deque):
            self._note_form((kind, len(value)), place, hides=isinstance(value, tuple))
            fields = isinstance(value, tuple) and len(value) <= 4  # as opposed to like items
            for i, item in enumerate(list(value)):
                self._visit(item, place.at(value, i, i, i if fields else ANY))
            self._extras(value, place)
        elif isinstance(value, dict):
            self.key += kind, len(value)
            self._note_keys(value, place)
            self._items(value, place)
            self._extras(value, place)
        elif kind is types.CellType:
            self._parts(reach.parts(value), place)
        elif kind is types.FunctionType:
            self._function(value, place)
        elif kind is Kept:
            self._visit(value.value, place._replace(holder=None))
        elif kind is reach.Global or isinstance(value, set | frozenset | type):
            self._parts(
                list(value) if isinstance(value, set | frozenset) else reach.parts(value), place
            )
        elif isinstance(value, np.ndarray):
            self.key += kind, value.dtype, value.shape, Digests(True).of(value)
        elif isinstance(value, int | np.generic):  # such as a count that must not be traced
            self.key.append((kind, repr(value)))
        elif kind is types.BuiltinFunctionType or kind is types.MethodType:
            self._parts(
                [getattr(value, "__func__", value.__name__), value.__self__], place, owned=True
            )
        elif kind is functools.partial:
            self._parts([value.func, value.args, value.keywords], place, owned=True)
        elif kind is slice:
            self._parts([value.start, value.stop, value.step], place)
        elif isinstance(value, Iterator) and module in (
            "builtins",
            "itertools",
            "collections",
            "_collections",
        ):
            self._parts(_reduced(value), place, owned=kind in _WRAPPERS)
        elif module.startswith("jax") and callable(value):
            self._visit(
                getattr(value, "__wrapped__", None) or getattr(value, "__name__", object()),
                place.frozen(),
            )
        elif kind is weakref.ref or (module.startswith("numpyro_npimcmc") and not _stands_in(kind)):
            self.key.append(kind)
        elif not reach.is_plain_class(kind) or isinstance(value, handlers.trace):
            raise Undescribable(f"a {kind.__name__}")
        else:
            self._note_form(kind, place, hides=not reach.is_library(module))
            if module.startswith("numpyro."):  # a distribution is used up by the site at hand
                place = place.frozen()._replace(pins=False)
            self._items(getattr(value, "__dict__", {}), place)
            self._parts([getattr(value, name, None) for name in _slots(kind)], place)

    def _note_keys(self, mapping: dict[Any, Any], place: Place) -> None:
        lessons, (_, origin) = self._lessons, self._hooks.dicts.get(id(mapping), (None, None))
        is_plain = all(type(key) in (int, str) for key in mapping)
        if self.learns and origin is not None and origin not in lessons.observed and is_plain:
            keys = list(mapping)
            if lessons.seen.setdefault((self._site, place.name, len(keys)), keys) != keys:
                lessons.learn(lessons.keyed, origin)

    def _extras(self, container: Any, place: Place) -> None:
        if type(container) not in (list, tuple, dict):
            names = "__dict__", "default_factory", "maxlen"
            self._parts([getattr(container, name, None) for name in names], place)

    def _items(self, mapping: dict[Any, Any], place: Place) -> None:
        for i, (key, item) in enumerate(list(mapping.items())):
            if type(key) is str:
                self.key.append(key)
            else:
                self._visit(key, place.frozen().at(None, None, ("key", i), ANY))
            named = type(key) is str and not any(map(str.isdigit, key))
            self._visit(item, place.at(mapping, key, i, key if named else ANY))

    def _parts(self, parts: list[Any], place: Place, owned: bool = False) -> None:
        """:param owned: whether what is within the parts may be replaced, though they may not."""
        self.key.append(len(parts))
        for i, part in enumerate(parts):
            self._visit(
                part, (place if owned else place.frozen()).at(None, None, ("part", i), "part")
            )

    def _function(self, function: Any, place: Place) -> None:
        code = function.__code__
        self.key.append(code)
        if reach.is_library(function.__module__) and "<locals>" not in function.__qualname__:
            return
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            self._cell(cell, (place.name, name), place.position and (code, name), place.depth + 1)
        self._parts([function.__defaults__, function.__kwdefaults__, function.__dict__], place)

    def _note_form(self, form: Hashable, place: Place, hides: bool = True) -> None:
        """Text or a structure that differs between runs is hidden, until it is looked at."""
        self.key.append(form)
        hides = hides and self.learns
        if hides and place.holder is not None and place.position not in self._lessons.observed:
            first = self._lessons.seen.setdefault((self._site, place.name, "form"), form)
            if first != form:
                self._lessons.learn(self._lessons.hidden, place.position)

    # Numbers

    def _note_number(self, value: Any, place: Place) -> None:
        array = value.show() if type(value) is Hosted and value.traced is None else value
        identity = id(array) if isinstance(array, np.ndarray) else None
        if type(array) is np.ndarray:
            if id(array) in self._outside.names:
                self.key.append(("outside", self._outside.names[id(array)]))
                return
            if array.base is not None:
                self._note_view(array)
            is_stuck = place.holder is None and place.pins and value is array
            if is_stuck or self._wrappers.setdefault(id(array), value) is not value:
                self._pinned.add(id(array))
        self.key.append(None)
        self._numbers.append((value, place, identity))

    def _note_view(self, view: np.ndarray) -> None:
        """A change of a view is one of its base, and of other views."""
        self._pinned.update([id(view), id(view.base)])
        self._is_known(view.base)
        if isinstance(view.base, np.ndarray):
            self.key += view.ctypes.data - view.base.ctypes.data, view.strides

    def _number(self, value: Any, place: Place, identity: int | None) -> None:
        lessons = self._lessons
        if identity in self._boxes:  # one array under two names
            number, box = self._boxes[identity]
            if place.holder is not None:
                place.set(box)
            self.key.append(("again", number))
            return
        if identity in self._met:  # it has views
            self.key.append(("base", self._met[identity][0]))
        new = self._generalised(value, place) if place.holder is not None else value
        if new is not value:
            place.set(new)
        if identity is not None:
            self._boxes[identity] = len(self._boxes), new
        number = hosted.number_of(new) if _fits_register(new) else None
        if number is not None and hosted.is_dynamic(new):
            token: Hashable = self._register(new, number, place)
        elif hosted.is_dynamic(new):
            raise Undescribable(f"a traced array of {new.dtype}")
        else:
            token = self._constant(new)
        self.key += number, token, type(new) is Hosted and new.is_shared
        if self.learns and place.holder is not None and number is not None:
            first = lessons.seen.setdefault((self._site, place.name), (number, token))
            if first != (number, token):
                self._learn(place, first[0], number)

    def _generalised(self, value: Any, place: Place) -> Any:
        """The value as the lessons want it at this place."""
        lessons, recorder = self._lessons, self._recorder
        wide = lessons.widened.get(place.position)
        wanted = self.registers.get(place.name)
        if not (wide or wanted or place.position in lessons.varying) or not _fits_register(value):
            return value
        number = hosted.number_of(value)
        if wide and number.kind is not np.ndarray and wide.widens(number):
            if number != wide or not hosted.is_dynamic(value):
                traced = recorder.lift(hosted.for_jax(value))
                value = recorder.vary(recorder.cast(traced, wide.aval), wide.smooth)
            self._hooks.widened[id(value)] = value, place.position
        elif not hosted.is_dynamic(value) and number.kind is None:
            value = recorder.vary(recorder.lift(value), bool(wanted and wanted.smooth))
        elif not hosted.is_dynamic(value) and id(hosted.shown(value)) not in self._pinned:
            box = hosted.host(recorder, hosted.shown(value))
            if type(value) is not Hosted or number.kind is not np.ndarray:
                return box
            value.traced = box.traced  # others may hold this box too
        return value

    def _register(self, value: Any, number: Number, place: Place) -> Hashable:
        """Two registers must never stand for one slot, for in other runs they may differ."""
        traced = value.traced if type(value) is Hosted else value
        if traced._trace is not self._recorder:
            raise Undescribable("a value from an earlier run")
        if traced.slot in self._slots:
            if place.holder is None:
                return "again", self._slots[traced.slot]
            traced = self._recorder.vary(traced, traced.smooth)
            if number.kind is np.ndarray:
                value.traced = traced
            else:
                place.set(Hosted(value.kind, traced) if type(value) is Hosted else traced)
        self._slots[traced.slot] = len(self._slots)
        self.live[Register(place.name, traced.aval, traced.smooth)] = traced.slot
        return Register

    def _constant(self, value: Any) -> Any:
        value = value.value if type(value) is Traced else hosted.shown(value)
        if isinstance(value, int | float | np.generic):
            return type(value), repr(value)
        if isinstance(value, jax.core.Tracer):
            raise Undescribable("a tracer of another transformation")
        return value.dtype, value.shape, self._digests.of(value)

    def _learn(self, place: Place, a: Number, b: Number) -> None:
        lessons, position = self._lessons, place.position
        if a == b:
            lessons.learn(lessons.varying, position)
        elif _is_among_many(position) and position not in lessons.observed:
            # Items that are each of one of two kinds would make exponentially many keys.
            known = lessons.widened.get(position)
            candidates = [n for n in (known, a, b) if n and n.widens(a) and n.widens(b)]
            if candidates and candidates[0] != known and (not known or candidates[0].widens(known)):
                lessons.widened[position], lessons.is_new = candidates[0], True


def _stands_in(kind: Any) -> bool:
    """For an object of the model's, unlike our other classes."""
    return kind is Rows or kind.__module__ == entries.__name__


def _fits_register(x: Any) -> bool:
    if type(x) is Traced or isinstance(x, jax.Array):
        return widened(x.dtype) in PLAIN
    return hosted.is_host(x)


def _is_among_many(position: Any) -> bool:
    while type(position) is tuple and position[1] is not ANY:
        position = position[0]
    return type(position) is tuple


def _reduced(iterator: Any) -> list[Any]:
    """An iterator says how to pickle it, and so where it stands."""
    if type(iterator) is itertools.count:
        return [repr(iterator)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            return list(iterator.__reduce__())
    except TypeError:
        raise Undescribable(f"a {type(iterator).__name__}") from None


@functools.lru_cache(maxsize=1024)
def _slots(kind: Any) -> list[str]:
    members = (item for c in kind.__mro__ for item in vars(c).items())
    return [
        name
        for name, member in members
        if type(member) is types.MemberDescriptorType and name != "__dict__"
    ]
