"""Finds the operation for a call, with as little tracing as can be.

A call that has been seen at the same shapes costs one look-up. At new shapes it gets the function
that was made for all sizes, if there can be one. Otherwise JAX traces it for those shapes alone.
Which of the two it gets never depends on earlier calls, so neither do a chain's draws.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax

from numpyro_npimcmc._support import internals
from numpyro_npimcmc.tracing import pytrees, symbolic
from numpyro_npimcmc.tracing.function import Translated
from numpyro_npimcmc.tracing.operation import Operation, Signature, at, shaped
from numpyro_npimcmc.tracing.symbolic import Conditions, Symbols

MAX_KEPT = 8192  # entries of each table


class Found(NamedTuple):
    operation: Operation
    structure: Any  # of the results, as a pytree


class _Generic(NamedTuple):
    function: Translated
    structure: Any
    conditions: Conditions
    retrace: Callable[[Sequence[int]], Translated]


_by_shapes: dict[Hashable, Found | None] = {}  # the oldest first
_by_pattern: dict[Hashable, _Generic | None] = {}


def for_call(
    function: Callable[..., Any], args: Any, tree: Hashable, signature: Signature, rounds: bool
) -> Found | None:
    """None if the function cannot be traced, and so must be called as it is.

    :param tree: what ``pytrees.flatten`` gave for the arguments.
    """

    def build() -> Found | None:
        structure: Any = jax.tree.structure(args)
        if not pytrees.is_from_libraries(structure):
            return None
        symbols = Symbols()
        name = function, pytrees.flatten(args, [], symbols.pattern)

        def call(sizes: Sequence[Any], *leaves: Any) -> Any:
            rebuilt = structure.unflatten(leaves)
            return function(*pytrees.resized(rebuilt, lambda x: symbols.replace(x, sizes)))

        with suppress(Exception):  # called directly, it will work or give the better error
            return _find(name, call, signature, rounds, symbols)
        return None

    return _remembered(_by_shapes, (function, tree, signature, rounds, uses_x64()), build)


def for_primitive(
    primitive: Any, params: Mapping[str, Any], signature: Signature, rounds: bool
) -> Operation:
    def build() -> Found:
        def with_sizes(change: Callable[[Any], Any]) -> dict[str, Any]:
            return {k: change(x) if k in internals.SIZE_PARAMS else x for k, x in params.items()}

        def call(sizes: Sequence[Any], *args: Any) -> Any:
            return primitive.bind(*args, **with_sizes(lambda x: symbols.replace(x, sizes)))

        def write(sizes: Sequence[Any]) -> tuple[Any, None]:
            """JAX would want to know that a slice fits. It has just checked that on the numbers."""
            avals = (_resized(each, symbols, sizes) for each in (operands, results))
            return _jaxpr(primitive, with_sizes(lambda x: symbols.replace(x, sizes)), *avals), None

        symbols, operands = Symbols(), [aval for aval, _ in signature]
        if primitive.name in (*internals.CALLS, *internals.CONTROL_FLOW):
            return _trace_alone(functools.partial(call, ()), signature, rounds)
        results, _ = primitive.abstract_eval(*operands, **params)
        results = results if primitive.multiple_results else [results]
        shapes = symbols.pattern(tuple(aval.shape for aval in results))
        name = primitive, shapes, *with_sizes(symbols.pattern).items()
        return _find(name, call, signature, rounds, symbols, write)

    key = primitive, *params.items(), signature, rounds, uses_x64()
    return _remembered(_by_shapes, key, build).operation


def alone(function: Callable[..., Any], signature: Signature, rounds: bool = False) -> Operation:
    """A new operation for these shapes. The function may be anyone's, since nothing keeps it."""
    return _trace_alone(function, signature, rounds).operation


def identity(aval: Any, smooth: bool) -> Operation:
    return _in_64_bits(_same, (aval, smooth))


def addition(aval: Any) -> Operation:
    return _in_64_bits(operator.add, (aval, True), (aval, True))


def _in_64_bits(function: Callable[..., Any], *signature: tuple[Any, bool]) -> Operation:
    def build() -> Found:
        with jax.enable_x64(True):
            return _find(function, lambda _, *xs: function(*xs), signature, False, Symbols())

    return _remembered(_by_shapes, (function, signature), build).operation


