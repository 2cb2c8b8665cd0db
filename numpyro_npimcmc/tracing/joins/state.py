"""Describes all that a run still holds at a site, as the key of a join.

A description is exact, or there is none: an object that may hold more than can be read from it
raises `Undescribable`, and the run does not join there.
"""

import enum
import functools
import gc
import itertools
import types
import warnings
import weakref
from collections import OrderedDict, defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from numpyro_npimcmc._support import reach
from numpyro_npimcmc._support.internals import is_jitted
from numpyro_npimcmc.tracing.joins import hidden, hosted, layouts, tables
from numpyro_npimcmc.tracing.joins.calls import Frame, Hooks, Kept
from numpyro_npimcmc.tracing.joins.description import ANY, Identity, Place, Tokens, Undescribable
from numpyro_npimcmc.tracing.joins.generators import Generator
from numpyro_npimcmc.tracing.joins.hidden import Hidden
from numpyro_npimcmc.tracing.joins.hosted import Hosted
from numpyro_npimcmc.tracing.joins.lessons import Lessons, Technique
from numpyro_npimcmc.tracing.joins.loops import Turns
from numpyro_npimcmc.tracing.joins.numbers import Numbers
from numpyro_npimcmc.tracing.joins.rewriting import CALLS
from numpyro_npimcmc.tracing.traced import Traced

MAX_THINGS, MAX_DEPTH = 20_000, 50

