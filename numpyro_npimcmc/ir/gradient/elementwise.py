"""The rules for elementwise instructions. In all rules `g` is the result's cotangent."""

import math
from collections.abc import Callable
from typing import Any

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.gradient.arrays import sum_over, summed_to
from numpyro_npimcmc.ir.gradient.backward import RULES, Step, rule
from numpyro_npimcmc.ir.gradient.sums import kept
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import FLOAT

_ERF_SLOPE = 2 / math.sqrt(math.pi)
_OF_ONE_INPUT: dict[str, Callable[[Step, Node, Node, Node], Node]] = {  # `y` is the result
    "neg": lambda s, g, x, y: s.neg(g),
    "abs": lambda s, g, x, y: s.where(s.ge(x, 0.0), g, s.neg(g)),
    "square": lambda s, g, x, y: s.mul(g, s.mul(2.0, x)),
    "sqrt": lambda s, g, x, y: s.mul(g, s.div(0.5, y)),
    "rsqrt": lambda s, g, x, y: s.mul(g, s.mul(-0.5, s.div(y, x))),
    "cbrt": lambda s, g, x, y: s.mul(g, s.div(1 / 3, s.square(y))),
    "exp": lambda s, g, x, y: s.mul(g, y),
    "exp2": lambda s, g, x, y: s.mul(s.mul(g, math.log(2)), y),
    "expm1": lambda s, g, x, y: s.mul(g, s.add(y, 1.0)),
    "log": lambda s, g, x, y: s.div(g, x),
    "log1p": lambda s, g, x, y: s.div(g, s.add(x, 1.0)),
    "logistic": lambda s, g, x, y: s.mul(g, s.mul(y, s.sub(1.0, y))),
    "sin": lambda s, g, x, y: s.mul(g, s.cos(x)),
    "cos": lambda s, g, x, y: s.mul(s.neg(g), s.sin(x)),
    "tan": lambda s, g, x, y: s.mul(g, s.add(1.0, s.square(y))),
    "asin": lambda s, g, x, y: s.mul(g, s.rsqrt(s.sub(1.0, s.square(x)))),
    "acos": lambda s, g, x, y: s.mul(s.neg(g), s.rsqrt(s.sub(1.0, s.square(x)))),
    "atan": lambda s, g, x, y: s.div(g, s.add(1.0, s.square(x))),
    "sinh": lambda s, g, x, y: s.mul(g, s.cosh(x)),
    "cosh": lambda s, g, x, y: s.mul(g, s.sinh(x)),
    "tanh": lambda s, g, x, y: s.mul(s.mul(g, s.sub(1.0, y)), s.add(1.0, y)),
    "asinh": lambda s, g, x, y: s.mul(g, s.rsqrt(s.add(s.square(x), 1.0))),
    "acosh": lambda s, g, x, y: s.mul(g, s.rsqrt(s.sub(s.square(x), 1.0))),
    "atanh": lambda s, g, x, y: s.div(g, s.mul(s.add(1.0, x), s.sub(1.0, x))),
    "erf": lambda s, g, x, y: s.mul(s.mul(g, _ERF_SLOPE), s.exp(s.neg(s.square(x)))),
    "erfc": lambda s, g, x, y: s.mul(s.mul(g, -_ERF_SLOPE), s.exp(s.neg(s.square(x)))),
    "erf_inv": lambda s, g, x, y: s.mul(s.mul(g, 1 / _ERF_SLOPE), s.exp(s.square(y))),
    "lgamma": lambda s, g, x, y: s.mul(g, s.digamma(x)),
    "log_ndtr": lambda s, g, x, y: s.mul(g, s.exp(s.sub(_normal_log_density(s, x), y))),
    "to_single": lambda s, g, x, y: g,
}


@rule(*_OF_ONE_INPUT)
def _of_one_input(s: Step, g: Node, x: Node) -> Any:
    return [_OF_ONE_INPUT[s.op.name](s, g, x, s.result)]


def _normal_log_density(s: Step, x: Node) -> Node:
    return s.sub(s.mul(s.mul(-0.5, x), x), 0.5 * math.log(2 * math.pi))


RULES |= {
    "add": lambda s, g, a, b: (g, g),
    "sub": lambda s, g, a, b: (g, lambda: s.neg(summed_to(s.graph, g, b.shape))),
    "mul": lambda s, g, a, b: (lambda: s.mul(g, b), lambda: s.mul(a, g)),
    "div": lambda s, g, a, b: (
        lambda: s.div(g, b),
        lambda: s.div(s.neg(summed_to(s.graph, s.mul(g, s.result), b.shape)), b),
    ),
    "rem": lambda s, g, a, b: (
        g,
        lambda: s.mul(s.neg(g), s.mul(s.sign(s.div(a, b)), s.floor(s.abs(s.div(a, b))))),
    ),
    "pow": lambda s, g, a, b: (
        lambda: s.mul(g, s.mul(b, s.pow(a, s.sub(b, 1.0)))),
        lambda: s.mul(g, s.mul(s.log(s.where(s.eq(a, 0.0), 1.0, a)), s.result)),
    ),
    "atan2": lambda s, g, a, b: (
        lambda: s.mul(g, s.div(b, s.add(s.square(a), s.square(b)))),
        lambda: s.mul(g, s.div(s.neg(a), s.add(s.square(a), s.square(b)))),
    ),
    "where": lambda s, g, test, a, b: (
        None,
        lambda: s.where(test, g, 0.0),
        lambda: s.where(test, 0.0, g),
    ),
    "round_where": lambda s, g, test, x: (None, g),
}


@rule("max", "min")
def _extreme(s: Step, g: Node, *inputs: Node) -> Any:
    """The elements that tie for the result share its cotangent equally."""
    if s.op.kind is ops.Kind.REDUCE:
        (x,), axes = inputs, s.op.axes
        ties = s.graph.each(ops.TO_FLOAT, s.eq(x, kept(s, s.result, x)), dtype=FLOAT)
        return [s.mul(kept(s, s.div(g, sum_over(s.graph, ties, axes)), x), ties)]
    (a, b), beats = inputs, s.gt if s.op.name == "max" else s.lt

    def share(x: Node, other: Node) -> Node:
        return s.mul(g, s.where(beats(x, other), 1.0, s.where(s.eq(a, b), 0.5, 0.0)))

    return lambda: share(a, b), lambda: share(b, a)
