"""Splits the terms of a log weight among the elements of one site, if none of them couples two."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.graph import Graph, Node, ancestors
from numpyro_npimcmc.ir.ops import FLOAT, Kind

Span = tuple[np.ndarray, np.ndarray]
"""For each element of a node, the first and the last element of the input that it depends on."""

Linear = Callable[[Node], Node]
"""An elementwise function that commutes with sums, such as a product with a scalar."""

MAX_PRODUCTS = 4_000_000  # in a product of matrices, for it to be followed element by element

# These keep the sum of an array. The roundings change only the last of 32 bits.
_KEEPING_THE_SUM = "sum", "reshape", "transpose", "to_float", "to_single", "round_where"


class Inseparable(Exception):
    """A term may depend on several elements of the site in a way that is no plain sum."""


class Separation:
    """Tracks which elements of the input ``site`` each node depends on."""

    def __init__(self, graph: Graph, site: Node) -> None:
        self._graph, self._size, self._seen = graph, site.size, {site}
        elements = np.arange(site.size).reshape(site.shape)
        self._spans: dict[Node, Span] = {site: (elements, elements)}  # of those that depend on it

    def depends(self, root: Node) -> bool:
        for node in ancestors([root], self._seen):
            if any(x in self._spans for x in node.inputs):
                first, last = (np.broadcast_to(end, node.shape) for end in self._propagate(node))
                self._spans[node] = first, last
        return root in self._spans

    def split(self, terms: Sequence[Node]) -> tuple[Node, Node]:
        """A vector with each element's share of the sum of the terms, and the rest of that sum.

        The rest does not depend on the site. As in the weight itself, a share that has become
        ``-inf`` stays so, even if a later term is NaN.
        """
        arrays = list(self.summands(terms))
        if any(map(self.couples, arrays)):
            raise Inseparable
        rest = [self._sum(array) for array in arrays if not self.depends(array)]
        shares: list[Node] = []
        for is_regular, alike in itertools.groupby(filter(self.depends, arrays), self._is_regular):
            if is_regular:
                shares += map(self._sum_by_axes, alike)
            else:
                scattered, ownerless = self._sum_by_owners(list(alike))
                shares.append(scattered)
                rest += ownerless
        zero = self._graph.constant(0.0)
        total = functools.reduce(self._add, shares) if shares else zero
        add = functools.partial(self._graph.each, "add")
        return self._graph.broadcast(total, (self._size,)), functools.reduce(add, rest, zero)

    def _add(self, total: Node, term: Node) -> Node:
        each = self._graph.each
        return each(ops.WHERE, each("eq", total, -math.inf), total, each("add", total, term))

    # Summing an array by the elements of the site that own its entries

    def _sum(self, array: Node) -> Node:
        axes = tuple(range(len(array.shape)))
        return self._graph.apply(ops.reduce("sum", axes), [array], ()) if axes else array

    def _layout(self, array: Node) -> tuple[int, int, int]:
        """A guess at a shape for the array in which the middle axis runs over the site."""
        owners = self._spans[array][0].ravel()
        inner = int(np.argmax(owners != owners[0])) or owners.size
        return owners.size // (inner * self._size), self._size, inner

    def _is_regular(self, array: Node) -> bool:
        if not array.size or math.prod(shape := self._layout(array)) != array.size:
            return False
        return bool(np.all(self._spans[array][0].reshape(shape) == np.arange(self._size)[:, None]))

    def _sum_by_axes(self, array: Node) -> Node:
        graph, (outer, size, inner) = self._graph, self._layout(array)
        if inner > 1:
            rows = graph.reshape(array, (outer * size, inner))
            array = graph.apply(ops.reduce("sum", (1,)), [rows], (outer * size,))
        if outer > 1:
            columns = graph.reshape(array, (outer, size))
            array = graph.apply(ops.reduce("sum", (0,)), [columns], (size,))
        return graph.reshape(array, (size,))

    def _sum_by_owners(self, arrays: list[Node]) -> tuple[Node, list[Node]]:
        """Also returns the sum of the entries that belong to no element, if there are any."""
        graph, size = self._graph, self._size
        owners = np.concatenate([self._spans[array][0].ravel() for array in arrays])
        entries, *others = (graph.reshape(array, (array.size,)) for array in arrays)
        if others:
            entries = graph.apply(ops.concatenate(0), [entries, *others], owners.shape)
        zeros = graph.constant(np.zeros(size + 1))  # the last takes what belongs to none
        sums = indexing.put(graph, "add", zeros, graph.constant(owners), entries, None)
        ownerless = graph.reshape(indexing.cut(graph, sums, 0, size, size + 1), ())
        return indexing.cut(graph, sums, 0, 0, size), [ownerless] if size in owners else []

    # Undoing the sums that made a term

    def summands(self, terms: Sequence[Node]) -> Iterator[Node]:
        """Arrays whose entries add up to the sum of the terms, in the terms' order.

        Wherever sums can be undone that far, each entry depends on one element at most.
        """
        pending: list[tuple[Node, tuple[Linear, ...]]] = [(term, ()) for term in reversed(terms)]
        while pending:
            node, outer = pending.pop()
            if self.couples(node) and (parts := self._parts(node)):
                pending += [(x, (*inner, *outer)) for x, *inner in reversed(parts)]
            else:
                yield functools.reduce(lambda x, function: function(x), outer, self._real(node))

    def couples(self, node: Node) -> bool:
        return self.depends(node) and bool(np.any(np.less(*self._spans[node])))

    def _parts(self, node: Node) -> list[list[Any]]:
        """Undoes the instruction that made the node, if it is linear. Each part is an array,
        followed by any :data:`Linear` function to apply to it.
        """
        graph, name = self._graph, node.op and node.op.name
        each, inputs = graph.each, node.inputs
        if name in _KEEPING_THE_SUM:
            return [[inputs[-1]]]
        if name == "concatenate":
            return [[x] for x in inputs]
        if name == "matmul" and node.size * inputs[0].shape[-1] <= MAX_PRODUCTS:
            return [[as_sum(graph, node)]]
        if name == "broadcast":
            return [[inputs[0], lambda x: each("mul", x, node.size / inputs[0].size)]]
        if name not in ("add", "sub", "neg", "mul", "div", "where"):
            return []
        whole = [graph.broadcast(x, node.shape) for x in inputs]
        scalars = [graph.reshape(x, ()) if x.size == 1 else None for x in inputs]
        fixed = [x if x is not None and not self.depends(x) else None for x in scalars]
        if name == "add":
            return [[x] for x in whole]
        if name in ("sub", "neg"):
            return [*([x] for x in whole[:-1]), [whole[-1], functools.partial(each, "neg")]]
        if name == "where" and (test := fixed[0]) is not None:
            return [
                [whole[1], lambda x: each(ops.WHERE, test, x, 0.0)],
                [whole[2], lambda x: each(ops.WHERE, test, 0.0, x)],
            ]
        for position in {"mul": (1, 0), "div": (1,)}.get(name, ()):
            if (factor := fixed[position]) is not None:
                return [[whole[1 - position], lambda x: each(name, x, self._real(factor))]]
        return []

    def _real(self, x: Node) -> Node:
        return x if x.dtype == FLOAT else self._graph.each(ops.TO_FLOAT, x, dtype=FLOAT)

    # Following the elements through the instructions

    def _propagate(self, node: Node) -> Span:
        op, inputs = node.op, node.inputs
        assert op is not None
        firsts, lasts = zip(*map(self._span, inputs), strict=True)
        if op.kind is Kind.ELEMENTWISE:
            return functools.reduce(np.minimum, firsts), functools.reduce(np.maximum, lasts)
        if op.kind is Kind.REARRANGE:
            return op.numpy(*firsts), op.numpy(*lasts)
        if op.kind is Kind.REDUCE or runs_along_an_axis(op):
            keeps = len(node.shape) == len(inputs[0].shape)
            return firsts[0].min(op.axes, keepdims=keeps), lasts[0].max(op.axes, keepdims=keeps)
        if op is ops.TAKE and inputs[1].value is not None:
            return firsts[0].take(inputs[1].value), lasts[0].take(inputs[1].value)
        if op is ops.TAKE and inputs[0] not in self._spans:
            return firsts[1], lasts[1]
        if op.name == "put_add" and (places := inputs[1].value) is not None:
            first = ops.put("min").numpy(firsts[0], places, firsts[2])
            return first, ops.put("max").numpy(lasts[0], places, lasts[2])
        is_small_product = op is ops.MATMUL and node.size * inputs[0].shape[-1] <= MAX_PRODUCTS
        if is_small_product and self.depends(equal := as_sum(self._graph, node)):
            return self._spans[equal]
        return np.array(0), np.array(self._size)

    def _span(self, node: Node) -> Span:
        if node in self._spans:
            return self._spans[node]
        return np.broadcast_to(self._size, node.shape), np.broadcast_to(-1, node.shape)


def runs_along_an_axis(op: ops.Op) -> bool:
    """Whether it treats each row along one axis by itself. That axis is its last parameter."""
    return op.name.startswith("cum") or op.name in ("argmax", "argmin", "argsort")


def as_sum(graph: Graph, product: Node) -> Node:
    """A product of matrices or vectors, as a sum of elementwise products."""
    a, b = product.inputs
    axis = -1
    if len(b.shape) > 1:
        a, axis = graph.reshape(a, (*a.shape, 1)), -2
        if len(a.shape) > 2:
            b = graph.reshape(b, (*b.shape[:-2], 1, *b.shape[-2:]))
    terms = graph.each("mul", a, b)
    return graph.apply(ops.reduce("sum", (len(terms.shape) + axis,)), [terms], product.shape)
