"""Python's numbers and NumPy's arrays, kept on the tape because they depend on draws.

They keep their own arithmetic, in 64 bits. For any use that is not traced here they show their
value, which adds a guard, and from then on act as that value does.

A number that depends only on the turn of a loop is *counted*. It is not on the tape, and acts as
one that has been shown, except that its arithmetic and its uses are noted in the block's formulas.

A slice of a hosted array is a *view*, as in NumPy: a change of either is made in both.
"""

import functools
import operator
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc._support.data import PANDAS_PRIORITY
from numpyro_npimcmc.ir.ops import BOOL, FLOAT, INT, PLAIN, widened
from numpyro_npimcmc.tracing.formulas import MAX_INTEGER, Term
from numpyro_npimcmc.tracing.joins.counting import Counting
from numpyro_npimcmc.tracing.joins.lessons import Number
from numpyro_npimcmc.tracing.joins.slices import Replacing, Slices
from numpyro_npimcmc.tracing.operation import shaped
from numpyro_npimcmc.tracing.recorder import Recorder, shared
from numpyro_npimcmc.tracing.tape import scalar_or_array
from numpyro_npimcmc.tracing.traced import Traced

MAX_SIZE, MAX_OPERAND = 10_000, 400_000

_PYTHONS: dict[Any, Any] = {bool: BOOL, int: INT, float: FLOAT}
_METHODS = {"all", "any", "argmax", "argmin", "cumsum", "dot", "max", "mean", "min", "sum"}
KINDS = {*_PYTHONS, np.bool_, np.int64, np.float64, np.ndarray}


