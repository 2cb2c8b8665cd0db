"""Rules for the primitives behind `jnp.linalg.solve`, `slogdet`, `det` and `inv`.

JAX derives their gradients, which are made of the same primitives.
"""

import functools
from collections.abc import Sequence
from typing import Any

from numpyro_npimcmc.ir import linalg, ops
from numpyro_npimcmc.ir.graph import RESULTS, Graph, Node
from numpyro_npimcmc.ir.indexing import cut
from numpyro_npimcmc.ir.marks import MarkedGraph
from numpyro_npimcmc.ir.ops import COMPLEX, FLOAT, INT
from numpyro_npimcmc.tracing import derivatives
from numpyro_npimcmc.tracing.rules import result_shape, rule, stacked
from numpyro_npimcmc.tracing.translate import picks, translate


def _differentiated_by_jax(
    graph: Graph, eqn: Any, args: Sequence[Node], results: Sequence[Node]
) -> Sequence[Node]:
    if isinstance(graph, MarkedGraph) and any(x.smooth for x in args):
        derive = functools.partial(derivatives.derived_by_jax, eqn, translate)
        return graph.with_rule(derive, args, results)
    return results


@rule("custom_linear_solve")
def linear_solve(graph: Graph, eqn: Any, *args: Node) -> Sequence[Node]:
    """The operands are the constants of four functions, and then the right-hand sides."""
    counts = eqn.params["const_lengths"]
    consts = args[counts.matvec + counts.vecmat :][: counts.solve]
    results = translate(graph, eqn.params["jaxprs"].solve, [*consts, *args[sum(counts) :]])
    return _differentiated_by_jax(graph, eqn, args, results)


@rule("lu")
def lu(graph: Graph, eqn: Any, x: Node) -> Sequence[Node] | None:
    if x.shape[-1] != x.shape[-2] or 0 in x.shape:
        return None
    operand = _transposed(graph, _interleaved(graph, x), len(x.shape))
    call = graph.apply(linalg.LU if x.dtype == FLOAT else linalg.COMPLEX_LU, [operand], (), RESULTS)
    factors, pivots = picks(graph, call, [(operand.shape, FLOAT), (x.shape[:-1], INT)])
    factors = _like(graph, x, _transposed(graph, factors, len(x.shape)))
    order = graph.apply(linalg.PERMUTATION, [pivots], pivots.shape)
    return _differentiated_by_jax(graph, eqn, [x], [factors, pivots, order])


@rule("lu_pivots_to_permutation")
def _permutation(graph: Graph, eqn: Any, pivots: Node) -> Node | None:
    is_square = pivots.shape == result_shape(eqn)
    return graph.apply(linalg.PERMUTATION, [pivots], pivots.shape) if is_square else None


@rule("platform_index")
def _platform(graph: Graph, eqn: Any) -> Node | None:
    """`jnp.diagonal` and others choose their code by the platform. Ours is the CPU."""
    choices = eqn.params["platforms"]  # the last may be None, for all other platforms
    fitting = [i for i, names in enumerate(choices) if names is None or "cpu" in names]
    return graph.constant(fitting[0]) if fitting else None


def solve_complex_triangular(graph: Graph, eqn: Any, a: Node, b: Node) -> Sequence[Node]:
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    op = linalg.solve_complex_triangular(*(bool(eqn.params[name]) for name in names))
    operands = _interleaved(graph, a, eqn.params["conjugate_a"]), _interleaved(graph, b)
    result = _like(graph, b, graph.apply(op, operands, operands[1].shape))
    return _differentiated_by_jax(graph, eqn, [a, b], [result])


def _interleaved(graph: Graph, x: Node, conjugate: bool = False) -> Node:
    """A complex array gets a last axis for its two parts."""
    if x.dtype != COMPLEX:
        return x
    real, imag = graph.split(x)
    return stacked(graph, [real, graph.each("neg", imag) if conjugate else imag], len(x.shape))


def _like(graph: Graph, x: Node, interleaved: Node) -> Node:
    """Undoes :func:`_interleaved`, for an array with the shape and type of ``x``."""
    if x.dtype != COMPLEX:
        return interleaved
    parts = (cut(graph, interleaved, len(x.shape), i, i + 1) for i in (0, 1))
    return graph.join(*(graph.reshape(part, x.shape) for part in parts), shape=x.shape)


def _transposed(graph: Graph, squares: Node, rank: int) -> Node:
    """:param rank: the number of axes, without one for the parts."""
    axes = (*range(rank - 2), rank - 1, rank - 2, *range(rank, len(squares.shape)))
    return graph.apply(ops.transpose(axes), [squares], squares.shape)
