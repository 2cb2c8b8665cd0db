"""Builds cotangents of the right shapes, out of pieces and sums."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Graph, Node
from numpyro_npimcmc.ir.ops import FLOAT, Shape


def summed_to(graph: Graph, x: Node, shape: Shape) -> Node:
    """Undoes a broadcast."""
    padded = (1,) * (len(x.shape) - len(shape)) + shape
    axes = tuple(axis for axis, n in enumerate(x.shape) if n != padded[axis])
    return graph.reshape(sum_over(graph, x, axes) if axes else x, shape)


def zeros(graph: Graph, shape: Shape, dtype: Any = FLOAT) -> Node:
    return graph.broadcast(graph.constant(0, dtype), shape)


def sum_over(graph: Graph, x: Node, axes: Shape) -> Node:
    shape = tuple(n for axis, n in enumerate(x.shape) if axis not in axes)
    return graph.apply(ops.reduce("sum", axes), [x], shape)


class Slab(NamedTuple):
    """A cotangent that is zero outside a range of one axis."""

    axis: int
    start: Any
    stop: Any
    cotangent: Node

    def precedes(self, other: "Slab") -> bool:
        gap = other.start - self.stop
        return self.axis == other.axis and isinstance(gap, int | np.integer) and bool(gap >= 0)


def padded(graph: Graph, slabs: Sequence[Slab], shape: Shape) -> list[Node]:
    """Full arrays with the same sum. Slabs that follow each other, like rows, share one array."""
    runs: list[list[Slab]] = []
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
        arrays.append(joined(graph, [*parts, shape[axis] - end], axis))
    return arrays


def joined(graph: Graph, parts: Sequence[Any], axis: int, fill: float = 0.0) -> Node:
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