class Hosted:
    __slots__ = (
        *("__weakref__", "_shown", "_views", "counting", "is_shared"),
        *("kind", "slice_of", "term", "traced"),
    )
    __array_priority__ = 2000
    __pandas_priority__ = PANDAS_PRIORITY  # or a nullable column would never equal a hosted number

    def __init__(self, kind: Any, traced: Traced | None) -> None:
        self.kind = kind
        self.is_shared = False  # whether it shares memory in an unknown way, and so must not change
        self.slice_of: tuple[Hosted, Slices] | None = None  # if it is a view
        self._views: Sequence[weakref.ref[Hosted]] = ()
        self.traced: Any = traced  # declared in 64 bits; None once it has been shown
        self.term: Any = None  # these two are set if it is counted
        self.counting: Any = None

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return self.kind

    def show(self) -> Any:
        if self.slice_of is not None:
            self.slice_of[0].show()
        elif self.traced is not None:
            value = np.array(self.traced.reveal())
            value.flags.writeable = not self.is_shared
            self._become(value if self.kind is np.ndarray else self.kind(value))
        elif is_counted(self):
            self.counting.observe(self.term)
        return self._shown

    def share(self) -> None:
        """Notes that some other array may have the same memory."""
        self.is_shared = True
        if self.slice_of is not None:
            self.slice_of[0].share()

    def _become(self, value: Any) -> None:
        """Its views become real ones."""
        for view, slices in self._live_views():
            view._become(slices(value))
        self._shown, self.traced, self.slice_of, self._views = value, None, None, ()

    def _live_views(self) -> list[tuple["Hosted", Slices]]:
        views = (ref() for ref in self._views)
        return [(view, view.slice_of[1]) for view in views if view is not None and view.slice_of]

    def _view(self, slices: Slices) -> "Hosted":
        view = compute(slices, self, in_steps=True)
        view.slice_of = self, slices
        self._views = [*(ref for ref in self._views if ref() is not None), weakref.ref(view)]
        return view

    @property
    def _may_change(self) -> bool:
        is_free = self.traced is not None and not self.is_shared
        return is_free and (self.slice_of is None or self.slice_of[0]._may_change)

    def _change_to(self, new: "Hosted") -> None:
        if self.slice_of is None:
            self._take_on(new)
        else:
            base, slices = self.slice_of
            base._change_to(compute(Replacing(slices), base, new))

    def _take_on(self, new: "Hosted") -> None:
        self.traced = new.traced
        for view, slices in self._live_views():
            view._take_on(compute(slices, self, in_steps=True))

    def __jax_array__(self) -> Any:
        if is_counted(self):
            return self.counting.parameter(self.term, self.counting.recorder.lift(self._shown))
        if self.traced is None:
            return jnp.asarray(self._shown)
        return self.traced._trace.narrowed(self.traced, weak=self.kind in (int, float))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "aval":
            raise AttributeError(name)
        if self.traced is not None and self.kind not in _PYTHONS:
            if name in ("dtype", "ndim", "shape", "size"):
                return getattr(self.traced, name)
            if name == "copy":
                return lambda: Hosted(self.kind, self.traced._trace.alias(self.traced))
            if name == "item" and not self.traced.shape:
                return lambda: Hosted(
                    type(self.traced.dtype.type().item()), self.traced._trace.alias(self.traced)
                )
            if name == "T":
                return self.transpose()
            if name in _METHODS and not self.traced.smooth:
                return lambda *args, **kwargs: numpys(name, self, *args, **kwargs)
            if name in _numerics().METHODS:
                return functools.partial(_numerics().method, name, self)
        return getattr(self.show(), name)

    def __bool__(self) -> bool:
        if is_counted(self) and self.kind is not bool:
            return bool(derive(bool, self))
        scalar = self.traced is not None and self.kind is not np.ndarray
        return bool(shown(self != 0) if scalar and self.traced.dtype != BOOL else self.show())

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.show(), dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        """Without this, ``array += hosted`` would make a new array, and not change the old."""
        is_operator = method == "__call__" and not kwargs and ufunc in _UFUNCS
        if is_operator and isinstance(args[0], np.ndarray | np.generic) and args[1] is self:
            return _apply(_UFUNCS[ufunc], *args)
        options = {name: shown(value) for name, value in kwargs.items()}
        return getattr(ufunc, method)(*map(shown, args), **options)

    def __len__(self) -> int:
        return len(self.traced if self.traced is not None and self.traced.shape else self.show())

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if self._is_element(index):
            return compute(operator.getitem, self, index)
        if is_dynamic(self) and (slices := Slices.of(index, self.traced.shape)):
            return self._view(slices)
        result = _numerics().index(self, index) if is_smooth(self) else NotImplemented
        return self.show()[shown(index)] if result is NotImplemented else result

    def __setitem__(self, index: Any, value: Any) -> None:
        is_number = (is_host(value) or type(value) is Traced) and not _aval(value).shape
        if is_number and self._may_change and self._is_element(index):
            self._change_to(compute(_with_element, self, index, value))
        elif is_dynamic(self) and self._may_change and (slices := self._fitting(index, value)):
            self._change_to(compute(Replacing(slices), self, value))
        else:
            self.show()[shown(index)] = shown(value)

    def _fitting(self, index: Any, value: Any) -> Slices | None:
        """The slices of an index, if the value can be put there as it is."""
        if not is_host(value) or _aval(value).dtype != self.traced.dtype:
            return None
        slices = Slices.of(index, self.traced.shape)
        return slices if slices and _aval(value).shape in ((), slices.shape) else None

    def _is_element(self, index: Any) -> bool:
        indices = index if type(index) is tuple else (index,)
        shape = () if self.traced is None else self.traced.shape
        return len(shape) == len(indices) and all(map(is_within, indices, shape))


def is_dynamic(x: Any) -> bool:
    return (type(x) is Hosted and x.traced is not None) or (type(x) is Traced and not x.constant)


def counted(counting: Counting, term: Term) -> Any:
    """A stand-in for the term's value, if that is a number, and otherwise the value itself."""
    if not is_plain_number(term.value):
        return counting.observe(term)
    number = Hosted(type(term.value), None)
    number._shown, number.term, number.counting = term.value, term, counting
    return number


def is_counted(x: Any) -> bool:
    return type(x) is Hosted and x.term is not None and not x.counting.recorder.finished


def is_plain_number(x: Any) -> bool:
    return type(x) in KINDS and type(x) is not np.ndarray and is_host(x)


