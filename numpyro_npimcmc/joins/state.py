"""Describes all that a run still holds at a site, as the key of a join."""

import enum
import functools
import itertools
import types
import warnings
import weakref
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from numpyro_npimcmc import reach
from numpyro_npimcmc.compiler.traced import Traced
from numpyro_npimcmc.joins import entries, hosted
from numpyro_npimcmc.joins.calls import Hooks, Kept, Rows
from numpyro_npimcmc.joins.description import ANY, Digests, Place, Tokens, Undescribable
from numpyro_npimcmc.joins.hidden import Hidden
from numpyro_npimcmc.joins.hosted import Hosted
from numpyro_npimcmc.joins.numbers import Numbers
from numpyro_npimcmc.joins.rewriting import CALLS

MAX_THINGS, MAX_DEPTH = 20_000, 50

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
_ITERATOR_MODULES = "builtins", "itertools", "collections", "_collections"
_UNBOUND = object()


class State:
    """Walks the frames, handlers and volatile outside objects, and adds to ``key``.

    :param site: says which descriptions of other runs to learn from. None for none.
    """

    def __init__(self, key: Tokens, site: Hashable | None, hooks: Hooks, numbers: Numbers) -> None:
        self._key, self._outside, self._numbers = key, key.outside, numbers
        self._site, self._hooks, self._lessons = site, hooks, hooks.lessons

    def describe(self, handler_stack: Iterable[Any]) -> None:
        for name in sorted(self._lessons.volatile & self._outside.objects.keys(), key=repr):
            self._inside(self._outside.objects[name], Place(("outside", name), None, None))
        for i, handler in enumerate(handler_stack):
            self._visit(handler, Place(("handler", i), None, None))
        for depth, frame in enumerate(self._hooks.frames):
            self._key.append(frame.place)
            dead = CALLS[frame.place].dead if frame.cells else ()
            for name, cell in frame.cells.items():
                if name not in dead:
                    self._cell(cell, (depth, name), (frame.function, name))
            for number, value in frame.temporaries.items():
                self._key.append(number)
                position = (frame.function, number) if number >= 0 else ("site", frame.place)
                self._visit(value, Place((depth, number), position, frame.temporaries, number))
        self._numbers.describe()

    def _cell(self, cell: Any, name: Hashable, position: Hashable, depth: int = 0) -> None:
        if self._key.refers_to(cell):
            return
        try:
            value = cell.cell_contents
        except ValueError:
            self._key.append(_UNBOUND)
        else:
            self._visit(value, Place(name, position, position and cell, depth=depth))

    def _visit(self, value: Any, place: Place) -> None:
        kind = type(value)
        if len(self._key) > MAX_THINGS or place.depth > MAX_DEPTH:
            raise Undescribable("too much state")
        if kind is Hidden:
            self._key.append(Hidden)
        elif (
            kind in hosted.KINDS or kind is Traced or kind is Hosted or isinstance(value, jax.Array)
        ):
            self._numbers.note(value, place)
        elif kind in _VALUES:
            self._key.append((kind, repr(value)))
        elif place.holder is not None and place.position in self._lessons.hidden:
            place.set(Hidden(value, frozenset([place.position])))
            self._key.append(Hidden)
        elif kind is str:
            self._note_form(value, place)
        elif isinstance(value, _IDENTITIES) and id(value) not in self._outside.names:
            self._key.append(value)
        elif (
            isinstance(value, tuple) and id(value) not in self._outside.names
        ) or not self._key.refers_to(value):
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
            self._key += kind, len(value)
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
            self._key += kind, value.dtype, value.shape, Digests(True).of(value)
        elif isinstance(value, int | np.generic):  # such as a count that must not be traced
            self._key.append((kind, repr(value)))
        elif kind is types.BuiltinFunctionType or kind is types.MethodType:
            self._parts(
                [getattr(value, "__func__", value.__name__), value.__self__], place, owned=True
            )
        elif kind is functools.partial:
            self._parts([value.func, value.args, value.keywords], place, owned=True)
        elif kind is slice:
            self._parts([value.start, value.stop, value.step], place)
        elif isinstance(value, Iterator) and module in _ITERATOR_MODULES:
            self._parts(_reduced(value), place, owned=kind in _WRAPPERS)
        elif module.startswith("jax") and callable(value):
            self._visit(
                getattr(value, "__wrapped__", None) or getattr(value, "__name__", object()),
                place.frozen(),
            )
        elif kind is weakref.ref or (module.startswith("numpyro_npimcmc") and not _stands_in(kind)):
            self._key.append(kind)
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
        if (
            self._site is not None
            and origin is not None
            and origin not in lessons.observed
            and is_plain
        ):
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
                self._key.append(key)
            else:
                self._visit(key, place.frozen().at(None, None, ("key", i), ANY))
            named = type(key) is str and not any(map(str.isdigit, key))
            self._visit(item, place.at(mapping, key, i, key if named else ANY))

    def _parts(self, parts: list[Any], place: Place, owned: bool = False) -> None:
        """:param owned: whether what is within the parts may be replaced, though they may not."""
        self._key.append(len(parts))
        for i, part in enumerate(parts):
            self._visit(
                part, (place if owned else place.frozen()).at(None, None, ("part", i), "part")
            )

    def _function(self, function: Any, place: Place) -> None:
        code = function.__code__
        self._key.append(code)
        if reach.is_library(function.__module__) and "<locals>" not in function.__qualname__:
            return
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            self._cell(cell, (place.name, name), place.position and (code, name), place.depth + 1)
        self._parts([function.__defaults__, function.__kwdefaults__, function.__dict__], place)

    def _note_form(self, form: Hashable, place: Place, hides: bool = True) -> None:
        """Text or a structure that differs between runs is hidden, until it is looked at."""
        self._key.append(form)
        hides = hides and self._site is not None
        if hides and place.holder is not None and place.position not in self._lessons.observed:
            first = self._lessons.seen.setdefault((self._site, place.name, "form"), form)
            if first != form:
                self._lessons.learn(self._lessons.hidden, place.position)


def _stands_in(kind: Any) -> bool:
    """For an object of the model's, unlike our other classes."""
    return kind is Rows or kind.__module__ == entries.__name__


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
