"""Runs a function on tracers that know their value, and writes what it does to a tape."""

import functools
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import set_current_trace

from numpyro_npimcmc._support import data, internals
from numpyro_npimcmc._support.leniency import leniency
from numpyro_npimcmc._support.limits import Meter
from numpyro_npimcmc._support.stack import users_line
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.ir.graph import Atoms
from numpyro_npimcmc.ir.ops import PLAIN
from numpyro_npimcmc.tracing import lookup, pytrees
from numpyro_npimcmc.tracing.library_calls import taking_library_calls
from numpyro_npimcmc.tracing.lookup import uses_x64
from numpyro_npimcmc.tracing.operation import Operation, Signature, shaped
from numpyro_npimcmc.tracing.tape import Guard, Read, Tape, look_up, scalar_or_array
from numpyro_npimcmc.tracing.traced import Traced, stands_for_array
from numpyro_npimcmc.tracing.translate import widen

_large_constants: WeakValueDictionary[Any, Any] = WeakValueDictionary()


_CASTS = {
    kind: operator.methodcaller("astype", t)
    for kind, t in zip("bif", (bool, int, float), strict=True)
}


def _rounded(x: Any) -> Any:
    return jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=23)


def _rounded_at_decimals(x: Any) -> Any:
    """A smooth value keeps its 64 bits, unless it lies on a short decimal, where ties occur."""
    millionths = jax.lax.stop_gradient(x) * 1e6
    is_decimal = jnp.abs(millionths - jnp.round(millionths)) <= 1e-15 * jnp.abs(millionths)
    return jnp.where(is_decimal, _rounded(x), x)


