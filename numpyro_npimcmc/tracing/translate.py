"""Turns a jaxpr into graph nodes. A primitive without a rule is left to JAX."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from numpyro_npimcmc._support import internals, special
from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import RESULTS, Graph, Node
from numpyro_npimcmc.ir.marks import MarkedGraph
from numpyro_npimcmc.ir.ops import FLOAT, INT, PLAIN, Kind, Op, widened
from numpyro_npimcmc.ir.ties import as_declared, rounded
from numpyro_npimcmc.tracing import derivatives
from numpyro_npimcmc.tracing.rehoming import rehomed
from numpyro_npimcmc.tracing.rules import OTHER_TYPES, RULES, result_shape, rule

# The results of the inexact primitives and of the sums may need rounding. See `ir.ties`.
_EXACT = {"abs", "ceil", "floor", "max", "min", "neg", "rem", "sign"}
_SUMS = {"cumprod", "cumsum", "dot_general", "reduce_prod", "reduce_sum", "scatter-add"}
_INEXACT = {*ops.ELEMENTWISE, "add_any", "convert_element_type", "one_minus_square"} - _EXACT
_OUR_SEARCHES = {
    f"count_below at {special.__file__}": "left",
    f"count_up_to at {special.__file__}": "right",
}


def translate(graph: Graph, jaxpr: Any, inputs: Sequence[Node]) -> list[Node]:
    """Adds an open or closed jaxpr to the graph, and returns its outputs.

    A :class:`MarkedGraph` also learns which equations have a derivative of their own.
    """
    consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    env = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, consts, strict=True):
        env[var] = graph.constant(widen(value, var.aval.dtype))

    def read(atom: Any) -> Node:
        if isinstance(atom, Literal):
            return graph.constant(widen(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return env[atom]

    for eqn in jaxpr.eqns:
        name, args = eqn.primitive.name, [read(atom) for atom in eqn.invars]
        plain = all(widened(v.aval.dtype) in PLAIN for v in (*eqn.invars, *eqn.outvars))
        table = RULES if plain or name in internals.CALLS else OTHER_TYPES
        results = table[name](graph, eqn, *args) if name in table else None
        if results is None:
            results = opaque_call(graph, eqn, args)
        elif plain and (name in _INEXACT or name in _SUMS) and isinstance(results, Node):
            again = functools.partial(RULES[name], graph, eqn) if name in _SUMS else None
            results = rounded(graph, eqn, results, args, again)
        results = [results] if isinstance(results, Node) else results
        if isinstance(graph, MarkedGraph):
            results = derivatives.marked(graph, eqn, args, results, translate)
        env.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def widen(value: Any, dtype: Any) -> Any:
    """A value of the declared ``dtype``, as a graph holds it."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return rehomed(value)
    return np.asarray(value, dtype).astype(widened(dtype))


def opaque_call(graph: Graph, eqn: Any, args: Sequence[Node]) -> list[Node]:
    results = [(var.aval.shape, widened(var.aval.dtype)) for var in eqn.outvars]
    op = Op(f"jax.{eqn.primitive.name}", Kind.OPAQUE, left_to_jax(eqn), body=results)
    return picks(graph, graph.apply(op, args, (), RESULTS), results)


def picks(graph: Graph, call: Node, results: Sequence[tuple[Any, Any]]) -> list[Node]:
    """A node for each result of a call that has several, given their shapes and types."""
    return [graph.apply(ops.pick(i), [call], *result) for i, result in enumerate(results)]


def left_to_jax(eqn: Any) -> Callable[..., Any]:
    """An equation as a function of NumPy arrays, in the precision that the model declared."""
    params = eqn.primitive.get_bind_params(eqn.params)
    x64 = jax.dtypes.canonicalize_dtype(float) == FLOAT  # later calls must use the same setting
    declared = [atom.aval.dtype for atom in eqn.invars]

    def bind(*xs: Any) -> list[Any]:
        narrow = [x if x.dtype == t else x.astype(t) for x, t in zip(xs, declared, strict=True)]
        results = eqn.primitive.bind(*narrow, **params)
        return results if eqn.primitive.multiple_results else [results]

    compiled: Callable[..., Any] = jax.jit(bind)
    if eqn.primitive.name == internals.PURE_CALLBACK:  # JAX would take 100 µs to call it
        compiled = functools.partial(_call_back, eqn, compiled)

    def on_host(*xs: Any) -> list[Any]:
        with jax.core.eval_context(), jax.enable_x64(x64):
            return [widen(y, y.dtype) for y in compiled(*xs)]

    return on_host


def _call_back(eqn: Any, through_jax: Callable[..., Any], *xs: Any) -> list[Any]:
    """Calls the function of a `pure_callback` directly, on NumPy arrays."""
    with suppress(Exception):  # on failure JAX tries too, and reports any real error
        args = (np.asarray(x, atom.aval.dtype) for x, atom in zip(xs, eqn.invars, strict=True))
        results = [np.asarray(y) for y in eqn.params["callback"](*args)]
        if [y.shape for y in results] == [var.aval.shape for var in eqn.outvars]:
            return [y.astype(var.aval.dtype) for y, var in zip(results, eqn.outvars, strict=True)]
    return through_jax(*xs)


# Calls


@rule(*internals.CALLS)
def _call(graph: Graph, eqn: Any, *args: Node) -> Node | Sequence[Node] | None:
    jaxpr = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    if any(jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.prng_key) for atom in eqn.invars):
        return None  # a random generator is best compiled in one piece
    return _known_function(graph, eqn, jaxpr, args) or translate(graph, jaxpr, args)


def _known_function(graph: Graph, eqn: Any, jaxpr: Any, args: Sequence[Node]) -> Node | None:
    """One instruction for a library function that JAX spells with dozens."""
    source = internals.origin(jaxpr)
    if len(eqn.outvars) != 1 or not args or any(x.dtype not in (FLOAT, INT) for x in args):
        return None
    if source.startswith(f"_log_ndtr at {special.__file__}") and args[0].shape == result_shape(eqn):
        return graph.each(ops.LOG_NDTR, *args)
    if source.startswith(f"is_held at {special.__file__}"):
        return graph.each(ops.IS_HELD, *args, dtype=ops.BOOL)
    if source.startswith(internals.EXP_NEG_SQ):  # part of the slope of `erfc`
        return graph.each("exp", graph.each("neg", graph.each("square", *args)))
    side = _OUR_SEARCHES.get(source.rpartition(":")[0])
    if source.startswith(internals.SEARCHSORTED) and len(args) == 2:
        side = internals.side_of_search(jaxpr)
    if side and len(args[0].shape) == 1 and args[1].shape == result_shape(eqn):
        table, x = as_declared(graph, eqn, args)
        if table.dtype == x.dtype:
            keys = graph.reshape(x, (x.size,)) if x.shape else x
            found = graph.apply(ops.searchsorted(side), [table, keys], keys.shape, INT)
            return graph.reshape(found, x.shape)
    return None
