"""Gathers, scatters and dynamic slices, as arithmetic on indices into a flattened array."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Graph, Node
from numpyro_npimcmc.ir.ops import INT, Shape


def strides(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def counting(shape: Shape, axis: int) -> Any:
    """0, 1, 2, ... along ``axis``, ready to broadcast to ``shape``."""
    return np.arange(shape[axis]).reshape([-1 if i == axis else 1 for i in range(len(shape))])


def cut(graph: Graph, x: Node, axis: int, start: int, stop: int) -> Node:
    bounds = tuple((start, stop, 1) if i == axis else (0, n, 1) for i, n in enumerate(x.shape))
    shape = tuple(end - begin for begin, end, _ in bounds)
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
    steps = strides(operand)
    offsets = sum((counting(sizes, axis) * step for axis, step in enumerate(steps)), start=0)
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
    offsets = sum((counting(result, j) * steps[i] for i, j in source.items()), start=0)
    start_shape = tuple(1 if axis in window_axes else n for axis, n in enumerate(result))
    starts = {
        axis: graph.reshape(cut(graph, indices, len(indices.shape) - 1, k, k + 1), start_shape)
        for k, axis in enumerate(indexed)
    }
    return _locate(graph, operand, starts, sizes, offsets, result)


def _locate(
    graph: Graph, operand: Shape, starts: dict[int, Node], sizes: Shape, offsets: Any, result: Shape
) -> tuple[Node, Node]:
    flat, valid = graph.constant(offsets, INT), graph.constant(True)
    for axis, start in starts.items():
        clipped = graph.each("min", graph.each("max", start, 0), operand[axis] - sizes[axis])
        flat = graph.each("add", flat, graph.each("mul", clipped, strides(operand)[axis]))
        valid = graph.each("and", valid, graph.each("eq", clipped, start))
    return graph.broadcast(flat, result), valid