class Recorder(jax.core.Trace):
    """Records one run on the input ``x``.

    When a smooth value reaches Python it has *escaped*: no other input would give the same value,
    so from there on the tape holds for this input alone.
    """

    precise = True

    def __init__(
        self,
        x: Mapping[Any, float],
        meter: Meter,
        lines: Counter[str] | None = None,
        folds: bool = False,
    ) -> None:
        """:param lines: counts the guards of each line of the model.
        :param folds: whether to read coordinates as constants, which leaves the tape empty.
        """
        super().__init__()
        self.before_guard: Callable[[], None] | None = None
        # Each site that a guard follows, with the number of guards before it.
        self.deciding_sites: list[tuple[str, int]] = []
        self._lines, self._guards, self._last_site = lines, 0, None
        self.tape = Tape()
        self._slots = self.tape.slots
        self.values: list[Any] = []  # of all slots
        # For the first escape, the number of steps before it and the model's line.
        self.escape: tuple[int, str] | None = None
        self.lost_gradients: list[int] = []  # the slots of the values that have escaped
        self.coins: set[int] = set()  # the slots of integers that can only be 0 or 1
        self._atoms: dict[int, Atoms] = {}  # of smooth values by slot, where they are known
        self.finished = False
        self.folds = folds
        self._x, self.meter, self._lenient = x, meter, leniency()
        self._rounds = True  # whether the arithmetic is the model's, and is rounded as JAX would
        self._real = jnp.result_type(float)

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            with set_current_trace(self), np.errstate(all="ignore"), taking_library_calls():
                yield
        finally:
            self.finished, self._x = True, {}

    def read(self, keys: Sequence[Any], shape: tuple[int, ...]) -> Traced:
        value = look_up(self._x, keys, shape)
        self._atoms[len(self.values)] = Atoms.NONE
        if self.folds:
            return self.constant(shaped(shape, self._real), value, True)
        slot = self.tape.new_slot()
        self.tape.steps.append(Read(keys, shape, slot))
        self._last_site = keys[0].site if keys else self._last_site
        self.values.append(value)
        return Traced(self, shaped(shape, self._real), value, slot, True)

    def call(self, function: Callable[..., Any], *args: Any, opaque: bool = False) -> Any:
        """Like :meth:`operate`, but in 64 bits throughout."""
        before, self._rounds = self._rounds, False
        try:
            if self._lenient is nullcontext and not opaque:
                return self.operate(function, *args)
            with self._lenient():
                return function(*args) if opaque else self.operate(function, *args)
        finally:
            self._rounds = before

    def operate(self, function: Callable[..., Any], *args: Any) -> Any:
        """``function(*args)`` as one step. The function must be pure, and is traced only once."""
        results = self._try_to_operate(function, args, [])
        return function(*args) if results is NotImplemented else results

    def operate_for_library(self, function: Callable[..., Any], args: Any) -> Any:
        """Likewise for a call that JAX was about to trace. `NotImplemented` leaves it to JAX."""
        leaves: list[Any] = []
        results = self._try_to_operate(function, args, leaves)
        if results is NotImplemented or Traced in map(type, leaves):
            return results
        return jax.tree.map(_to_array, results)

    def _try_to_operate(self, function: Callable[..., Any], args: Any, leaves: list[Any]) -> Any:
        try:
            tree = pytrees.flatten(args, leaves)
            inputs = [x if type(x) is Traced and x._trace is self else self.lift(x) for x in leaves]
            found = lookup.for_call(function, args, tree, _signature(inputs), self._rounds)
        except ModelError:
            raise
        except (TypeError, ValueError):  # leaves that are not arrays, or nodes that cannot compare
            found = None
        if found is None:
            return NotImplemented
        return found.structure.unflatten(self._apply(found.operation, inputs))

    def peek(self, x: Any) -> Any:
        """The value of an array, without a guard."""
        return x.value if isinstance(x, Traced) else x

    def lift(self, x: Any) -> Traced:
        """Any array or number as a tracer of this run. What is not one yet becomes a constant."""
        if type(x) in (float, int) and (x or str(x) != "-0.0"):  # the cache takes -0.0 for 0.0
            return self.constant(*_scalar(x, uses_x64()))
        if isinstance(x, Traced):
            if x._trace is self:
                return x
            if not x.constant:
                raise ValueError("the model uses a value that it kept from an earlier run")
            return self.constant(x.aval, x.value)
        if isinstance(x, jax.core.Tracer):
            raise TypeError("a tracer of another transformation")
        if stands_for_array(x):
            return self.lift(x.__jax_array__())
        aval = jax.typeof(x := data.plain(x))
        if aval.shape:
            self.meter.allocate(aval.shape, aval.size)
        return self.constant(aval, scalar_or_array(shared(widen(x, aval.dtype))))

    def reveal(self, x: Traced, keeps_gradient: bool) -> None:
        """Python is about to see a value. A discrete one gets a guard, and a smooth one escapes."""
        if self.finished:  # the user has kept the tracer, and looks at it now
            return
        self.meter.decide(x.value if isinstance(x.value, int | float) else 0)
        if x.constant:
            return
        if not x.smooth:
            self._guard(x)
            return
        self.escape = self.escape or (len(self.tape.steps), users_line())
        if not keeps_gradient:
            self.lost_gradients.append(x.slot)

    def _guard(self, x: Traced) -> None:
        if self.before_guard is not None:
            self.before_guard()
        if self._last_site is not None:
            self.deciding_sites.append((self._last_site, self._guards))
        if self._lines is not None:
            self._lines[users_line()] += 1
        self._guards, self._last_site = self._guards + 1, None
        self.tape.steps.append(Guard(x.slot, x.value))
        x.slot = self.constant(x.aval, x.value).slot

    def vary(self, x: Traced, smooth: bool = False) -> Traced:
        """The same value in a slot of its own, which is no constant.

        Paths join after this, and on another path any value may have atoms.
        """
        self._atoms.clear()
        (slot,) = self.tape.call(lookup.identity(x.aval, smooth), [x.slot])
        self.values.append(x.value)
        return Traced(self, x.aval, x.value, slot, smooth)

    def alias(self, x: Traced, aval: Any = None) -> Traced:
        """Slots hold 64 bits, so a value may be declared as any type of its kind."""
        return Traced(self, aval or x.aval, x.value, x.slot, x.smooth)

    def cast(self, x: Traced, aval: Any) -> Traced:
        return self.alias(self.operate(_CASTS[aval.dtype.kind], x), aval)

    def narrowed(self, x: Traced, weak: bool) -> Traced:
        """A value that is declared in 64 bits, as JAX would take it in."""
        aval = jax.core.ShapedArray(x.shape, jax.dtypes.canonicalize_dtype(x.dtype), weak_type=weak)
        x = self.alias(x, aval)
        if aval.dtype == np.float32:
            x = self.alias(self.call(_rounded_at_decimals if x.smooth else _rounded, x), aval)
            self._atoms.pop(x.slot, None)
        return x

    def constant(self, aval: Any, value: Any, smooth: bool = False) -> Traced:
        """:param smooth: makes a folded value take the operations, and the digits, of a draw."""
        self.values.append(value)
        self._slots.append(value)
        return Traced(self, aval, value, len(self.values) - 1, smooth)

    def _apply(self, operation: Operation, inputs: Sequence[Traced]) -> list[Traced]:
        slots, first = [x.slot for x in inputs], len(self.values)
        operation = self._follow_atoms(operation, inputs)
        values = operation.run(*[x.value for x in inputs])
        for slot in slots:
            if self._slots[slot] is None:
                break
        else:
            return [
                self.constant(aval, y, smooth)
                for (aval, smooth), y in zip(operation.results, values, strict=True)
            ]
        self.tape.call(operation, slots)
        self.values += values
        if operation.gives_coin:
            self.coins.add(first)
        return [
            Traced(self, aval, values[i], first + i, smooth)
            for i, (aval, smooth) in enumerate(operation.results)
        ]

    def _follow_atoms(self, operation: Operation, inputs: Sequence[Traced]) -> Operation:
        """Notes the atoms of the next results. Returns the operation that keeps their ties."""
        first = len(self.values)
        if self._rounds and any(x.smooth for x in inputs):
            operation, atoms = operation.with_atoms(tuple(map(self._atoms_of, inputs)))
            self._atoms.update(enumerate(atoms, first))
        elif any(x.smooth and self._atoms_of(x) is Atoms.NONE for x in inputs):
            # A continuous site has no atoms, though its transport may clip against overflow.
            smooth = [i for i, (_, is_smooth) in enumerate(operation.results, first) if is_smooth]
            self._atoms.update(dict.fromkeys(smooth, Atoms.NONE))
        return operation

    def _atoms_of(self, x: Traced) -> Atoms:
        if x.smooth:
            return self._atoms.get(x.slot, Atoms.ANYWHERE)
        constant = self._slots[x.slot]
        if isinstance(constant, np.ndarray) and constant.dtype in PLAIN:
            constant = bool(constant.all())
        return Atoms.NONE if isinstance(constant, int | float) and constant else Atoms.ANYWHERE

    # JAX's interface

    def process_primitive(self, primitive: Any, args: Any, params: Any, /) -> Any:
        params = {name: _untraced(value) for name, value in params.items()}
        if isinstance(shape := params.get(internals.SHAPE), tuple):
            self.meter.allocate(shape, math.prod(shape))
        inputs = list(map(self.lift, args))
        operation = lookup.for_primitive(primitive, params, _signature(inputs), self._rounds)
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
        return self._through_jit(primitive, args, subfuns=(function, jvp), **params)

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
        with set_current_trace(self), jax.disable_jit(False), lookup.no_folding():
            return jax.jit(lambda *xs: primitive.bind(*xs, **params))(*args)


