"""Computes just those entries of a sum that one element of a site touches.

In a chain or on a lattice they are a few, and in a block model one row and one column. So the cost
of an element's conditional distribution does not grow as that of the whole weight does.
"""

import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.graph import Graph, Node, ancestors
from numpyro_npimcmc.ir.ops import FLOAT, INT, Kind
from numpyro_npimcmc.ir.separation import MAX_PRODUCTS, Inseparable, Separation, as_sum

MAX_NEIGHBOURS = 12  # elements of the site on which one entry may depend
MAX_ENTRIES = 4_000_000  # in a table of indices
MAX_NODES = 3000  # that are made for one element


class Neighbourhood:
    """The log weight as a function of one element of the integer input ``site``, up to a constant.

    ``result`` has it for each of ``values``. Its only input is the vector ``state``, which holds
    the element's number, then the site, and then the nodes in ``fixed``. Those do not depend on
    the site, and so are computed once for many elements.

    :raises Inseparable: if some entry depends on many elements, or in a way that is not known.
    """

    def __init__(self, site: Node, terms: Sequence[Node], values: range) -> None:
        self._graph = graph = Graph()
        self._site, self._values = site, values
        self._separation = separation = Separation(graph, site)
        self._touches: dict[Node, Any] = {site: sparse.identity(site.size, bool, "csr")}
        self._entries: dict[tuple[Node, Node], Node] = {}
        self._tables: dict[Hashable, Node] = {}
        self._offsets: dict[Node, int] = {site: 1}
        self._state, self._end = Node((1,), FLOAT), 1 + site.size  # its size is not known yet
        self._element = self._read(graph.constant([[0]]), INT)
        arrays = list(filter(separation.depends, separation.summands(terms)))
        self.is_coupled, total = any(map(separation.couples, arrays)), graph.constant(0.0)
        for array in arrays:
            total = graph.each("add", total, self._sum_of_touched(array))
        total = graph.reshape(graph.broadcast(total, (len(values),)), (len(values),))
        self.fixed, self.state = [*self._offsets][1:], Node((self._end,), FLOAT)
        renamed = {self._state: self.state}
        Graph().inline(ancestors([total]), renamed)
        self.result = renamed[total]

    def _sum_of_touched(self, array: Node) -> Node:
        graph, by_element = self._graph, self._touched_by(array).T.tocsr()
        counts = np.diff(by_element.indptr)
        if len(counts) * (width := int(counts.max())) > MAX_ENTRIES:
            raise Inseparable
        is_used = np.arange(max(width, 1)) < counts[:, None]  # the rows are padded to one length
        table = np.zeros(is_used.shape, INT)
        table[is_used] = by_element.indices
        start = graph.each("mul", self._element, table.shape[1])
        row = graph.each("add", start, graph.constant(np.arange(table.shape[1])[None]))
        entries = self._at(array, self._look_up(table, row))
        entries = graph.each(ops.WHERE, self._look_up(is_used, row), entries, 0.0)
        return graph.apply(ops.reduce("sum", (1,)), [entries], entries.shape[:1])

    # Which elements each entry depends on

    def _touched_by(self, root: Node) -> Any:
        """A sparse matrix with a row for each entry of the node, and a column for each element."""
        for node in ancestors([root], set(self._touches)):
            if self._separation.depends(node):
                parts = [self._gather(self._touched_by(x), rows) for x, rows in self._sources(node)]
                touches = self._touches[node] = functools.reduce(lambda a, b: a + b, parts)
                if node.size and np.diff(touches.indptr).max() > MAX_NEIGHBOURS:
                    raise Inseparable
        return self._touches[root]

    def _gather(self, touches: Any, rows: np.ndarray) -> Any:
        """The union of some rows, for each row of ``rows``. A negative number stands for none."""
        if rows.shape == (touches.shape[0], 1) and np.array_equal(rows[:, 0], np.arange(len(rows))):
            return touches
        ours, columns = np.nonzero(rows >= 0)
        pairs = np.ones(len(ours), bool), (ours, rows[ours, columns])
        return sparse.csr_matrix(pairs, shape=(len(rows), touches.shape[0])) @ touches

    def _sources(self, node: Node) -> Iterator[tuple[Node, np.ndarray]]:
        """Each input that depends on the site, and for each entry the ones of it that it uses."""
        op, depends = node.op, self._separation.depends
        assert op is not None
        if op is ops.MATMUL:
            yield self._as_sum(node), np.arange(node.size)[:, None]
        elif op is ops.TAKE:
            table, indices = node.inputs
            if depends(indices):
                yield indices, np.arange(node.size)[:, None]
            if depends(table):
                low, high = (np.clip(x, 0, table.size - 1).ravel() for x in _bounds(indices))
                if node.size * (width := int((high - low).max()) + 1) > MAX_ENTRIES:
                    raise Inseparable
                yield table, np.minimum(low[:, None] + np.arange(width), high[:, None]).astype(INT)
        else:
            pairs = zip(node.inputs, _places(node), strict=True)
            yield from ((x, places) for x, places in pairs if depends(x))

    def _as_sum(self, product: Node) -> Node:
        if product.size * product.inputs[0].shape[-1] > MAX_PRODUCTS:
            raise Inseparable
        return as_sum(self._graph, product)

    # Computing some entries of a node

    def _at(self, node: Node, indices: Node) -> Node:
        """The entries at these flat indices. The first axis is for the values, or has size 1."""
        if (node, indices) not in self._entries:
            if len(self._entries) > MAX_NODES or indices.size > MAX_ENTRIES:
                raise Inseparable
            self._entries[node, indices] = self._compute(node, indices)
        return self._entries[node, indices]

    def _compute(self, node: Node, indices: Node) -> Node:
        graph, op = self._graph, node.op
        if node.size == 1:
            indices = graph.constant(np.zeros((1,) * len(indices.shape), INT))
        if node is self._site:
            shape = (-1, *[1] * (len(indices.shape) - 1))
            values = graph.constant(np.reshape(self._values, shape))
            is_own = graph.each("eq", indices, graph.reshape(self._element, ()))
            return graph.each(ops.WHERE, is_own, values, self._from_state(node, indices))
        if node.value is not None:
            return self._look_up(node.value, indices)
        if not (self._separation.depends(node) or node.made_by("broadcast")):
            return self._from_state(node, indices)
        assert op is not None
        if op is ops.MATMUL:
            return self._at(self._as_sum(node), indices)
        if op is ops.TAKE:
            return self._at(node.inputs[0], self._at(node.inputs[1], indices))
        if op.kind is Kind.REDUCE:
            (places,), rank = _places(node), len(indices.shape)
            starts = graph.reshape(graph.each("mul", indices, places.shape[1]), (*indices.shape, 1))
            rows = graph.each("add", starts, graph.constant(np.arange(places.shape[1])))
            entries = self._at(node.inputs[0], self._look_up(places, rows))
            entries = graph.broadcast(entries, (*entries.shape[:-1], places.shape[1]))
            return graph.apply(ops.reduce(op.name, (rank,)), [entries], entries.shape[:-1])
        everywhere = _places(node)
        args = [
            self._at(x, self._look_up(np.maximum(places, 0), indices))
            for x, places in zip(node.inputs, everywhere, strict=True)
        ]
        if op.kind is Kind.ELEMENTWISE:
            return graph.each(op, *args, dtype=node.dtype)
        result = args[0]
        for arg, places in zip(args[1:], everywhere[1:], strict=True):  # of a concatenation
            result = graph.each(ops.WHERE, self._look_up(places >= 0, indices), arg, result)
        return result

    def _look_up(self, table: np.ndarray, indices: Node) -> Node:
        """Entries of a constant. Two look-ups in a row become one."""
        graph, table = self._graph, table.ravel()
        if indices.op is ops.TAKE and (inner := indices.inputs[0].value) is not None:
            table, indices = table[inner], indices.inputs[1]
        if np.all(table == table[0]):
            return graph.constant(table[0].reshape((1,) * len(indices.shape)))
        if table.dtype == INT and np.array_equal(table, np.arange(table.size)):
            return indices
        key = table.dtype, table.tobytes()
        if key not in self._tables:
            self._tables[key] = graph.constant(table)
        return indexing.take(graph, self._tables[key], indices)

    def _from_state(self, node: Node, indices: Node) -> Node:
        if node not in self._offsets:
            self._offsets[node], self._end = self._end, self._end + node.size
        return self._read(self._graph.each("add", indices, self._offsets[node]), node.dtype)

    def _read(self, indices: Node, dtype: Any) -> Node:
        graph = self._graph
        entries = graph.apply(ops.TAKE, [self._state, indices], indices.shape, FLOAT)
        if dtype == INT:
            return graph.each(ops.truncate(INT), entries, dtype=INT)
        return graph.each("ne", entries, 0.0) if dtype == ops.BOOL else entries


