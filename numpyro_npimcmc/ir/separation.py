"""Splits the terms of a log weight among the elements of one site, if none of them couples two."""

import functools
from collections.abc import Sequence

import numpy as np

from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.graph import Graph, Node, ancestors
from numpyro_npimcmc.ir.ops import FLOAT, Kind

Span = tuple[np.ndarray, np.ndarray]
"""For each element of a node, the first and the last element of the input that it depends on."""


class Inseparable(Exception):
    """A term may depend on several elements of the site in a way that is no plain sum."""


class Separation:
    """Tracks which elements of the input ``site`` each node depends on.

    :param roots: all the nodes that will be asked about.
    """

    def __init__(self, graph: Graph, site: Node, roots: list[Node]) -> None:
        self._graph, self._size = graph, site.size
        elements = np.arange(site.size).reshape(site.shape)
        self._spans: dict[Node, Span] = {site: (elements, elements)}  # of those that depend on it
        for node in ancestors(roots):
            if any(x in self._spans for x in node.inputs):
                first, last = self._propagate(node)
                self._spans[node] = (
                    np.broadcast_to(first, node.shape),
                    np.broadcast_to(last, node.shape),
                )

    def depends(self, node: Node) -> bool:
        return node in self._spans

    def shares(self, terms: Sequence[Node]) -> Node:
        """Each element's part of the sum of the terms, up to a constant."""
        graph = self._graph
        total = graph.constant(np.zeros(self._size + 1))  # the last takes what belongs to none
        for array, factor in self._expand(terms):
            owners = graph.constant(np.array(self._spans[array][0]))
            values = array if array.dtype == FLOAT else graph.each(ops.TO_FLOAT, array, dtype=FLOAT)
            total = indexing.put(
                graph, "add", total, owners, graph.each("mul", factor, values), None
            )
        return indexing.cut(graph, total, 0, 0, self._size)

    def _expand(self, terms: Sequence[Node]) -> list[tuple[Node, Node]]:
        """Writes the sum of the terms as a sum over arrays, each times a scalar factor.

        Each element of those arrays depends on one element of the site at most.
        """
        found, pending = [], [(term, self._graph.constant(1.0)) for term in terms]
        while pending:
            node, factor = pending.pop()
            if node not in self._spans:
                continue
            first, last = self._spans[node]
            if np.all(first >= last):
                found.append((node, factor))
            else:
                pending += self._parts(node, factor)
        return found

    def _parts(self, node: Node, factor: Node) -> list[tuple[Node, Node]]:
        """Undoes the linear instruction that made the node."""
        each, name, inputs = self._graph.each, node.op and node.op.name, node.inputs
        if name == "sum":
            return [(inputs[0], factor)]
        if name == "round_where":  # the rounding changes only the last of 32 bits
            return [(inputs[1], factor)]
        if any(x.size != node.size for x in inputs if x in self._spans):
            raise Inseparable
        if name in ("reshape", "add"):
            return [(x, factor) for x in inputs]
        if name in ("sub", "neg"):
            return [*((x, factor) for x in inputs[:-1]), (inputs[-1], each("neg", factor))]
        if name in ("mul", "div"):
            for varied, fixed in (inputs, inputs[::-1])[: 1 + (name == "mul")]:
                if fixed.shape == () and fixed not in self._spans:
                    return [(varied, each(name, factor, fixed))]
        raise Inseparable

    def _propagate(self, node: Node) -> Span:
        op, inputs = node.op, node.inputs
        assert op is not None
        nothing = [(np.full(x.shape, self._size), np.full(x.shape, -1)) for x in inputs]
        firsts, lasts = zip(*(map(self._spans.get, inputs, nothing)), strict=True)
        if op.kind is Kind.ELEMENTWISE:
            return functools.reduce(np.minimum, firsts), functools.reduce(np.maximum, lasts)
        if op.kind is Kind.REARRANGE:
            return op.numpy(*firsts), op.numpy(*lasts)
        if op.kind is Kind.REDUCE:
            return firsts[0].min(op.axes), lasts[0].max(op.axes)
        if op is ops.TAKE and inputs[1].value is not None:
            return firsts[0].take(inputs[1].value), lasts[0].take(inputs[1].value)
        if op is ops.TAKE and inputs[0] not in self._spans:
            return firsts[1], lasts[1]
        if op is ops.MATMUL and inputs[1] not in self._spans:
            keeps = len(inputs[1].shape) > 1
            return firsts[0].min(-1, keepdims=keeps), lasts[0].max(-1, keepdims=keeps)
        return np.array(0), np.array(self._size)
