"""The rules for linear algebra."""

from typing import Any

from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.gradient.backward import Step, rule
from numpyro_npimcmc.ir.graph import Graph, Node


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
    columns = indexing.counting(graph, square.shape[-1:], 0)
    return graph.reshape(columns, (square.shape[-1], 1)), columns