def _same(x: Any) -> Any:
    return x


def _find(
    name: Hashable,
    call: Callable[..., Any],
    signature: Signature,
    rounds: bool,
    symbols: Symbols,
    write: Callable[[Sequence[Any]], tuple[Any, Any]] | None = None,
) -> Found:
    """:param name: stands for ``call``, whatever the sizes.
    :param call: takes values for the symbols, and then the arguments.
    :param write: makes the jaxpr for all sizes, if tracing is not to.
    """
    avals, smooth = [aval for aval, _ in signature], tuple(each for _, each in signature)
    types = tuple((symbols.pattern(x.shape), x.dtype, x.weak_type) for x in avals)
    count, x64 = len(symbols.numbers), uses_x64()

    def trace(sizes: Sequence[Any]) -> tuple[Any, Any]:
        return _make_jaxpr(functools.partial(call, sizes), _resized(avals, symbols, sizes))

    def retrace(sizes: Sequence[int]) -> Translated:
        with jax.enable_x64(x64), no_folding():
            return Translated(trace(sizes)[0], smooth, rounds, 0)

    def for_all_sizes() -> _Generic | None:
        with suppress(Exception):  # tracing it for its own sizes will tell if it has a fault
            conditions, sizes = Conditions(), symbolic.dimensions()[:count]
            jaxpr, structure = write(sizes) if write else conditions.trace(lambda: trace(sizes))
            return _Generic(
                Translated(jaxpr, smooth, rounds, count), structure, conditions, retrace
            )
        return None

    if 0 < count <= symbolic.MAX_SYMBOLS and all(x.size for x in avals):
        generic = _remembered(_by_pattern, (name, types, smooth, rounds, x64), for_all_sizes)
        if generic and generic.conditions.hold_for(symbols.values):
            return Found(at(generic.function, symbols.values, generic.retrace), generic.structure)
    return _trace_alone(functools.partial(call, symbols.values), signature, rounds)


def _trace_alone(function: Callable[..., Any], signature: Signature, rounds: bool) -> Found:
    jaxpr, structure = _make_jaxpr(function, [aval for aval, _ in signature])
    return Found(at(Translated(jaxpr, [smooth for _, smooth in signature], rounds, 0)), structure)


def _make_jaxpr(function: Callable[..., Any], avals: Sequence[Any]) -> tuple[Any, Any]:
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
    with jax.core.eval_context():
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*types)
    if any(isinstance(const, jax.core.Tracer) for const in jaxpr.consts):
        raise TypeError("an operation must receive all its tracers as arguments")
    return jaxpr, jax.tree.structure(results)


def _resized(avals: Sequence[Any], symbols: Symbols, sizes: Sequence[Any]) -> list[Any]:
    return [shaped(symbols.replace(x.shape, sizes), x.dtype, weak_type=x.weak_type) for x in avals]


class _Variable(NamedTuple):
    name: Hashable
    aval: Any


def _jaxpr(primitive: Any, params: Any, in_avals: list[Any], out_avals: list[Any]) -> Any:
    """As much of a jaxpr with one equation as ``translate`` reads."""
    invars = [_Variable(("in", i), aval) for i, aval in enumerate(in_avals)]
    outvars = [_Variable(("out", i), aval) for i, aval in enumerate(out_avals)]
    ends = {"invars": invars, "outvars": outvars}
    eqn = SimpleNamespace(primitive=primitive, params=params, **ends)
    return SimpleNamespace(eqns=[eqn], constvars=(), in_avals=in_avals, out_avals=out_avals, **ends)


def _remembered(table: dict[Hashable, Any], key: Hashable, build: Callable[[], Any]) -> Any:
    try:
        return table[key]
    except KeyError:
        keeps = True
    except TypeError:  # it has a part that cannot be hashed
        keeps = False
    with no_folding():
        result = build()
    if keeps:
        table[key] = result
        if len(table) > MAX_KEPT:
            del table[next(iter(table))]
    return result


def uses_x64() -> bool:
    return jax.config.jax_enable_x64  # type: ignore[attr-defined, no-any-return]


def no_folding() -> Any:
    """Undoes `jax.ensure_compile_time_eval`, under which tracing would compile and run pieces."""
    return jax._src.config.eager_constant_folding(False)  # type: ignore[attr-defined]