def are_terms(args: Sequence[Any]) -> bool:
    """Whether some are counted, and the others are numbers that depend on no draw."""
    return any(map(is_counted, args)) and all(is_plain_number(peek(x)) for x in args)


def term_of(x: Any) -> Any:
    return x.term if is_counted(x) else shown(x)


def derive(function: Callable[..., Any], *args: Any) -> Any:
    """Applies a pure function to arguments for which `are_terms` holds."""
    counting = next(filter(is_counted, args)).counting
    return counted(counting, counting.derive(function, *map(term_of, args)))


def peek(x: Any) -> Any:
    """The value of what is counted or has been shown. Only its type and shape may be used."""
    return x._shown if type(x) is Hosted and x.traced is None else x


def is_already_array(x: Any, dtype: Any = None, *others: Any, **options: Any) -> bool:
    """Whether ``np.asarray`` with these arguments would return the hosted array itself."""
    is_array = type(x) is Hosted and x.kind is np.ndarray and not (others or options)
    return is_array and (dtype is None or np.dtype(dtype) == x.dtype)


def is_smooth(x: Any) -> bool:
    return is_dynamic(x) and (x.traced if type(x) is Hosted else x).smooth


def fits(x: Any) -> bool:
    """Whether it can be an operand beside a draw. That allows larger and narrower arrays."""
    if type(x) in (Hosted, Traced, float, int, bool):
        return type(x) is Traced or is_host(x)
    is_plain = type(x) is np.ndarray or isinstance(x, np.generic | jax.Array)
    return is_plain and widened(x.dtype) in PLAIN and x.size <= MAX_OPERAND


def widened_copy(x: Any) -> Any:
    return (array := np.asarray(x)).astype(widened(array.dtype))


def _numerics() -> Any:
    from numpyro_npimcmc.tracing.joins import numerics  # which builds on this module

    return numerics


def is_host(x: Any) -> bool:
    """Whether it is a hosted value, or one that could be."""
    if type(x) is Hosted:
        return x.traced is not None or is_host(peek(x))
    if type(x) in _PYTHONS:
        return type(x) is not int or abs(x) < MAX_INTEGER
    if type(x) not in KINDS or (array := np.asarray(x)).dtype not in PLAIN:
        return False
    return 0 < array.size <= MAX_SIZE and (array.dtype != INT or np.abs(array).max() < MAX_INTEGER)


def is_within(index: Any, length: int) -> bool:
    """Whether it is an integer that can index so many items. It may add a guard."""
    if not (type(index) is Traced or is_host(index)):
        return False
    aval = _aval(index)
    if aval.shape or aval.dtype.kind != "i":
        return False
    if not is_dynamic(index):
        return -length <= index < length
    return bool(compute(_is_within, index, length))


def number_of(x: Any) -> Number:
    if type(x) is Traced or isinstance(x, jax.Array):
        return Number(None, jax.typeof(x), type(x) is Traced and x.smooth)
    return Number(x.__class__, _aval(x), is_smooth(x))


def host(recorder: Recorder, x: Any) -> Hosted:
    """Puts a value on the tape, as if it could have been another."""
    return Hosted(x.__class__, recorder.vary(_in_64_bits(recorder, x)))


def shown(x: Any) -> Any:
    """A list stays the same object, since whoever gets it may change it."""
    if type(x) is list and Hosted in map(type, x):
        x[:] = map(shown, x)
    elif type(x) is tuple and any(type(item) in (Hosted, list) for item in x):
        return tuple(map(shown, x))
    return x.show() if type(x) is Hosted else x


def for_jax(x: Any) -> Any:
    """A pytree in which all that is hosted has become JAX's, or is what it was."""
    if type(x) in (tuple, list):
        items = list(map(for_jax, x))
        return x if all(map(operator.is_, x, items)) else type(x)(items)
    if type(x) is Hosted:
        return x.__jax_array__() if x.traced is not None or is_counted(x) else x.show()
    return x