@functools.lru_cache(maxsize=4096, typed=True)
def _scalar(x: float, x64: bool) -> tuple[Any, Any]:
    aval = jax.typeof(x)
    return aval, scalar_or_array(widen(x, aval.dtype))


def _untraced(parameter: Any) -> Any:
    """JAX passes some counts on as they are, where it expects Python's integers."""
    if type(parameter) is tuple:
        return tuple(map(_untraced, parameter))
    return operator.index(parameter) if isinstance(parameter, Traced) else parameter


def _signature(inputs: Sequence[Traced]) -> Signature:
    return tuple([(x.aval, x.smooth) for x in inputs])


def _to_array(x: Traced) -> Any:
    if isinstance(x.value, jax.Array):
        return x.value
    if type(x.value) in (bool, int, float):  # `jnp.array` of a list makes one for each item
        return _small_array(repr(x.value), x.value, x.aval, uses_x64())
    if x.size == 1 and x.dtype.kind in "biuf":
        return _small_array(x.value.tobytes(), x.value.item(), x.aval, uses_x64())
    if not x.size:  # `numpyro.factor` makes one
        return _small_array(None, (), x.aval, uses_x64())
    return _on_device(x.value, x.aval)


@functools.lru_cache(maxsize=4096)
def _small_array(exactly: Any, value: Any, aval: Any, x64: bool) -> Any:
    return _on_device(np.reshape(value, aval.shape) if aval.shape else value, aval)


def _on_device(value: Any, aval: Any) -> Any:
    with jax.core.eval_context():
        weak = aval.weak_type and aval.shape == ()
        return jax.device_put(value if weak else np.asarray(value, aval.dtype))


def shared(value: Any) -> Any:
    """One copy of the data serves all tapes."""
    if not isinstance(value, np.ndarray) or value.size <= 64:
        return value
    key = value.shape, value.dtype, data.digest(value)
    return _large_constants.setdefault(key, value)
