"""The derivatives of equations that cannot be differentiated instruction by instruction.

These are custom derivatives, loops, opaque calls, and a few primitives whose translation has the
right value but another slope at the edges. The common ones have a rule here. For the others JAX
derives one from the single equation, when a gradient first needs it.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from numpyro_npimcmc._support import internals, special
from numpyro_npimcmc.ir import gradient, ops
from numpyro_npimcmc.ir.gradient import NoDerivative, Step
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.marks import MarkedGraph
from numpyro_npimcmc.ir.ops import FLOAT, INT, Kind

Translate = Callable[..., list[Node]]

_JAX = os.path.dirname(jax.__file__)
_CUSTOM_CALLS = {name for name in internals.CALLS if name.startswith("custom_")}
_LEFT_TO_JAX = {
    *_CUSTOM_CALLS,
    "cond",  # both branches are computed, and a NaN slope in the idle one must not spread
    "clamp",  # unlike `max` and `min`, it has a slope of zero at a tie
    *("cumlogsumexp", "cummax", "cummin", "digamma", "scatter-max", "scatter-min"),
}


def marked(
    graph: MarkedGraph,
    eqn: Any,
    args: Sequence[Node],
    results: Sequence[Node],
    translate: Translate,
) -> Sequence[Node]:
    """The results of an equation, with a mark if it has a derivative of its own."""
    name = eqn.primitive.name
    has_one_branch = name == "cond" and args[0].value is not None
    if has_one_branch or not any(map(graph.may_have_slope, args)):
        return results
    if name == "stop_gradient":
        return list(map(graph.stop_gradient, results))
    is_whole_power = name == "integer_pow" or (name == "pow" and args[1].dtype == INT)
    if is_whole_power and results[0].dtype == FLOAT:
        return graph.with_rule(functools.partial(_whole_power, eqn), args, results)
    # A `while_loop` is differentiated forwards, once for each element of its operands. The function
    # around it usually has far fewer of those.
    has_while = name in internals.CALLS and _contains(eqn, "while")
    is_one_call = any(graph.may_have_slope(y) and _is_from_a_loop_or_opaque(y) for y in results)
    if name in _LEFT_TO_JAX or has_while or is_one_call:
        return graph.with_rule(functools.partial(derived_by_jax, eqn, translate), args, results)
    return results


def _is_from_a_loop_or_opaque(y: Node) -> bool:
    op = y.inputs[0].op if y.made_by("pick") else None
    return op is not None and op.kind in (Kind.LOOP, Kind.OPAQUE)


def _contains(eqn: Any, name: str) -> bool:
    """Whether it is that primitive, or calls it at any depth."""
    inner = (each for jaxpr in jaxprs_in_params(eqn.params) for each in jaxpr.eqns)
    return eqn.primitive.name == name or any(_contains(each, name) for each in inner)


def _whole_power(eqn: Any, s: Step, g: dict[int, Node], x: Node, *exponent: Node) -> Any:
    """Differentiating the repeated products would be slower, and give NaN for 1 / x² at zero."""
    if exponent:
        n = _real(s, *exponent)
        return s.mul(g[0], s.where(s.eq(n, 0.0), 0.0, s.mul(n, s.pow(x, s.sub(n, 1.0))))), None
    if not (y := eqn.params["y"]):
        return [None]
    power = s.graph.constant(1.0)
    for bit in bin(abs(y - 1))[2:]:
        power = s.mul(s.mul(power, power), x) if bit == "1" else s.mul(power, power)
    return [s.mul(s.mul(g[0], float(y)), power if y > 0 else s.div(1.0, power))]


# Library functions with a custom derivative


def _real(s: Step, x: Node) -> Node:
    return x if x.dtype == FLOAT else s.graph.each(ops.TO_FLOAT, x, dtype=FLOAT)


def _log_ndtr(s: Step, g: Node, y: Node, x: Node) -> Any:
    return gradient.RULES["log_ndtr"](Step(s.graph, ops.LOG_NDTR, y, s.wanted), g, x)


def _logaddexp(s: Step, g: Node, y: Node, a: Node, b: Node) -> Any:
    def capped(x: Node) -> Node:
        return s.where(s.eq(x, np.inf), 0.0, x)

    return [s.mul(g, s.exp(s.sub(capped(x), capped(y)))) for x in (a, b)]


LIBRARY: dict[str, gradient.Rule] = {  # These also get the result, `y`.
    f"log_ndtr at {special.__file__}": _log_ndtr,
    f"logaddexp at {_JAX}": _logaddexp,
    f"relu at {_JAX}": lambda s, g, y, x: [s.where(s.gt(x, 0.0), g, 0.0)],
    f"xlogy at {_JAX}": lambda s, g, y, a, b: (s.mul(g, s.log(b)), s.mul(s.div(g, b), a)),
    f"xlog1py at {_JAX}": lambda s, g, y, a, b: (
        s.mul(g, s.log1p(b)),
        s.mul(s.div(g, s.add(1.0, b)), a),
    ),
}


def _library_rule(eqn: Any, args: Sequence[Node]) -> gradient.Rule | None:
    """`vmap` keeps a function's name, but may move its axes. Then the rules above do not hold."""
    if eqn.primitive.name not in _CUSTOM_CALLS or len(eqn.outvars) != 1:
        return None
    jaxpr, result = eqn.params["call_jaxpr"], eqn.outvars[0].aval
    source = internals.origin(jaxpr)
    rule = next((rule for name, rule in LIBRARY.items() if source.startswith(name)), None)
    is_plain = ops.widened(result.dtype) == FLOAT and all(x.dtype in ops.PLAIN for x in args)
    is_aligned = all(len(x.shape) in (0, result.ndim) for x in args)
    return rule if rule and is_plain and is_aligned and not _contains(eqn, "transpose") else None