def compute(
    function: Callable[..., Any],
    *args: Any,
    python: bool = False,
    strictly: bool = False,
    in_steps: bool = False,
) -> Any:
    """A function of JAX, in 64 bits. One of the arguments must be dynamic.

    :param python: whether a result without axes is one of Python's numbers, and not NumPy's.
    :param strictly: whether to fail, rather than look at the values, if the function needs them.
    :param in_steps: whether to record each of its primitives, and not the function as one step.
        Then functions that differ only in their sizes share their code.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    first = next(filter(is_dynamic, leaves))
    recorder = (first.traced if type(first) is Hosted else first)._trace
    inputs = structure.unflatten([_in_64_bits(recorder, leaf) for leaf in leaves])
    with jax.enable_x64(True):
        if strictly:
            _check(function, *(x.aval for x in inputs))
        results = recorder.call(function, *inputs, opaque=in_steps)

    def hosted(x: Traced) -> Hosted:
        x = recorder.alias(x, shaped(x.shape, x.dtype))
        scalar = type(x.dtype.type().item()) if python else x.dtype.type
        return Hosted(np.ndarray if x.shape else scalar, x)

    return jax.tree.map(hosted, results)


@functools.lru_cache(maxsize=4096)
def _check(function: Callable[..., Any], *avals: Any) -> None:
    with jax.core.eval_context():
        jax.eval_shape(function, *avals)


def numpys(name: str, *args: Any, **kwargs: Any) -> Any:
    """NumPy's function of that name, which JAX has too."""
    leaves = jax.tree.leaves(args)
    usual = not kwargs and len(args) == _ARITIES.get(name, 1)
    if usual and all(map(is_host, leaves)) and any(map(is_dynamic, leaves)):
        return compute(_jaxs(name), *args)
    return getattr(np, name)(*map(shown, args), **kwargs)


_ARITIES = {"append": 2, "dot": 2, "maximum": 2, "minimum": 2, "where": 3}
_JOINING = "concatenate", "hstack"
_functions: dict[str, Callable[..., Any]] = {}


def _jaxs(name: str) -> Callable[..., Any]:
    def function(*args: Any) -> Any:
        if name in _JOINING:
            return getattr(jnp, name)(list(map(jnp.asarray, *args)))
        return getattr(jnp, name)(*map(jnp.asarray, args))

    return _functions.setdefault(name, function)


def _aval(x: Any) -> Any:
    if type(x) is Hosted:
        return _aval(peek(x)) if x.traced is None else x.traced.aval
    if type(x) is Traced:
        return x.aval
    return shaped((), _PYTHONS[type(x)]) if type(x) in _PYTHONS else shaped(x.shape, x.dtype)


def _in_64_bits(recorder: Recorder, x: Any) -> Traced:
    if type(x) is Traced:
        return recorder.alias(x, shaped(x.shape, widened(x.dtype)))
    if type(x) is Hosted and x.traced is not None:
        return x.traced
    value = widened_copy(peek(x))
    aval = shaped(value.shape, value.dtype)
    constant = recorder.constant(aval, scalar_or_array(shared(value)))
    return x.counting.parameter(x.term, constant) if is_counted(x) else constant


def _is_within(index: Any, length: Any) -> Any:
    return (-length <= index) & (index < length)


def _with_element(array: Any, index: Any, value: Any) -> Any:
    return array.at[index].set(value.astype(array.dtype))


def _is_small(x: Any) -> Any:
    return jnp.all(jnp.abs(x) < MAX_INTEGER)


# Operators


def _apply(function: Callable[..., Any], *args: Any) -> Any:
    if are_terms(args):
        return derive(function, *args)
    if any(isinstance(x, jax.Array) for x in args):
        return function(*map(for_jax, args))
    if any(map(is_smooth, args)) and not all(x.__class__ in _PYTHONS for x in args):
        result = _numerics().operate(function, *args)
        return function(*map(shown, args)) if result is NotImplemented else result
    if any(map(is_dynamic, args)) and all(map(is_host, args)):
        python = all(x.__class__ in _PYTHONS for x in args)
        if _is_traceable(function, args, python):
            result = compute(_ON_NUMBERS[function] if python else function, *args, python=python)
            if (
                result.traced.dtype != INT
                or _only_counts(function, args)
                or compute(_is_small, result)
            ):
                return result
    return function(*map(shown, args))


