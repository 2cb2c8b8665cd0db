"""What a rewritten function calls in place of Python's own calls, subscripts and loops."""

import functools
import inspect
import operator
import types
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.extend.core import find_top_trace
from numpyro.primitives import Messenger

from numpyro_npimcmc._support.reach import is_library, package_of
from numpyro_npimcmc.target import site_group_name
from numpyro_npimcmc.tracing.joins import (
    branchless,
    generators,
    hidden,
    hosted,
    keyed,
    loops,
    numerics,
    rewriting,
    stacks,
    tables,
)
from numpyro_npimcmc.tracing.joins.entries import Entries
from numpyro_npimcmc.tracing.joins.hidden import Hidden
from numpyro_npimcmc.tracing.joins.hosted import Hosted, is_dynamic
from numpyro_npimcmc.tracing.joins.lessons import (
    COUNTING,
    LOOKING_UP,
    Lessons,
    Observed,
    Optimisation,
    Technique,
)
from numpyro_npimcmc.tracing.recorder import Recorder
from numpyro_npimcmc.tracing.traced import Traced

# The temporaries for a site's arguments, a generator's consumer, and the result of a call.
ARGUMENTS, CONSUMING, RETURNED = -1, -2, -3

_UPDATES = {
    **{"Add": "iadd", "Sub": "isub", "Mult": "imul", "Div": "itruediv", "FloorDiv": "ifloordiv"},
    **{"Mod": "imod", "Pow": "ipow", "MatMult": "imatmul", "LShift": "ilshift"},
    **{"RShift": "irshift", "BitOr": "ior", "BitXor": "ixor", "BitAnd": "iand"},
}
_CONVERSIONS: dict[int, Callable[[Any], Any]] = {-1: lambda x: x, 97: ascii, 114: repr, 115: str}
_PASS_ON = {abs, dict, isinstance, len, list, next, sum, tuple, max, min, sorted}
_ITERATE = {enumerate, iter, reversed, zip}
_TAKE_MAPPINGS = bool, enumerate, iter, len, list, max, min, set, sorted, sum, tuple, zip
_LOOK_AT_TYPES = {hasattr, isinstance, type, getattr}
_MAKE_ARRAYS = np.zeros, np.ones, np.empty, np.full, np.zeros_like, np.empty_like
_GATHER = jnp.array, jnp.asarray, jnp.stack
_TAKE_TRACERS = "jax", "jaxlib", "numpyro", "numpyro_npimcmc"
_BUILD_TEXT = {format, repr, str, str.format, str.join}


class Hooks:
    """One run's rewritten frames.

    :param before_site: takes the place of a call of `sample`, and the site's name.
    :param before_turn: takes the place of a loop's body, and whether it is a ``while`` loop.
    :param after_return: takes the place of a recursive call that has just returned.
    :param reads_names: says whether a handler may now treat a site differently for its name.
    """

    def __init__(
        self,
        lessons: Lessons,
        before_site: Callable[[int, Any], None],
        before_turn: Callable[[int, bool], None],
        after_return: Callable[[int], None],
        reads_names: Callable[[], bool],
    ) -> None:
        self.after_return, self.reads_names = after_return, reads_names
        self.may_join = True  # False while code is waiting whose state cannot be seen
        self.recipes: dict[int, tuple[Any, tables.Recipe]] = {}  # of pandas' groups, by their id
        self.begun: list[loops.Turns] = []  # the long loops that have not met a join yet
        self.lessons, self.before_site, self.before_turn = lessons, before_site, before_turn
        self.frames: list[Frame] = []
        self.widened: dict[int, tuple[Any, Hashable]] = {}  # values by their id, with the position
        self.dicts: dict[int, tuple[Any, Hashable]] = {}  # likewise, with their origin
        self.arrays: dict[int, tuple[Any, int]] = {}  # and the place that made them
        self._cell = types.CellType(self)

    def enter(self, function: int, variables: Any) -> "Frame":
        cells = dict(zip(variables.__code__.co_freevars, variables.__closure__ or (), strict=True))
        self.frames.append(Frame(self, function, cells))
        return self.frames[-1]

    def rewritten(self, function: Any) -> Any:
        """None if it is to run as it is."""
        if is_library(function.__module__):
            return None
        if (code := rewriting.rewritten(function.__code__, function.__globals__)) is None:
            self.lessons.obstacle = f"`{function.__name__}` cannot be rewritten from its source"
            return None
        if not self.lessons.allows(Technique.FUNCTION, function.__code__):
            return None
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        closure = tuple(cells.get(name, self._cell) for name in code.co_freevars)
        copy = types.FunctionType(code, function.__globals__, None, function.__defaults__, closure)
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy


