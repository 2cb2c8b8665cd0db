"""Gathers, scatters and dynamic slices, as arithmetic on indices into a flattened array."""

import math
from collections.abc import Iterable, Sequence

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Graph, Node
from numpyro_npimcmc.ir.ops import INT
from numpyro_npimcmc.ir.sizes import Dim, Shape


def strides(shape: Shape) -> list[Dim]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def counting(graph: Graph, shape: Shape, axis: int) -> Node:
    """0, 1, 2, ... along ``axis``, ready to broadcast to ``shape``."""
    ramp = graph.apply(ops.arange(shape[axis]), [], (shape[axis],), INT)
    return graph.reshape(ramp, tuple(n if i == axis else 1 for i, n in enumerate(shape)))


def grid(graph: Graph, shape: Shape, steps: Iterable[tuple[int, Dim]]) -> Node:
    """The sum, over the given axes, of the index along the axis times its step."""
    total = graph.constant(0)
    for axis, step in steps:
        total = graph.each("add", total, graph.each("mul", counting(graph, shape, axis), step))
    return total


def flip(graph: Graph, x: Node, axes: Sequence[int]) -> Node:
    bounds = tuple((None, None, -1 if axis in axes else 1) for axis in range(len(x.shape)))
    return graph.apply(ops.window(bounds), [x], x.shape) if axes else x


def cut(graph: Graph, x: Node, axis: int, start: Dim, stop: Dim) -> Node:
    starts = [start if i == axis else 0 for i in range(len(x.shape))]
    return window(graph, x, starts, (*x.shape[:axis], stop - start, *x.shape[axis + 1 :]))


def window(
    graph: Graph, x: Node, starts: Sequence[Dim], shape: Shape, steps: Sequence[int] = ()
) -> Node:
    """The part of ``x`` that has this shape, and lies within its bounds."""
    axes = zip(starts, shape, steps or [1] * len(shape), strict=True)
    bounds = tuple((i, i + (n - 1) * step + 1 if n else i, step) for i, n, step in axes)
    return x if shape == x.shape else graph.apply(ops.window(bounds), [x], shape)


def take(graph: Graph, x: Node, flat: Node) -> Node:
    return graph.apply(ops.TAKE, [graph.reshape(x, (x.size,)), flat], flat.shape, x.dtype)


def put(graph: Graph, how: str, x: Node, flat: Node, updates: Node, valid: Node | None) -> Node:
    """Updates ``x`` at flat indices, leaving out those that are not ``valid``."""
    vector = graph.reshape(x, (x.size,))
    if valid is not None and not (valid.value is not None and valid.value.all()):
        flat = graph.each(ops.WHERE, valid, flat, x.size)  # a spare element takes the rest
        spare = graph.constant([0], x.dtype)
        vector = graph.apply(ops.concatenate(0), [vector, spare], (x.size + 1,))
    operands = [vector, graph.reshape(flat, (flat.size,)), graph.reshape(updates, (flat.size,))]
    vector = graph.apply(ops.put(how), operands, vector.shape)
    return graph.reshape(cut(graph, vector, 0, 0, x.size), x.shape)


def locate_slice(graph: Graph, operand: Shape, starts: Sequence[Node], sizes: Shape) -> Node:
    """The flat indices of a dynamic slice."""
    offsets = grid(graph, sizes, enumerate(strides(operand)))
    return _locate(graph, operand, dict(enumerate(starts)), sizes, offsets, sizes)[0]


def locate_windows(
    graph: Graph,
    operand: Shape,
    indices: Node,
    result: Shape,
    dimension_numbers: Sequence[Shape],
    sizes: Shape | None = None,
) -> tuple[Node, Node]:
    """The flat indices that a gather reads or a scatter writes, and whether each was in bounds.

    The two kinds of dimension numbers hold the same five fields under different names.
    """
    window_axes, dropped, indexed, operand_batch, indices_batch = dimension_numbers
    kept = [axis for axis in range(len(operand)) if axis not in (*dropped, *operand_batch)]
    batch_axes = [axis for axis in range(len(result)) if axis not in window_axes]
    source = dict(zip(kept, window_axes, strict=True))
    if sizes is None:
        sizes = tuple(result[source[i]] if i in source else 1 for i in range(len(operand)))
    source |= {i: batch_axes[j] for i, j in zip(operand_batch, indices_batch, strict=True)}
    steps = strides(operand)
    offsets = grid(graph, result, [(j, steps[i]) for i, j in source.items()])
    start_shape = tuple(1 if axis in window_axes else n for axis, n in enumerate(result))
    starts = {
        axis: graph.reshape(cut(graph, indices, len(indices.shape) - 1, k, k + 1), start_shape)
        for k, axis in enumerate(indexed)
    }
    return _locate(graph, operand, starts, sizes, offsets, result)


def _locate(
    graph: Graph, operand: Shape, starts: dict[int, Node], sizes: Shape, flat: Node, result: Shape
) -> tuple[Node, Node]:
    valid = graph.constant(True)
    for axis, start in starts.items():
        clipped = graph.each("min", graph.each("max", start, 0), operand[axis] - sizes[axis])
        flat = graph.each("add", flat, graph.each("mul", clipped, strides(operand)[axis]))
        valid = graph.each("and", valid, graph.each("eq", clipped, start))
    return graph.broadcast(flat, result), valid