# Derivatives by JAX


def derived_by_jax(eqn: Any, translate: Translate, s: Step, g: dict[int, Node], *args: Node) -> Any:
    """The rule for a whole equation: one from `LIBRARY`, or else the translation of JAX's."""
    if rule := _library_rule(eqn, args):
        (result,) = translate(s.graph, eqn.params["call_jaxpr"], args)
        return rule(s, g[0], result, *(_real(s, x) for x in args))
    varied, used = [i for i, wanted in enumerate(s.wanted) if wanted], sorted(g)
    jaxpr = _pullback_jaxpr(eqn, varied, used)
    cotangents = translate(s.graph, jaxpr, [*args, *(g[i] for i in used)])
    return list(map(dict(zip(varied, cotangents, strict=True)).get, range(len(args))))


def _pullback_jaxpr(eqn: Any, varied: Sequence[int], used: Sequence[int]) -> Any:
    """From the operands and the cotangents of the ``used`` results to those of the ``varied``."""
    count = len(eqn.invars)

    def pull(*args: Any, forward: bool) -> Any:
        def function(*primals: Any) -> list[Any]:
            replaced = dict(zip(varied, primals, strict=True))
            operands = [replaced.get(i, args[i]) for i in range(count)]
            results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
            return [results[i] for i in used] if eqn.primitive.multiple_results else [results]

        def projection(*primals: Any) -> Any:
            return sum(map(jnp.vdot, function(*primals), args[count:]))

        primals = [args[i] for i in varied]
        if forward:
            return jax.jacfwd(projection, tuple(range(len(varied))))(*primals)
        return jax.vjp(function, *primals)[1](list(args[count:]))

    shapes = [
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type)
        for x in (*eqn.invars, *(eqn.outvars[i] for i in used))
    ]
    for forward in (False, True):  # `lax.while_loop` has only forward derivatives
        try:
            with jax.core.eval_context():
                jaxpr = jax.make_jaxpr(functools.partial(pull, forward=forward))(*shapes)
        except (NotImplementedError, TypeError, ValueError):
            continue
        if not any(isinstance(const, jax.core.Tracer) for const in jaxpr.consts):
            return jaxpr
    raise NoDerivative(eqn.primitive.name)
