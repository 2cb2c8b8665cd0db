"""The rules for sums and products along axes."""

import itertools
from typing import Any

from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.gradient.arrays import joined
from numpyro_npimcmc.ir.gradient.backward import RULES, Step, rule
from numpyro_npimcmc.ir.graph import Graph, Node
from numpyro_npimcmc.ir.indexing import flip
from numpyro_npimcmc.ir.ops import FLOAT

RULES |= {
    "sum": lambda s, g, x: [s.graph.broadcast(kept(s, g, x), x.shape)],
    "cumsum": lambda s, g, x: [_running(s.graph, "sum", g, s.op.axes[0], backwards=True)],
}


@rule("prod")
def _prod(s: Step, g: Node, x: Node) -> Any:
    """Multiplies the factors before each by those after it, since a factor may be zero."""
    graph, result = s.graph, kept(s, g, x)
    for axis in s.op.axes:
        before = _products_before(graph, x, axis)
        after = flip(graph, _products_before(graph, flip(graph, x, [axis]), axis), [axis])
        result = s.mul(result, s.mul(before, after))
        rest = x.shape[:axis], x.shape[axis + 1 :]
        x = graph.apply(ops.reduce("prod", (axis,)), [x], (*rest[0], *rest[1]))
        x = graph.reshape(x, (*rest[0], 1, *rest[1]))
    return [result]


@rule("cumprod")
def _cumprod(s: Step, g: Node, x: Node) -> Any:
    """Divides each factor out of the later products. For the first zero, it leaves it out."""
    graph, (axis,), is_zero = s.graph, s.op.axes, s.eq(x, 0.0)
    count = _running(graph, "sum", graph.each(ops.TO_FLOAT, is_zero, dtype=FLOAT), axis)
    without = graph.apply(s.op, [s.where(s.eq(count, 1.0), s.where(is_zero, 1.0, x), x)], x.shape)
    of_zero, of_others = (
        _running(graph, "sum", s.mul(g, products), axis, backwards=True)
        for products in (without, s.result)
    )
    return [s.where(is_zero, of_zero, s.div(of_others, x))]


def _running(graph: Graph, how: str, x: Node, axis: int, backwards: bool = False) -> Node:
    if backwards:
        return flip(graph, _running(graph, how, flip(graph, x, [axis]), axis), [axis])
    return graph.apply(ops.accumulate(how, axis), [x], x.shape)


def _products_before(graph: Graph, x: Node, axis: int) -> Node:
    shifted = indexing.cut(graph, joined(graph, [1, x], axis, 1.0), axis, 0, x.shape[axis])
    return _running(graph, "prod", shifted, axis)


def kept(s: Step, reduced: Node, x: Node) -> Node:
    """Puts back the axes that the step has reduced, so that it broadcasts against ``x``."""
    shape = tuple(1 if axis in s.op.axes else n for axis, n in enumerate(x.shape))
    return s.graph.reshape(reduced, tuple(itertools.dropwhile(lambda n: n == 1, shape)))
