"""Turns a jaxpr into graph nodes. A primitive without a rule is left to JAX."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from numpyro_npimcmc import special
from numpyro_npimcmc.compiler import ops
from numpyro_npimcmc.compiler.graph import RESULTS, Graph, Node
from numpyro_npimcmc.compiler.indexing import cut
from numpyro_npimcmc.compiler.ops import FLOAT, INT, PLAIN, Kind, Op, widened
from numpyro_npimcmc.compiler.rehoming import rehomed
from numpyro_npimcmc.compiler.rules import (
    RULES,
    as_declared,
    in_single,
    result_shape,
    rule,
    select,
    stacked,
)

MAX_UNROLLED_EQUATIONS = 200
_JAX = os.path.dirname(jax.__file__)

CALLS = ("jit", "pjit", "closed_call", "core_call", "remat2", "custom_jvp_call", "custom_vjp_call")
_INEXACT = {*ops.ELEMENTWISE} - {"abs", "ceil", "floor", "max", "min", "neg", "rem", "sign"} | {
    *("convert_element_type", "cumprod", "cumsum", "dot_general", "integer_pow"),
    *("reduce_prod", "reduce_sum", "scatter-add"),
}


def translate(graph: Graph, jaxpr: Any, inputs: Sequence[Node]) -> list[Node]:
    """Adds an open or closed jaxpr to the graph, and returns its outputs."""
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
        results = (
            RULES[name](graph, eqn, *args) if name in RULES and (plain or name in CALLS) else None
        )
        if results is None:
            results = _opaque(graph, eqn, args)
        elif graph.rounds and name in _INEXACT and isinstance(results, Node):
            results = in_single(graph, results, eqn.outvars[0])
        env.update(
            zip(eqn.outvars, [results] if isinstance(results, Node) else results, strict=True)
        )
    return [read(atom) for atom in jaxpr.outvars]


def widen(value: Any, dtype: Any) -> Any:
    """A value of the declared ``dtype``, as a graph holds it."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return rehomed(value)
    return np.asarray(value, dtype).astype(widened(dtype))


def _opaque(graph: Graph, eqn: Any, args: Sequence[Node]) -> list[Node]:
    """Runs an equation through JAX, in the precision that the model declared."""
    params = eqn.primitive.get_bind_params(eqn.params)
    declared = [atom.aval.dtype for atom in eqn.invars]
    outputs = [var.aval for var in eqn.outvars]

    def bind(*xs: Any) -> list[Any]:
        narrow = [x if x.dtype == t else x.astype(t) for x, t in zip(xs, declared, strict=True)]
        results = eqn.primitive.bind(*narrow, **params)
        return results if eqn.primitive.multiple_results else [results]

    compiled = jax.jit(bind)

    def on_host(*xs: Any) -> list[Any]:
        with jax.core.eval_context():
            return [widen(y, y.dtype) for y in compiled(*xs)]

    def in_xla(*xs: Any) -> list[Any]:
        return [y if widened(y.dtype) == y.dtype else y.astype(widened(y.dtype)) for y in bind(*xs)]

    call = graph.apply(
        Op(f"jax.{eqn.primitive.name}", Kind.OPAQUE, on_host, in_xla), args, (), RESULTS
    )
    return [
        graph.apply(ops.pick(i), [call], y.shape, widened(y.dtype)) for i, y in enumerate(outputs)
    ]


# Calls and control flow


@rule(*CALLS)
def _call(graph: Graph, eqn: Any, *args: Node) -> Node | Sequence[Node] | None:
    jaxpr = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    if any(jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.prng_key) for atom in eqn.invars):
        return None  # a random generator is best compiled in one piece
    return _known_function(graph, eqn, jaxpr, args) or translate(graph, jaxpr, args)


def _known_function(graph: Graph, eqn: Any, jaxpr: Any, args: Sequence[Node]) -> Node | None:
    """One instruction for a library function that JAX spells with dozens."""
    source = getattr(getattr(jaxpr, "jaxpr", jaxpr).debug_info, "func_src_info", None) or ""
    if len(eqn.outvars) != 1 or not args or any(x.dtype not in (FLOAT, INT) for x in args):
        return None
    if source.startswith(f"_log_ndtr at {special.__file__}") and args[0].shape == result_shape(eqn):
        return graph.each(ops.LOG_NDTR, *args)
    if source.startswith(f"exp_neg_sq at {_JAX}"):  # in the slope of `erfc`, with bit tricks
        return graph.each("exp", graph.each("neg", graph.each("square", *args)))
    if source.startswith(f"searchsorted at {_JAX}") and len(args) == 2:
        table, x = as_declared(graph, eqn, args)
        text = str(jaxpr)
        left, right = (
            "le_to" in text or "side=left" in text,
            "lt_to" in text or "side=right" in text,
        )
        vectors = len(table.shape) == 1 and len(x.shape) <= 1 and x.shape == result_shape(eqn)
        if vectors and left != right and table.dtype == x.dtype:
            return graph.apply(
                ops.searchsorted("left" if left else "right"), [table, x], x.shape, INT
            )
    return None


def _has_loop(jaxpr: Any) -> bool:
    nested = (v for eqn in jaxpr.eqns for v in eqn.params.values() if hasattr(v, "eqns"))
    names = {eqn.primitive.name for eqn in jaxpr.eqns}
    return not names.isdisjoint({"while", "scan", "cond"}) or any(map(_has_loop, nested))


@rule("cond")
def _cond(graph: Graph, eqn: Any, which: Node, *args: Node) -> Sequence[Node] | None:
    branches = eqn.params["branches"]
    if which.value is not None:
        return translate(graph, branches[int(which.value)], args)
    if eqn.effects or any(map(_has_loop, branches)):  # a branch not taken might never end
        return None
    results = [translate(graph, branch, args) for branch in branches]
    return [select(graph, eqn, which, *cases) for cases in zip(*results, strict=True)]


@rule("scan")
def _scan(graph: Graph, eqn: Any, *args: Node) -> Sequence[Node] | None:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    if _has_loop(body) or not 0 < length * len(body.eqns) <= MAX_UNROLLED_EQUATIONS:
        return None
    # What is scanned over has one more axis outside the body than inside.
    inner = getattr(body, "jaxpr", body)
    num_fixed = sum(x.shape == v.aval.shape for x, v in zip(args, inner.invars, strict=True))
    pairs = zip(eqn.outvars, inner.outvars, strict=True)
    num_carry = sum(a.aval.shape == b.aval.shape for a, b in pairs)
    consts, carry = args[: num_fixed - num_carry], args[num_fixed - num_carry : num_fixed]
    rows: list[Sequence[Node]] = [()] * length
    for i in reversed(range(length)) if eqn.params["reverse"] else range(length):
        xs = [graph.reshape(cut(graph, x, 0, i, i + 1), x.shape[1:]) for x in args[num_fixed:]]
        results = tuple(translate(graph, body, [*consts, *carry, *xs]))
        carry, rows[i] = results[:num_carry], results[num_carry:]
    return [*carry, *(stacked(graph, column, 0) for column in zip(*rows, strict=True))]