_VALUES = {type(None), type(...), bytes, complex, range}
_IDENTITIES = (
    type,
    types.ModuleType,
    types.CodeType,
    enum.Enum,
    np.ufunc,
    np.dtype,
    types.MethodDescriptorType,
    types.WrapperDescriptorType,
)
_WRAPPERS = {type(iter([])), type(reversed([])), enumerate, zip, map, filter}
"""Iterators that reduce to what they run over. Others may give a copy of it."""
_ITERATOR_MODULES = "builtins", "itertools", "collections", "_collections"
_CONTAINERS = OrderedDict, defaultdict, dict, deque, list, tuple, set, frozenset
_MACHINERY = Frame, Hooks, Lessons  # of the rewriting itself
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
            self._frame(frame, depth)
        self._numbers.describe()

    def _frame(self, frame: Frame, name: Hashable, depth: int = 0) -> None:
        self._key.append(frame.place)
        dead = CALLS[frame.place].dead if frame.cells else ()
        for variable, cell in frame.cells.items():
            if variable not in dead:
                self._cell(cell, (name, variable), (frame.function, variable), depth)
        for number, value in frame.temporaries.items():
            self._key.append(number)
            position = (frame.function, number) if number >= 0 else ("site", frame.place)
            place = Place((name, number), position, frame.temporaries, number, depth=depth)
            self._visit(value, place)

    def _generator(self, generator: Generator, place: Place) -> None:
        """The frame of one that is running is described with the other frames."""
        frames = self._hooks.frames
        self._key += Generator, generator.is_suspended
        if generator.is_suspended:
            self._frame(generator.frame, place.name, place.depth + 1)
            self._key.append(Frame)  # which marks the end of its temporaries
        else:
            self._key.append(frames.index(generator.frame) if generator.frame in frames else None)

    def _recipe(self, recipe: tables.Recipe, place: Place) -> None:
        is_fixed = id(recipe.table) in self._outside.names  # or else there are no joins at all
        if tables.is_table(recipe.table) and not is_fixed and recipe.original is None:
            raise Undescribable("an iterator over a large table")
        original = None if is_fixed else recipe.original
        self._parts([recipe.method, recipe.table, original, recipe.args], place)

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
            self._hidden(value, place)
        elif (
            kind in hosted.KINDS or kind is Traced or kind is Hosted or isinstance(value, jax.Array)
        ):
            self._numbers.note(value, place)
        elif kind in _VALUES:
            self._key.append((kind, repr(value)))
        elif place.holder is not None and self._is_hidden(place.position):
            place.set(Hidden(value, frozenset([place.position])))
            self._key.append(Hidden)
        elif kind is str:
            self._note_form(value, place)
        elif isinstance(value, _IDENTITIES) and id(value) not in self._outside.names:
            self._key += kind, value
        elif (
            isinstance(value, tuple) and id(value) not in self._outside.names
        ) or not self._key.refers_to(value):
            self._inside(value, place)

    def _hidden(self, value: Hidden, place: Place) -> None:
        """Text with a formula is a counter, unless it differs between runs at the same turn."""
        text, positions, term, _ = hidden.contents_of(value)
        if term is not None and place.holder is not None and self._is_hidden(place.position):
            place.set(Hidden(text, positions | {place.position}))
        elif term is not None:
            self._numbers.note_counter(term)
            self._compare_form(text, place)
        self._key.append(Hidden)

    def _is_hidden(self, position: Hashable) -> bool:
        return position in self._lessons.hidden and self._lessons.allows(Technique.VALUE, position)

    def _inside(self, value: Any, place: Place) -> None:
        kind: Any = type(value)
        if kind is Generator:
            self._generator(value, place)
        elif kind is tables.TableIterator:
            self._parts([kind, value.count, value.recipe], place)
        elif kind is tables.Recipe:
            self._recipe(value, place)
        elif id(value) in self._hooks.recipes:
            self._parts([kind, self._hooks.recipes[id(value)][1]], place)
        elif tables.is_pandas(value):
            if id(value) in self._outside.names:  # it may still hold what an earlier run wrote
                raise Undescribable("a global table that the model changes")
            self._parts(tables.contents(value), place)
        elif isinstance(value, _CONTAINERS):
            self._container(value, place)
        elif kind is Kept:
            self._visit(value.value, place._replace(holder=None))
        elif kind is Turns:
            self._parts([kind, value.sequence, value.position], place, owned=True)
        elif kind in (types.CellType, reach.Global) or isinstance(value, type):
            self._parts(reach.parts(value), place)
        elif callable(value) and layouts.is_librarys_own(value):
            self._key.append(Identity(value))
        elif kind is types.FunctionType:
            self._function(value, place)
        elif kind is types.MethodType:
            self._parts([value.__func__, value.__self__], place, owned=True)
        elif kind in (types.BuiltinFunctionType, types.MethodWrapperType):
            self._parts([value.__qualname__, value.__self__], place, owned=True)
        elif is_jitted(value):
            self._parts([kind, value.__wrapped__], place)
        elif isinstance(value, functools.partial):
            self._parts([value.func, value.args, value.keywords], place, owned=True)
            self._attributes(value, functools.partial, place)
        elif isinstance(value, np.ndarray):  # a plain one only if it is an outside object
            self._numbers.note(np.ndarray.view(value, np.ndarray), place.frozen())
            self._attributes(value, np.ndarray, place)
        elif isinstance(value, np.generic) and not isinstance(value, np.void):  # that is a view
            self._key += kind, value.dtype, value.tobytes()
        elif isinstance(value, int):  # such as a count that must not be traced
            self._key.append(int.__repr__(value))
            self._attributes(value, int, place)
        elif kind is slice:
            self._parts([kind, value.start, value.stop, value.step], place)
        elif kind is weakref.ref:
            self._parts([kind, value()], place)
        elif isinstance(value, Iterator) and kind.__module__ in _ITERATOR_MODULES:
            self._iterator(value, place)
        elif kind in _MACHINERY:
            self._key.append(kind)
        else:
            self._instance(value, place)

    def _container(self, value: Any, place: Place) -> None:
        """It is read by the built-in type's methods, since a subclass's may show only a part."""
        kind: Any = type(value)
        base: Any = (
            kind if kind in _CONTAINERS else next(c for c in kind.__mro__ if c in _CONTAINERS)
        )
        if isinstance(value, dict):
            self._key += kind, base.__len__(value)
            self._note_keys(value, place)
            self._items(value, base.items(value), place)
        elif isinstance(value, set | frozenset):
            self._parts([kind, *base.__iter__(value)], place)
        else:
            items = list(base.__iter__(value))
            self._note_form((kind, len(items)), place, hides=base is tuple)
            fields = base is tuple and len(items) <= 4  # as opposed to like items
            for i, item in enumerate(items):
                self._visit(item, place.at(value, i, i, i if fields else ANY))
        if kind not in (list, tuple, dict):
            self._parts([getattr(value, "maxlen", None)], place)
            self._attributes(value, base, place)

    def _iterator(self, iterator: Any, place: Place) -> None:
        is_wrapper = type(iterator) in _WRAPPERS
        self._parts(_reduced(iterator), place, owned=is_wrapper)
        if not is_wrapper:  # it has given a copy, but will see changes in what it runs over
            sources = (x for x in gc.get_referents(iterator) if isinstance(x, dict | set | deque))
            known = [x for x in sources if id(x) in self._key.met or id(x) in self._outside.names]
            self._parts(known, place)

    def _instance(self, value: Any, place: Place) -> None:
        kind: Any = type(value)
        base: Any = types.SimpleNamespace if isinstance(value, types.SimpleNamespace) else object
        if not layouts.adds_only_attributes(kind, base) or isinstance(value, handlers.trace):
            raise Undescribable(f"a {kind.__name__}")
        self._note_form(kind, place, hides=not reach.is_library(kind.__module__))
        if reach.package_of(kind.__module__) == "numpyro":  # it is used up by the site at hand
            place = place.frozen()._replace(pins=False)
        attributes = layouts.dict_of(value)
        self._key.append(len(attributes))
        self._items(attributes, attributes.items(), place)
        self._parts(layouts.slots_of(value, base), place)

    def _attributes(self, value: Any, base: Any, place: Place) -> None:
        """What an instance of a built-in type or of its subclass holds, beyond its contents."""
        kind: Any = type(value)
        if not layouts.adds_only_attributes(kind, base):
            raise Undescribable(f"a {kind.__name__}")
        factory = [value.default_factory] if base is defaultdict else []
        attributes = layouts.dict_of(value) or None
        self._parts([kind, *factory, attributes, *layouts.slots_of(value, base)], place)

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

    def _items(self, mapping: Any, items: Iterable[tuple[Any, Any]], place: Place) -> None:
        for i, (key, item) in enumerate(list(items)):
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
        self._key += code, Identity(function.__globals__)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            self._cell(cell, (place.name, name), place.position and (code, name), place.depth + 1)
        self._parts([function.__defaults__, function.__kwdefaults__, function.__dict__], place)

    def _note_form(self, form: Hashable, place: Place, hides: bool = True) -> None:
        self._key.append(form)
        if hides:
            self._compare_form(form, place)

    def _compare_form(self, form: Hashable, place: Place) -> None:
        """Text or a structure that differs between runs is hidden, until it is looked at."""
        may_hide = self._site is not None and place.holder is not None
        if may_hide and place.position not in self._lessons.observed:
            first = self._lessons.seen.setdefault((self._site, place.name, "form"), form)
            if first != form:
                self._lessons.learn(self._lessons.hidden, place.position)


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
