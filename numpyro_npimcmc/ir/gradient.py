"""Reverse-mode differentiation of a graph, by one rule for each instruction.

The rules agree with JAX's where a function has no derivative, as at a tie of ``max``. They treat
sizes as opaque numbers. ``ir.marks`` covers `stop_gradient` and custom derivatives.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.graph import RESULTS, Graph, Node, ancestors
from numpyro_npimcmc.ir.marks import unmarked
from numpyro_npimcmc.ir.ops import BOOL, FLOAT, INT, Shape

Rule = Callable[..., Any]
"""Takes a `Step`, the result's cotangent and the inputs, and gives a cotangent for each input.

It may give None for zero, or a function without arguments, which is called only if that cotangent
is needed. A cotangent may be larger than an input that was broadcast. For an instruction with
several results, the cotangent is a dict from the positions of those that are used.
"""

AnyRule = TypeVar("AnyRule", bound=Rule)

RULES: dict[str, Rule] = {}
FLAT = {"floor", "ceil", "sign", "round_even", "round_away", "stop_gradient"}
"""The instructions whose derivative is zero, besides those that give integers or booleans."""


class NoDerivative(Exception):
    """The gradient would have to pass through an instruction that has no rule."""


class Step:
    """One instruction on the way back. ``step.mul(a, b)`` and the like build elementwise nodes.

    :param wanted: for each input, whether its cotangent is needed.
    """

    def __init__(self, graph: Graph, op: Any, result: Any, wanted: Sequence[bool]) -> None:
        self.graph, self.op, self.result, self.wanted = graph, op, result, wanted

    def __getattr__(self, name: str) -> Callable[..., Node]:
        return functools.partial(
            self.graph.each, ops.WHERE if name == "where" else ops.ELEMENTWISE[name]
        )


def rule(*names: str) -> Callable[[AnyRule], AnyRule]:
    """Registers the rule for the instructions of these names."""

    def register(function: AnyRule) -> AnyRule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def pull_back(
    graph: Graph, inputs: Sequence[Node], seeds: Sequence[tuple[Node, Node]]
) -> list[Node]:
    """Builds the cotangents of the smooth ``inputs`` in ``graph``, with the values that they need.

    :param seeds: outputs of another graph, which may have marks, each with its cotangent.
    """
    nodes = ancestors(output for output, _ in seeds)
    values, varying = unmarked(graph, nodes), {x for x in inputs if x.smooth}
    for node in nodes:
        if node.op and node.op.name not in FLAT and node.dtype not in (INT, BOOL):
            varying.update([] if varying.isdisjoint(node.inputs) else [node])
    terms = defaultdict[Node, list[Any]](list)
    for output, cotangent in seeds:
        terms[output].append(cotangent)
    for node in reversed(nodes):
        if node.op is None or node not in varying or node not in terms:
            continue
        if node.op.name not in RULES:
            raise NoDerivative(node.op.name)
        step = Step(graph, node.op, values[node], [x in varying for x in node.inputs])
        cotangent = _total(graph, node, terms.pop(node))
        found = RULES[node.op.name](step, cotangent, *(values[x] for x in node.inputs))
        for x, term in zip(node.inputs, found, strict=True):
            if x in varying and (term := term() if callable(term) else term) is not None:
                terms[x].append(_summed_to(graph, term, x.shape) if type(term) is Node else term)
    return [_total(graph, x, terms[x]) for x in inputs if x.smooth]


def _total(graph: Graph, node: Node, terms: Sequence[Any]) -> Any:
    if node.dtype == RESULTS:
        return {index: cotangent for term in terms for index, cotangent in term.items()}
    slabs = [term for term in terms if type(term) is _Slab]
    arrays = [term for term in terms if type(term) is Node] + _padded(graph, slabs, node.shape)
    if not arrays:
        return zeros(graph, node.shape, node.dtype)
    return functools.reduce(functools.partial(graph.each, "add"), arrays)


def _summed_to(graph: Graph, x: Node, shape: Shape) -> Node:
    """Undoes a broadcast."""
    padded = (1,) * (len(x.shape) - len(shape)) + shape
    axes = tuple(axis for axis, n in enumerate(x.shape) if n != padded[axis])
    return graph.reshape(_sum(graph, x, axes) if axes else x, shape)


def zeros(graph: Graph, shape: Shape, dtype: Any = FLOAT) -> Node:
    return graph.broadcast(graph.constant(0, dtype), shape)


# Elementwise instructions. In all rules `g` is the cotangent of the result.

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
    "sub": lambda s, g, a, b: (g, lambda: s.neg(_summed_to(s.graph, g, b.shape))),
    "mul": lambda s, g, a, b: (lambda: s.mul(g, b), lambda: s.mul(a, g)),
    "div": lambda s, g, a, b: (
        lambda: s.div(g, b),
        lambda: s.div(s.neg(_summed_to(s.graph, s.mul(g, s.result), b.shape)), b),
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
        ties = s.graph.each(ops.TO_FLOAT, s.eq(x, _kept(s, s.result, x)), dtype=FLOAT)
        return [s.mul(_kept(s, s.div(g, _sum(s.graph, ties, axes)), x), ties)]
    (a, b), beats = inputs, s.gt if s.op.name == "max" else s.lt

    def share(x: Node, other: Node) -> Node:
        return s.mul(g, s.where(beats(x, other), 1.0, s.where(s.eq(a, b), 0.5, 0.0)))

    return lambda: share(a, b), lambda: share(b, a)


# Instructions that move elements

RULES |= {
    "reshape": lambda s, g, x: [s.graph.reshape(g, x.shape)],
    "broadcast": lambda s, g, x: [g],
    "pick": lambda s, g, results: [{s.op.axes[0]: g}],
    "take": lambda s, g, x, indices: (_scattered(s.graph, g, indices, x.shape), None),
    "put_add": lambda s, g, x, indices, updates: (g, None, indexing.take(s.graph, g, indices)),
}


@rule("transpose")
def _transpose(s: Step, g: Node, x: Node) -> Any:
    (order,) = s.op.parameters
    return [s.graph.apply(ops.transpose(tuple(map(order.index, range(len(order))))), [g], x.shape)]


@rule("concatenate")
def _concatenate(s: Step, g: Node, *xs: Node) -> Any:
    (axis,) = s.op.parameters
    bounds = itertools.pairwise([0, *itertools.accumulate(x.shape[axis] for x in xs)])
    return [functools.partial(indexing.cut, s.graph, g, axis, *bound) for bound in bounds]


@rule("window")
def _window(s: Step, g: Node, x: Node) -> Any:
    graph, (bounds,) = s.graph, s.op.parameters
    if all(start is None and stop is None and step in (1, -1) for start, stop, step in bounds):
        return [graph.apply(s.op, [g], x.shape)]
    if any(step != 1 for _, _, step in bounds):
        places = graph.apply(s.op, [graph.reshape(_range(graph, x.size), x.shape)], g.shape)
        return [_scattered(graph, g, places, x.shape)]
    slab = _Slab(0, 0, g.shape[0], g)
    for axis, (start, _, _) in enumerate(bounds):
        if g.shape[axis] != x.shape[axis]:
            (g,) = _padded(graph, [slab], (*x.shape[:axis], *g.shape[axis:]))
            slab = _Slab(axis, start or 0, (start or 0) + g.shape[axis], g)
    return [slab]


@rule("put_set")
def _put_set(s: Step, g: Node, x: Node, indices: Node, updates: Node) -> Any:
    def of_updates() -> Node:
        """Of several updates of one element, only the one that stays has an effect."""
        taken = indexing.take(s.graph, g, indices)
        if indices.size == 1:
            return taken
        order = _range(s.graph, indices.size)
        stays = s.graph.apply(s.op, [zeros(s.graph, x.shape, INT), indices, order], x.shape)
        return s.where(s.eq(indexing.take(s.graph, stays, indices), order), taken, 0.0)

    cleared = [g, indices, zeros(s.graph, updates.shape)]
    return lambda: s.graph.apply(s.op, cleared, x.shape), None, of_updates


class _Slab(NamedTuple):
    """A cotangent that is zero outside a range of one axis."""

    axis: int
    start: Any
    stop: Any
    cotangent: Node

    def precedes(self, other: "_Slab") -> bool:
        gap = other.start - self.stop
        return self.axis == other.axis and isinstance(gap, int | np.integer) and bool(gap >= 0)


def _padded(graph: Graph, slabs: Sequence[_Slab], shape: Shape) -> list[Node]:
    """Full arrays with the same sum. Slabs that follow each other, like rows, share one array."""
    runs: list[list[_Slab]] = []
    for slab in slabs:
        if runs and slab.precedes(runs[-1][0]):
            runs[-1].insert(0, slab)
        elif runs and runs[-1][-1].precedes(slab):
            runs[-1].append(slab)
        else:
            runs.append([slab])
    arrays = []
    for run in runs:
        parts, end, axis = list[Any](), 0, run[0].axis
        for slab in run:
            parts += slab.start - end, slab.cotangent
            end = slab.stop
        arrays.append(_joined(graph, [*parts, shape[axis] - end], axis))
    return arrays


def _joined(graph: Graph, parts: Sequence[Any], axis: int, fill: float = 0.0) -> Node:
    """Concatenates nodes. A size in place of a node stands for that many rows of ``fill``."""
    shape = next(part.shape for part in parts if isinstance(part, Node))
    before, after, number = shape[:axis], shape[axis + 1 :], graph.constant(fill)
    nodes = [
        part if isinstance(part, Node) else graph.broadcast(number, (*before, part, *after))
        for part in parts
        if isinstance(part, Node) or part != 0
    ]
    shape = (*before, sum(x.shape[axis] for x in nodes), *after)
    return nodes[0] if len(nodes) == 1 else graph.apply(ops.concatenate(axis), nodes, shape)


def _scattered(graph: Graph, g: Node, places: Node, shape: Shape) -> Node:
    return indexing.put(graph, "add", zeros(graph, shape), places, g, None)


def _range(graph: Graph, size: int) -> Node:
    return indexing.counting(graph, (size,), 0)


# Sums and products

RULES |= {
    "sum": lambda s, g, x: [s.graph.broadcast(_kept(s, g, x), x.shape)],
    "cumsum": lambda s, g, x: [_running(s.graph, "sum", g, s.op.axes[0], backwards=True)],
}


@rule("prod")
def _prod(s: Step, g: Node, x: Node) -> Any:
    """Multiplies the factors before each by those after it, since a factor may be zero."""
    graph, result = s.graph, _kept(s, g, x)
    for axis in s.op.axes:
        before = _products_before(graph, x, axis)
        after = _flipped(graph, _products_before(graph, _flipped(graph, x, axis), axis), axis)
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


def _sum(graph: Graph, x: Node, axes: Shape) -> Node:
    shape = tuple(n for axis, n in enumerate(x.shape) if axis not in axes)
    return graph.apply(ops.reduce("sum", axes), [x], shape)


def _kept(s: Step, reduced: Node, x: Node) -> Node:
    """Puts back the axes that the step has reduced, so that it broadcasts against ``x``."""
    shape = tuple(1 if axis in s.op.axes else n for axis, n in enumerate(x.shape))
    return s.graph.reshape(reduced, tuple(itertools.dropwhile(lambda n: n == 1, shape)))


def _flipped(graph: Graph, x: Node, axis: int) -> Node:
    bounds = tuple((None, None, -1 if i == axis else 1) for i in range(len(x.shape)))
    return graph.apply(ops.window(bounds), [x], x.shape)


def _running(graph: Graph, how: str, x: Node, axis: int, backwards: bool = False) -> Node:
    if backwards:
        return _flipped(graph, _running(graph, how, _flipped(graph, x, axis), axis), axis)
    return graph.apply(ops.accumulate(how, axis), [x], x.shape)


def _products_before(graph: Graph, x: Node, axis: int) -> Node:
    shifted = indexing.cut(graph, _joined(graph, [1, x], axis, 1.0), axis, 0, x.shape[axis])
    return _running(graph, "prod", shifted, axis)


# Linear algebra


@rule("matmul")
def _matmul(s: Step, g: Node, a: Node, b: Node) -> Any:
    graph = s.graph

    def outer(u: Node, v: Node) -> Node:
        return s.mul(graph.reshape(u, (*u.shape, 1)) if u.shape else u, v)

    if len(b.shape) == 1:
        return lambda: outer(g, b), lambda: product(graph, g, a) if g.shape else s.mul(g, a)
    if len(a.shape) == 1:
        return lambda: product(graph, b, g), lambda: outer(a, g)
    return (
        lambda: product(graph, g, transposed(graph, b)),
        lambda: product(graph, transposed(graph, a), g),
    )


@rule("cholesky")
def _cholesky(s: Step, g: Node, x: Node) -> Any:
    """With the factor L, it is L⁻ᵀ P L⁻¹, where P is the lower half of Lᵀ g."""
    graph, root, (rows, columns) = s.graph, s.result, _rows_and_columns(s.graph, x)
    inner = product(graph, transposed(graph, root), g)
    half = s.where(s.ge(rows, columns), s.mul(inner, s.where(s.eq(rows, columns), 0.5, 1.0)), 0.0)
    half = graph.apply(ops.solve_triangular(True, True, True, False), [root, half], x.shape)
    return [graph.apply(ops.solve_triangular(False, True, False, False), [root, half], x.shape)]


@rule("solve_triangular")
def _solve_triangular(s: Step, g: Node, a: Node, b: Node) -> Any:
    graph, (left, lower, transpose, unit) = s.graph, s.op.parameters
    of_b = graph.apply(ops.solve_triangular(left, lower, not transpose, unit), [a, g], b.shape)

    def of_a() -> Node:
        u, v = (s.neg(of_b), s.result)[:: 1 if left != transpose else -1]
        u, v = (u, transposed(graph, v)) if left else (transposed(graph, u), v)
        indices = _rows_and_columns(graph, a)[:: 1 if lower else -1]
        return s.where((s.gt if unit else s.ge)(*indices), product(graph, u, v), 0.0)

    return of_a, of_b


def product(graph: Graph, a: Node, b: Node) -> Node:
    """Of matrices, or of a matrix and a vector."""
    shape = a.shape[:-1] + (b.shape[-1:] if len(b.shape) > 1 else ())
    return graph.apply(ops.MATMUL, [a, b], shape)


def transposed(graph: Graph, x: Node) -> Node:
    *batch, rows, columns = range(len(x.shape))
    shape = (*x.shape[:-2], x.shape[-1], x.shape[-2])
    return graph.apply(ops.transpose((*batch, columns, rows)), [x], shape)


def _rows_and_columns(graph: Graph, square: Node) -> tuple[Node, Node]:
    columns = _range(graph, square.shape[-1])
    return graph.reshape(columns, (square.shape[-1], 1)), columns


# Marks


@rule("custom_result")
def _custom_result(s: Step, g: Node, value: Node, call: None) -> Any:
    return None, {s.op.axes[0]: g}


@rule("custom_call")
def _custom_call(s: Step, g: dict[int, Node], *args: Node) -> Any:
    return s.op.body(s, g, *args)