class Tabulating(Graph):
    """A graph in which ``log(table[z])`` becomes ``log(table)[z]``, if the table is the smaller."""

    def each(self, op: ops.Op | str, *inputs: Node | float, dtype: Any = None) -> Node:
        arrays = [x for x in inputs if isinstance(x, Node) and x.shape]
        if arrays and all(x.op is ops.TAKE for x in arrays):
            table, indices = arrays[0].inputs
            sources = {(x.inputs[0].size, x.inputs[1]) for x in arrays}
            if len(sources) == 1 and table.size < indices.size:
                tables = [x.inputs[0] if isinstance(x, Node) and x.shape else x for x in inputs]
                return indexing.take(self, super().each(op, *tables, dtype=dtype), indices)
        return super().each(op, *inputs, dtype=dtype)


def _places(node: Node) -> list[np.ndarray]:
    """For each input, a row for each entry of the node, with the input's entries that it uses.

    Minus one stands for none.
    """
    op, inputs = node.op, node.inputs
    assert op is not None
    numbers = [np.arange(x.size).reshape(x.shape) for x in inputs]
    if op.kind is Kind.ELEMENTWISE:
        return [np.broadcast_to(each, node.shape).reshape(-1, 1) for each in numbers]
    if op.kind is Kind.REARRANGE:
        return [
            op.numpy(*(x if x is own else np.full_like(x, -1) for x in numbers)).reshape(-1, 1)
            for own in numbers
        ]
    if op.kind is Kind.REDUCE:
        return [np.moveaxis(numbers[0], op.axes, range(-len(op.axes), 0)).reshape(node.size, -1)]
    raise Inseparable


def _bounds(root: Node) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of an array of indices, the least and the most that it can be."""
    known: dict[Node, Any] = {}
    for node in ancestors([root]):
        name, args = node.op and node.op.name, [known[x] for x in node.inputs]
        ends: Any = -math.inf, math.inf
        if node.dtype != INT:
            pass
        elif node.value is not None:
            ends = node.value, node.value
        elif node.op and (name in ("add", "min", "max") or node.op.kind is Kind.REARRANGE):
            ends = [node.op.numpy(*each) for each in zip(*args, strict=True)]
        elif name == "mul" and all(np.isfinite(end).all() for arg in args for end in arg):
            products = [a * b for a, b in itertools.product(*args)]
            ends = functools.reduce(np.minimum, products), functools.reduce(np.maximum, products)
        known[node] = [np.broadcast_to(end, node.shape).astype(FLOAT) for end in ends]
    return known[root][0], known[root][1]
