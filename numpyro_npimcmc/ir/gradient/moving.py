"""The rules for instructions that move elements."""

import functools
import itertools
from typing import Any

from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.gradient.arrays import Slab, padded, zeros
from numpyro_npimcmc.ir.gradient.backward import RULES, Step, rule
from numpyro_npimcmc.ir.graph import Graph, Node
from numpyro_npimcmc.ir.ops import INT, Shape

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
        places = graph.apply(
            s.op, [graph.reshape(indexing.counting(graph, (x.size,), 0), x.shape)], g.shape
        )
        return [_scattered(graph, g, places, x.shape)]
    slab = Slab(0, 0, g.shape[0], g)
    for axis, (start, _, _) in enumerate(bounds):
        if g.shape[axis] != x.shape[axis]:
            (g,) = padded(graph, [slab], (*x.shape[:axis], *g.shape[axis:]))
            slab = Slab(axis, start or 0, (start or 0) + g.shape[axis], g)
    return [slab]


@rule("put_set")
def _put_set(s: Step, g: Node, x: Node, indices: Node, updates: Node) -> Any:
    def of_updates() -> Node:
        """Of several updates of one element, only the one that stays has an effect."""
        taken = indexing.take(s.graph, g, indices)
        if indices.size == 1:
            return taken
        order = indexing.counting(s.graph, (indices.size,), 0)
        stays = s.graph.apply(s.op, [zeros(s.graph, x.shape, INT), indices, order], x.shape)
        return s.where(s.eq(indexing.take(s.graph, stays, indices), order), taken, 0.0)

    cleared = [g, indices, zeros(s.graph, updates.shape)]
    return lambda: s.graph.apply(s.op, cleared, x.shape), None, of_updates


def _scattered(graph: Graph, g: Node, places: Node, shape: Shape) -> Node:
    return indexing.put(graph, "add", zeros(graph, shape), places, g, None)
