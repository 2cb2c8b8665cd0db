"""Runs a function on tracers that know their value, and writes what it does to a tape."""

import hashlib
import inspect
import math
import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from cachetools import LRUCache
from jax.extend.core import find_top_trace, set_current_trace

from numpyro_npimcmc import data
from numpyro_npimcmc.compiler.operation import Operation, Signature
from numpyro_npimcmc.compiler.program import look_up
from numpyro_npimcmc.compiler.tape import Guard, Read, Tape, scalar_or_array
from numpyro_npimcmc.compiler.translate import widen
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.leniency import leniency
from numpyro_npimcmc.limits import Meter
from numpyro_npimcmc.stack import is_library, users_line

_operations: LRUCache[Any, Operation | None] = LRUCache(maxsize=8192)
_stores: WeakKeyDictionary[Operation, Any] = WeakKeyDictionary()
_large_constants: WeakValueDictionary[Any, Any] = WeakValueDictionary()


class Traced(jax.core.Tracer):
    """An array with a known value. Showing that value to Python adds a guard to the tape."""

    __slots__ = ("slot", "smooth", "value")
    __pandas_priority__ = 5000  # makes a column leave `column * draw` to us
    _trace: "Recorder"

    def __init__(self, trace: "Recorder", aval: Any, value: Any, slot: int, smooth: bool) -> None:
        super().__init__(trace, aval)
        self.value, self.slot, self.smooth = value, slot, smooth

    @property
    def constant(self) -> bool:
        return self._trace.tape.slots[self.slot] is not None

    def reveal(self, keeps_gradient: bool = False) -> Any:
        self._trace.reveal(self, keeps_gradient)
        return np.asarray(self.value, self.dtype)

    def to_concrete_value(self) -> Any:
        return self.reveal() if self.constant or _jax_needs_value() else None

    def __bool__(self) -> bool:
        direct = self.constant or self.dtype == bool or self.slot in self._trace.coins
        return bool((self if direct else self._trace.call(_nonzero, self)).reveal())

    def __int__(self) -> int:
        return int((self._trace.call(jnp.trunc, self) if self.smooth else self).reveal())

    def __floor__(self) -> int:
        return int(self._trace.call(jnp.floor, self))

    def __ceil__(self) -> int:
        return int(self._trace.call(jnp.ceil, self))

    def __index__(self) -> int:
        if self.shape or not jnp.issubdtype(self.dtype, jnp.integer):
            raise TypeError("Only integer scalar arrays can be converted to a scalar index.")
        return int(self.reveal())

    def __float__(self) -> float:
        return float(self.reveal())

    def __complex__(self) -> complex:
        return complex(self.reveal())

    def __array__(self, dtype: Any = None, context: Any = None, copy: Any = None) -> Any:
        return np.array(self.reveal(), dtype)

    def __hash__(self) -> int:  # type: ignore[override]
        if sys._getframe(1).f_globals.get("__name__", "").startswith(("funsor", "weakref")):
            return id(self)  # funsor interns terms by the identity of their arrays
        if self.shape:
            raise TypeError("unhashable type: an array with axes")
        return hash(self.item())

    def item(self, *index: Any) -> Any:
        return self.reveal().item(*index)

    def tolist(self) -> Any:
        return self.reveal().tolist()

    def block_until_ready(self) -> "Traced":
        return self

    def __format__(self, spec: str) -> str:
        return format(self.reveal(keeps_gradient=True)[()], spec)

    def __str__(self) -> str:
        return str(self.reveal(keeps_gradient=True))

    def __repr__(self) -> str:
        if is_library(sys._getframe(1)):  # JAX builds messages that it then throws away
            return f"Traced<{self.aval}>"
        return f"Array({self}, dtype={self.dtype})"


def _nonzero(x: Any) -> Any:
    return x != 0