class Frame:
    slice, tuple = slice, tuple

    def __init__(self, hooks: Hooks, function: int, cells: dict[str, Any]) -> None:
        self._hooks, self.function, self.cells = hooks, function, cells
        self.place = -1  # of the call that it is making
        self.turns: dict[int, int] = {}  # of each loop so far
        self.temporaries: dict[int, Any] = {}
        self.put, self.look = self.temporaries.__setitem__, self.temporaries.__getitem__
        self.take = self.temporaries.pop

    def keep(self, number: int, value: Any) -> Any:
        """For what Python holds on to itself, so that it can be seen but not replaced."""
        self.temporaries[number] = Kept(value)
        return value

    def drop(self, number: int) -> None:
        self.temporaries.pop(number, None)

    def takes_list(self, place: int, function: Any, has_key: bool) -> bool:
        """Whether the generator that is the first argument of this call becomes a list."""
        lessons = self._hooks.lessons
        return generators.may_take_list(function, has_key) and lessons.allows(Technique.CALL, place)

    def consume_last(self, place: int, function: Any, items: list[Any]) -> None:
        """Follows each step of such a generator."""
        if (item := generators.as_consumed(function, items[-1])) is NotImplemented:
            reason = f"a generator gives `{function.__name__}` objects that may change"
            self._hooks.lessons.bar((Technique.CALL, place), reason)
        else:
            items[-1] = item

    def new_dict(self, origin: Hashable) -> Any:
        if origin in self._hooks.lessons.keyed and self._hooks.lessons.allows(
            Technique.VALUE, origin
        ):
            return Entries(origin, self._hooks.lessons)
        made: dict[Any, Any] = {}
        self._hooks.dicts[id(made)] = made, origin
        return made

    def _new_array(self, place: int, array: Any) -> Any:
        lessons = self._hooks.lessons
        if (
            place in lessons.filled
            and hosted.is_host(array)
            and lessons.allows(Technique.CALL, place)
        ):
            return hosted.host(find_top_trace(()), array)
        self._hooks.arrays[id(array)] = array, place
        return array

    def _note_filling(self, array: Any, value: Any) -> None:
        if id(array) in self._hooks.arrays and hosted.is_smooth(value):
            self._hooks.lessons.learn(self._hooks.lessons.filled, self._hooks.arrays[id(array)][1])

    def loop(self, number: int, place: int, iterable: Any) -> Any:
        return generators.consumer_of(self, place, self.keep(number, self.iterate(iterable)))

    def iterate(self, iterable: Any) -> Any:
        return iter(self._iterable(iterable))

    def _iterable(self, x: Any) -> Any:
        if tables.is_table(x) or id(x) in self._hooks.recipes:
            return tables.TableIterator(x, tables.Recipe("__iter__", x))
        x = loops.by_index(x)
        is_counted = loops.is_long(x) and self._hooks.lessons.allows(*COUNTING)
        return loops.Turns(x, self._hooks.begun) if is_counted else x

    def yields(self, place: int, value: Any) -> Any:
        self.place = place
        return value

    def may_rewrite(self, place: int) -> bool:
        """Whether the generator expression at this place runs in its rewritten form."""
        return self._hooks.lessons.allows(Technique.CALL, place)

    def generator(self, place: int, function: Any, items: Any) -> Any:
        return self._generator(function(self.iterate(items)), (Technique.CALL, place))

    def _generator(self, generator: Any, optimisation: Optimisation) -> Any:
        reason = "a generator is used for more than its items"
        give_up = functools.partial(self._hooks.lessons.bar, optimisation, reason)
        return generators.Generator(generator, self._hooks, give_up)

    def _consume(self, place: int, function: Any, args: Any, kwargs: Any) -> Any:
        """Calls a function whose first argument is a rewritten generator."""
        items: list[Any] = []
        consumer = generators.consumer_of(self, place, args[0])
        self.keep(CONSUMING, (function, items, args, kwargs))
        try:
            if function in generators.HOLD_NOTHING:
                return function(consumer, *args[1:], **kwargs)
            for item in consumer:
                items.append(item)
                self.consume_last(place, function, items)
        finally:
            self.drop(CONSUMING)
        return self.call(place, function, items, *args[1:], **kwargs)

    def _iterator(self, function: Any, args: Any, kwargs: Any) -> Any:
        """The result of `enumerate`, `iter`, `reversed` or `zip`."""
        if function is zip:
            return zip(*map(self._iterable, args), **kwargs)  # noqa: B905
        if function is enumerate and args:
            items, start = self._iterable(args[0]), next(enumerate([None], *args[1:], **kwargs))[0]
            if type(items) is not loops.Turns:
                return enumerate(items, start)
            numbers = range(start, start + hosted.MAX_INTEGER - 1)
            return zip(self._iterable(numbers), items, strict=False)
        return function(*map(loops.by_index, args), **kwargs)

    def turn(self, place: int, is_while: bool) -> None:
        self.place, self.turns[place] = place, self.turns.get(place, 0) + 1
        self._hooks.before_turn(place, is_while)

    def inline(self, place: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        frames, self.place = self._hooks.frames, place
        depth = len(frames)
        try:
            self.temporaries[RETURNED] = function(*args, **kwargs)
            is_recursive = frames[depth].function == self.function
        finally:
            del frames[depth:]
        if is_recursive:
            self._hooks.after_return(place)
        return self.take(RETURNED)

    def call(self, place: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        kind = type(function)
        if function is numpyro.sample:
            return self._sample(place, args, kwargs)
        if function is numpyro.factor or function is numpyro.deterministic:
            return _call_jax(function, self._with_plain_name(args, kwargs), kwargs)
        if kind is types.FunctionType and (copy := self._hooks.rewritten(function)):
            if inspect.isgeneratorfunction(copy):
                return self._generator(
                    copy(*args, **kwargs), (Technique.FUNCTION, function.__code__)
                )
            return self.inline(place, copy, *args, **kwargs)
        if (
            args
            and type(args[0]) is generators.Generator
            and self._sees_consumer(place, function, args, kwargs)
        ):
            return self._consume(place, function, args, kwargs)
        if function is dict and not args and not kwargs:
            return self.new_dict(("call", place))
        if any(function is maker for maker in _MAKE_ARRAYS):
            return self._new_array(place, self._call_foreign(place, function, args, kwargs))
        if kind is types.MethodType and type(function.__self__) is Entries:
            return function(*args, **kwargs)
        if kind is types.MethodType:
            return self.call(place, function.__func__, function.__self__, *args, **kwargs)
        if kind is functools.partial:
            return self.call(
                place, function.func, *function.args, *args, **function.keywords | kwargs
            )
        if isinstance(function, Messenger) and kind.__call__ is Messenger.__call__ and function.fn:
            with function:
                return self.call(place, function.fn, *args, **kwargs)
        if type(kind.__call__) is types.FunctionType and not is_library(kind.__module__):
            return self.call(place, kind.__call__, function, *args, **kwargs)
        return self._call_foreign(place, function, args, kwargs)

    def _sees_consumer(self, place: int, function: Any, args: Any, kwargs: Any) -> bool:
        if any(function is each for each in generators.HOLD_NOTHING):
            return True
        is_alone = len(args) == 1 or function is sum
        return is_alone and self.takes_list(place, function, "key" in kwargs)

    def _call_pandas(self, method: Any, args: Any, kwargs: Any) -> Any:
        args, kwargs = tuple(map(hosted.shown, args)), _each(hosted.shown, kwargs)
        result = method(*args, **kwargs)
        recipe = tables.Recipe(method.__name__, args[0], args[1:], kwargs)
        if method.__name__ in tables.ITERATING_METHODS:
            return tables.TableIterator(result, recipe)
        self._hooks.recipes[id(result)] = result, recipe
        return result

    def _sample(self, place: int, args: Any, kwargs: Any) -> Any:
        self.place, self.temporaries[ARGUMENTS] = place, [list(args), kwargs]
        self._hooks.before_site(place, args[0] if args else kwargs.get("name"))
        args, kwargs = self.take(ARGUMENTS)
        args = self._with_plain_name(args, kwargs)
        return numpyro.sample(*hosted.for_jax(args), **_each(hosted.for_jax, kwargs))

    def _with_plain_name(self, args: Any, kwargs: Any) -> Any:
        """A site's arguments. If its name is a term, the site is renamed for each turn."""
        if not args or (term := hidden.term_of(args[0])) is None:
            return args
        counting = hidden.contents_of(args[0]).counting
        if self._hooks.reads_names() or len(args) > 3 or "obs_mask" in kwargs:
            counting.observe(term)  # for NumPyro may make further names from it
        counting.observe(counting.derive(site_group_name, term))
        counting.formulas.names[term.value] = counting.formulas.index_of(term)
        return term.value, *args[1:]

    def _call_foreign(self, place: int, function: Any, args: Any, kwargs: Any) -> Any:
        owner = getattr(function, "__self__", None)
        is_get = type(owner) in keyed.DICTS and function == owner.get and args and not kwargs  # type: ignore[union-attr]
        if is_get and (result := self._look_up(keyed.get, owner, *args)) is not NotImplemented:
            return result
        if function is Traced.item and self._hooks.lessons.allows(Technique.CALL, place):
            return _item(*args, **kwargs)
        if type(function) is types.BuiltinMethodType and type(owner) in (list, dict, deque, str):
            function, args = getattr(type(owner), function.__name__), (owner, *args)
            if type(owner) is not str and function not in branchless.FORMS:
                return function(*args, **kwargs)
        for arg in (*args, *kwargs.values()):
            if type(arg) is Entries and not any(function is f for f in _TAKE_MAPPINGS):
                arg.observe()
        module = str(getattr(function, "__module__", None) or "builtins")
        if package_of(module) in _TAKE_TRACERS:
            return _call_jax(function, args, kwargs)
        if type(function).__hash__ is None or not is_library(module):
            return function(*args, **kwargs)
        is_pandas = package_of(module) == "pandas" and args and tables.is_table(args[0])
        if is_pandas and getattr(function, "__name__", "") in (
            *tables.ITERATING_METHODS,
            "groupby",
        ):
            return self._call_pandas(function, args, kwargs)
        if function in _LOOK_AT_TYPES:
            self._look_at_type(args[0])
        if function is print and hidden.is_among(args):
            return print(*(hidden.value_of(x) for x in args), **kwargs)
        if function in _BUILD_TEXT and not kwargs:
            args = [self._for_text(("text", place), x) for x in args]
        if function in _BUILD_TEXT and hidden.is_among(args):
            return hidden.derive(functools.partial(function, **_each(hosted.shown, kwargs)), *args)
        if (
            (function is int or function in numerics.TWINS)
            and hosted.are_terms(args)
            and not kwargs
        ):
            return hosted.derive(function, *args)
        has_traced_form = function in numerics.TWINS or function in branchless.FORMS
        if has_traced_form and self._hooks.lessons.allows(Technique.CALL, place):
            result = _call_traced_form(function, args, kwargs)
            if result is not NotImplemented:
                return result
        if function in _ITERATE:
            return self._iterator(function, args, kwargs)
        if function in _PASS_ON:
            return function(*args, **kwargs)
        return function(*map(hosted.shown, args), **_each(hosted.shown, kwargs))

    def _for_text(self, position: Hashable, x: Any) -> Any:
        """Text that is made from a counted number keeps a formula, until the model looks at it."""
        lessons = self._hooks.lessons
        may_keep = hosted.is_counted(x) and position not in lessons.observed
        if may_keep and x.kind is not np.bool_ and lessons.allows(Technique.VALUE, position):
            return Hidden(x.term, frozenset([position]), x.counting)
        return x

    def _look_at_type(self, value: Any) -> None:
        if type(value) is Hidden:
            Hidden.observe(value)
        if id(value) in self._hooks.widened:
            raise Observed(frozenset([self._hooks.widened[id(value)][1]]))

    def identity(self, value: Any) -> Any:
        """For an operand of ``is``, unless the other is None, for which nothing stands in."""
        self._look_at_type(value)
        return value.show() if type(value) is Hosted else value

    def subject(self, value: Any) -> Any:
        """For ``match``, whose patterns look at types, as deep as they like."""
        if type(value) is tuple:
            return tuple(map(self.subject, value))
        if type(value) is list:
            value[:] = map(self.subject, value)
            return value
        is_flat = hosted.is_host(value) or isinstance(value, str | jax.Array | None)
        if not is_flat and self._hooks.lessons.hidden:
            raise Observed(frozenset(self._hooks.lessons.hidden))
        return self.identity(value)

    def _look_up(self, function: Callable[..., Any], owner: Any, key: Any, *others: Any) -> Any:
        """Calls a function of `keyed`, if the key depends on a draw."""
        is_short = is_dynamic(key) and len(owner) <= branchless.MAX_ITEMS
        if is_short and self._hooks.lessons.allows(*LOOKING_UP):
            return function(owner, key, *others)
        return NotImplemented

    def is_in(self, key: Any, owner: Any) -> bool:
        is_plain = type(owner) in keyed.COLLECTIONS
        result = self._look_up(keyed.contains, owner, key) if is_plain else NotImplemented
        return key in owner if result is NotImplemented else result

    def get(self, owner: Any, index: Any) -> Any:
        if loops.has_counted_items(owner, index):
            return loops.item(owner, index)
        if type(owner) in (list, tuple) and is_dynamic(index):
            if (result := branchless.item(owner, index)) is not NotImplemented:
                return result
        elif owner is np.r_:
            result = branchless.joined(index)
            return owner[hosted.shown(index)] if result is NotImplemented else result
        elif type(owner) in keyed.DICTS:
            result = self._look_up(keyed.get, owner, index, NotImplemented)
            if result is not NotImplemented:
                return result
            index = hosted.shown(index) if type(index) is Hosted else index  # it may become a key
        elif (result := branchless.selection(owner, index)) is not NotImplemented:
            return result
        elif type(owner) is np.ndarray and _has_drawn_array(index):
            if (result := numerics.index(owner, index)) is not NotImplemented:
                return result
            index = hosted.shown(index)
        elif type(owner) is not Hosted and not isinstance(owner, dict):
            is_jaxs = type(owner) is Traced or package_of(type(owner).__module__) in (
                "jax",
                "jaxlib",
            )
            index = hosted.for_jax(index) if is_jaxs else hosted.shown(index)
        return owner[index]

    def set(self, value: Any, owner: Any, index: Any) -> None:
        if type(owner) is list and is_dynamic(index):
            if (items := branchless.with_item(owner, index, value)) is not NotImplemented:
                owner[:] = items
                return
        elif type(owner) in keyed.DICTS:
            if self._look_up(keyed.replace, owner, index, value) is not NotImplemented:
                return
            index = hosted.shown(index)
        elif type(owner) not in (Hosted, Entries):
            index = hosted.shown(index)
            self._note_filling(owner, value)
        owner[index] = value

    def update(self, name: str, old: Any, value: Any) -> Any:
        if type(value) is Hosted:
            self._note_filling(old, value)
        return getattr(operator, _UPDATES[name])(old, value)

    def format(self, number: int, conversion: int, value: Any, spec: Any) -> Any:
        def text(value: Any, spec: str) -> str:
            return format(_CONVERSIONS[conversion](value), spec)

        if type(value) is Traced and value.smooth and number not in self._hooks.lessons.observed:
            value = Hidden(np.asarray(value.value, value.dtype).tolist(), frozenset([number]))
        value = self._for_text(number, value)
        return (
            hidden.derive(text, value, spec)
            if hidden.is_among([value, spec])
            else text(value, spec)
        )

    def text(self, *parts: Any) -> Any:
        return hidden.derive(_joined, *parts) if Hidden in map(type, parts) else "".join(parts)


class Kept:
    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value


def _has_drawn_array(index: Any) -> bool:
    parts = index if type(index) is tuple else (index,)
    return any(is_dynamic(part) and getattr(part, "ndim", 0) for part in parts)


def _joined(*parts: str) -> str:
    return "".join(parts)


def _each(function: Callable[[Any], Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    return {name: function(value) for name, value in kwargs.items()}


def _call_traced_form(function: Any, args: Any, kwargs: Any) -> Any:
    """`NotImplemented` where only the function itself will do."""
    result = NotImplemented
    is_cast = function in (np.array, np.asarray) and len(args) + len(kwargs) > 1
    wants_twin = is_dynamic if is_cast else hosted.is_smooth
    if function in numerics.TWINS and any(map(wants_twin, jax.tree.leaves(args))):
        result = numerics.call(function, args, kwargs)
    if result is NotImplemented and function in branchless.FORMS and args:
        result = branchless.FORMS[function](*args, **kwargs)
    return result


def _item(array: Traced, *index: Any) -> Any:
    """``array.item()``, which for a scalar is the same as `int` or `float` of it."""
    kind = {"i": int, "f": float}.get(array.dtype.kind)
    is_scalar = kind and not (index or array.shape)
    result = _call_traced_form(kind, [array], {}) if is_scalar else NotImplemented
    return array.item(*map(hosted.shown, index)) if result is NotImplemented else result


def _shown_if_one(x: Any) -> Any:
    is_number = type(x) is Hosted and isinstance(x, int | float) and not hosted.is_smooth(x)
    return x.show() if is_number and x == 1 else x


def _call_jax(function: Any, args: Any, kwargs: Any) -> Any:
    if function is dist.Gamma:  # which has another transport if its concentration is Python's 1
        args, kwargs = tuple(map(_shown_if_one, args[:1])) + tuple(args[1:]), dict(kwargs)
        if "concentration" in kwargs:
            kwargs["concentration"] = _shown_if_one(kwargs["concentration"])
    gathers = function in _GATHER and not kwargs and len(args) == 1 and type(args[0]) is list
    if gathers and (array := stacks.gather(function, args[0])) is not None:
        return array
    traced = hosted.for_jax(args), _each(hosted.for_jax, kwargs)
    if gathers:
        items, trace = traced[0][0], find_top_trace(())
        kinds = set(map(type, items))
        if (
            type(trace) is Recorder
            and (Traced in kinds or trace.folds)
            and kinds <= {Traced, int, float}
        ):
            return trace.operate(function, items)  # one step, and not a few for each item
    if traced[0] is args and all(map(operator.is_, traced[1].values(), kwargs.values())):
        return function(*args, **kwargs)
    try:
        return function(*traced[0], **traced[1])
    except Exception:  # it needs the values themselves
        return function(*map(hosted.shown, args), **_each(hosted.shown, kwargs))