def _is_traceable(function: Callable[..., Any], args: tuple[Any, ...], python: bool) -> bool:
    """Whether JAX gives what Python or NumPy would."""
    kinds = "".join(_aval(x).dtype.kind for x in args)
    if function in (operator.truediv, operator.floordiv, operator.mod):
        if function is operator.truediv and not python:
            return "b" not in kinds
        return not _aval(args[1]).shape and bool(args[1] != 0) and "b" not in kinds
    if function is operator.pow:
        if is_smooth(args[0]) and python and kinds == "ff":
            return bool(args[0] > 0) or (
                not is_dynamic(args[1]) and args[1] >= 0 and args[1] % 1 == 0
            )
        if is_dynamic(args[0]):
            return kinds == "fi" and not is_dynamic(args[1]) and bool(np.all(shown(args[1]) >= 0))
        return kinds[0] == "f" and bool(np.all(shown(args[0]) > 0))
    return function not in _LOGIC or (
        kinds.strip("b") == "" and not (python and function is operator.invert)
    )


def _only_counts(function: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    """Whether it cannot make an integer too large, in any number of steps that a run may take."""
    if function not in (operator.add, operator.sub):
        return function not in (operator.mul, operator.matmul)
    return any(not is_dynamic(x) and _is_small_step(x) for x in args)


def _is_small_step(x: Any) -> bool:
    return bool(abs(x) < 2**20 if is_counted(x) else np.all(abs(shown(x)) < 2**20))


def _counting_truths(function: Callable[..., Any]) -> Callable[..., Any]:
    if function in _LOGIC:
        return function
    return lambda *args: function(*(x.astype(int) if x.dtype == bool else x for x in args))


def _add_binary(name: str) -> None:
    function = getattr(operator, f"__{name}__")

    def in_place(self: Hosted, other: Any) -> Any:
        if self.kind is not np.ndarray or isinstance(other, jax.Array):
            return _apply(function, self, other)
        result: Any = _apply(function, self, other) if self.traced is not None else None
        is_free = is_dynamic(self) and self._may_change
        if is_free and is_dynamic(result) and _aval(result) == _aval(self):
            self._change_to(result)
        else:
            getattr(operator, f"i{name}")(self.show(), shown(other))
        return self

    setattr(Hosted, f"__{name}__", lambda self, other: _apply(function, self, other))
    setattr(Hosted, f"__r{name}__", lambda self, other: _apply(function, other, self))
    setattr(Hosted, f"__i{name}__", in_place)


def _add_traced(name: str) -> None:
    function = getattr(operator, name)
    setattr(Hosted, f"__{name}__", lambda *args: _apply(function, *args))


def _add_shown(name: str) -> None:
    def method(self: Hosted, *args: Any) -> Any:
        special = getattr(self.show(), f"__{name}__", None)
        return NotImplemented if special is None else special(*map(shown, args))

    setattr(Hosted, f"__{name}__", method)


_BINARY = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"
_OTHERS = "lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"
_UFUNC_NAMES = (
    "add subtract multiply true_divide floor_divide remainder power matmul bitwise_and bitwise_or "
    "bitwise_xor less less_equal greater greater_equal equal not_equal"
)
_UFUNCS = {
    getattr(np, ufunc): getattr(operator, f"__{name}__")
    for ufunc, name in zip(_UFUNC_NAMES.split(), _BINARY + _OTHERS[:6], strict=True)
}
_LOGIC = operator.and_, operator.or_, operator.xor, operator.invert
_ON_NUMBERS = {
    function: _counting_truths(function)
    for function in (getattr(operator, f"__{name}__") for name in _BINARY + _OTHERS)
}
for _name in _BINARY:
    _add_binary(_name)
for _name in _OTHERS:
    _add_traced(_name)
_SHOWN = (
    "ceil complex contains divmod float floor format hash index int lshift rdivmod reduce_ex repr "
    "rlshift round rrshift rshift str trunc"
)
for _name in _SHOWN.split():
    _add_shown(_name)