def _reflected(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: function(b, a)


def _add_operator(name: str, function: Callable[..., Any]) -> None:
    """Gives tracers an operator that skips JAX's dispatch, which takes most of a recording."""
    inherited = getattr(jax.core.Tracer, name)

    def method(self: Traced, *others: Any) -> Any:
        if name in ("__mul__", "__rmul__") and isinstance(others[0], list | tuple | str | bytes):
            return others[0] * operator.index(self)
        others = tuple(map(data.plain, others))
        simple = all(type(x) in (Traced, float, int, np.ndarray) for x in others)
        if simple and isinstance(trace := find_top_trace(()), Recorder):
            return trace.operate(function, self, *others)
        if self._trace.finished and self.constant:  # a library has kept it, say as a cache key
            return function(self.reveal(), *others)
        return inherited(self, *others)

    setattr(Traced, name, method)


_ARITHMETIC = ("add", "sub", "mul", "truediv", "matmul", "floordiv", "mod")
for _name in _ARITHMETIC:
    _add_operator(f"__r{_name}__", _reflected(getattr(operator, _name)))
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
for _name in (*_ARITHMETIC, *_COMPARISONS, "neg", "abs", "and", "or"):
    _add_operator(f"__{_name}__", getattr(operator, f"__{_name}__"))


def _jax_needs_value() -> bool:
    """Whether JAX asks for a value because it must have one, or only in hope of a shortcut.

    Answering the hopeful would put a guard on every exponent and every cast.
    """
    frame: Any = sys._getframe(2)
    while frame.f_code.co_name in ("to_concrete_value", "is_concrete"):
        frame = frame.f_back
    code = frame.f_code
    indexing = code.co_filename.endswith("indexing.py")
    return indexing or code.co_name in ("concrete_or_error", "fori_loop")


class Recorder(jax.core.Trace):
    """Records one run on the input ``x``.

    When a smooth value reaches Python it has *escaped*: no other input would give the same value,
    so from there on the tape holds for this input alone.
    """

    precise = True

    def __init__(self, x: Mapping[Any, float], meter: Meter) -> None:
        super().__init__()
        self.tape = Tape()
        self.values: list[Any] = []  # of all slots
        self.escape: tuple[int, str] | None = None  # the steps before the first one, and its line
        self.lost_gradients: list[int] = []
        self.coins: set[int] = set()  # slots of integers that are known from their truth value
        self.finished = False
        self._x, self.meter, self._lenient = x, meter, leniency()
        self._rounds = True  # while the arithmetic is the model's own
        self._real = jnp.result_type(float)

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            with set_current_trace(self), np.errstate(all="ignore"):
                yield
        finally:
            self.finished, self._x = True, {}

    def read(self, keys: Sequence[Any], shape: tuple[int, ...]) -> Traced:
        value, slot = look_up(self._x, keys, shape), self.tape.new_slot()
        self.tape.steps.append(Read(keys, shape, slot))
        self.values.append(value)
        return Traced(self, jax.core.ShapedArray(shape, self._real), value, slot, True)

    def call(self, function: Callable[..., Any], *args: Any, opaque: bool = False) -> Any:
        """Like :meth:`operate`, but in 64 bits throughout."""
        before, self._rounds = self._rounds, False
        try:
            with self._lenient():
                return function(*args) if opaque else self.operate(function, *args)
        finally:
            self._rounds = before

    def operate(self, function: Callable[..., Any], *args: Any) -> Any:
        """``function(*args)`` as one step. The function must be pure, and is traced only once."""
        structure: Any
        leaves, structure = jax.tree.flatten(args)

        def on_leaves(*xs: Any) -> Any:
            return function(*structure.unflatten(xs))

        def build(signature: Signature) -> Operation | None:
            if _from_libraries(structure):
                with suppress(Exception):  # called directly, it will work or give the better error
                    return Operation(on_leaves, signature, self._rounds)
            return None

        try:
            inputs = list(map(self.lift, leaves))
            operation = _operation((function, structure, self._rounds), inputs, build)
        except ModelError:
            raise
        except (TypeError, ValueError):  # leaves that are not arrays, or nodes that cannot compare
            operation = None
        if operation is None:
            return function(*args)
        return operation.structure.unflatten(self._apply(operation, inputs))

    def peek(self, x: Any) -> Any:
        """The value of an array, without a guard."""
        return x.value if isinstance(x, Traced) else x

    def lift(self, x: Any) -> Traced:
        if isinstance(x, Traced):
            if x._trace is self:
                return x
            if not x.constant:
                raise ValueError("the model uses a value that it kept from an earlier run")
            return self._constant(x.aval, x.value)
        if isinstance(x, jax.core.Tracer):
            raise TypeError("a tracer of another transformation")
        aval = jax.typeof(x := data.plain(x))
        if aval.shape:
            self.meter.allocate(aval.shape, aval.size)
        return self._constant(aval, scalar_or_array(_shared(widen(x, aval.dtype))))

    def reveal(self, x: Traced, keeps_gradient: bool) -> None:
        if self.finished:  # the user has kept the tracer, and looks at it now
            return
        self.meter.decide(x.value if isinstance(x.value, int | float) else 0)
        if x.constant:
            return
        if not x.smooth:
            self.tape.steps.append(Guard(x.slot, x.value))
            x.slot = self._constant(x.aval, x.value).slot
            return
        self.escape = self.escape or (len(self.tape.steps), users_line())
        if not keeps_gradient:
            self.lost_gradients.append(x.slot)

    def _constant(self, aval: Any, value: Any) -> Traced:
        self.values.append(value)
        return Traced(self, aval, value, self.tape.new_slot(value), False)

    def _apply(self, operation: Operation, inputs: Sequence[Traced]) -> list[Traced]:
        values = operation.run(*[x.value for x in inputs])
        results = zip(operation.results, values, strict=True)
        if all(x.constant for x in inputs):
            return [self._constant(aval, value) for (aval, _), value in results]
        slots = self.tape.call(operation, [x.slot for x in inputs])
        self.values += values
        if operation.outputs and operation.outputs[0].made_by("bool_to_int"):
            self.coins.add(slots[0])
        return [
            Traced(self, aval, value, slot, smooth)
            for ((aval, smooth), value), slot in zip(results, slots, strict=True)
        ]

    # JAX's interface

    def process_primitive(self, primitive: Any, args: Any, params: Any, /) -> Any:
        def build(signature: Signature) -> Operation:
            return Operation(lambda *xs: primitive.bind(*xs, **params), signature, self._rounds)

        params = {name: _untraced(value) for name, value in params.items()}
        if isinstance(shape := params.get("shape"), tuple):
            self.meter.allocate(shape, math.prod(shape))
        inputs = list(map(self.lift, args))
        operation = _operation((primitive, self._rounds, *params.items()), inputs, build)
        assert operation is not None
        results: list[Any] = self._apply(operation, inputs)
        if not any(isinstance(x, Traced) for x in args):
            # Plain arrays may outlive the run, and NumPyro validates them.
            results = list(map(_to_array, results))
        return results if primitive.multiple_results else results[0]

    def stage_value(self, value: Any) -> Any:
        return value if isinstance(value, jax.Array) else _to_array(self.lift(value))

    def process_call(self, primitive: Any, function: Any, args: Any, params: Any, /) -> Any:
        with set_current_trace(self):
            return function.call_wrapped(*args)

    def process_custom_jvp_call(
        self, primitive: Any, function: Any, jvp: Any, args: Any, /, **params: Any
    ) -> Any:
        raw = inspect.unwrap(function.f)
        if getattr(raw, "__closure__", True) or not raw.__module__.startswith(("jax.", "numpyro.")):
            return self._through_jit(primitive, args, subfuns=(function, jvp), **params)

        # Functions such as `relu` are traced once. JAX reads the structure of their results from
        # stores that tracing fills, so on later calls we fill them.
        def build(signature: Signature) -> Operation:
            def bind(*xs: Any) -> Any:
                return primitive.bind(*xs, subfuns=(function, jvp), **params)

            operation = Operation(bind, signature)
            _stores[operation] = function.stores
            return operation

        inputs = list(map(self.lift, args))
        operation = _operation((primitive, function, *params.items()), inputs, build)
        assert operation is not None
        if _stores[operation] is not function.stores:
            function.populate_stores(_stores[operation])
        return self._apply(operation, inputs)

    def process_custom_vjp_call(
        self,
        primitive: Any,
        function: Any,
        forward: Any,
        backward: Any,
        args: Any,
        /,
        **params: Any,
    ) -> Any:
        return self._through_jit(primitive, args, subfuns=(function, forward, backward), **params)

    def _through_jit(self, primitive: Any, args: Any, **params: Any) -> Any:
        """Lets JAX turn Python callables into a jaxpr, which comes back as a primitive."""
        with set_current_trace(self), jax.disable_jit(False), _no_folding():
            return jax.jit(lambda *xs: primitive.bind(*xs, **params))(*args)


def _untraced(parameter: Any) -> Any:
    """JAX passes some counts on as they are, where it expects Python's integers."""
    if type(parameter) is tuple:
        return tuple(map(_untraced, parameter))
    return operator.index(parameter) if isinstance(parameter, Traced) else parameter


def _operation(
    name: Any, inputs: Sequence[Traced], build: Callable[[Signature], Operation | None]
) -> Operation | None:
    signature = tuple([(x.aval, x.smooth) for x in inputs])
    key = name, signature, jax.config.jax_enable_x64  # type: ignore[attr-defined]
    try:
        return _operations[key]
    except KeyError:
        with _no_folding():
            operation = _operations[key] = build(signature)
        return operation
    except TypeError:  # unhashable parameters
        return build(signature)


def _no_folding() -> Any:
    """Undoes `jax.ensure_compile_time_eval`, under which tracing would compile and run pieces."""
    return jax._src.config.eager_constant_folding(False)  # type: ignore[attr-defined]


def _from_libraries(structure: Any) -> bool:
    """Whether a pytree holds no user code, which might read variables that change between runs."""
    if structure.node_data() is None:
        return True
    kind, static = structure.node_data()
    known = kind.__module__.partition(".")[0] in ("builtins", "numpyro", "numpyro_npimcmc")
    foreign = (
        isinstance(x, jax.core.Tracer) or (callable(x) and not x.__module__.startswith("numpyro"))
        for x in jax.tree.leaves(static)
    )
    return known and not any(foreign) and all(map(_from_libraries, structure.children()))


def _to_array(x: Traced) -> Any:
    if isinstance(x.value, jax.Array):
        return x.value
    with jax.core.eval_context():
        weak = x.weak_type and x.shape == ()
        return jax.device_put(x.value if weak else np.asarray(x.value, x.dtype))


def _shared(value: Any) -> Any:
    """One copy of the data serves all tapes."""
    if not isinstance(value, np.ndarray) or value.size <= 64:
        return value
    key = value.shape, value.dtype, hashlib.sha1(value.tobytes(), usedforsecurity=False).digest()
    return _large_constants.setdefault(key, value)
