"""Computes nodes for several values of one input at once, along a new first axis."""

from collections.abc import Iterable

import numpy as np

from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.graph import Graph, Node, ancestors
from numpyro_npimcmc.ir.ops import Kind
from numpyro_npimcmc.ir.separation import Inseparable, as_sum, runs_along_an_axis
from numpyro_npimcmc.ir.sizes import Shape


class Batch:
    """In row v of a result, every element of the input ``site`` has the value ``values[v]``.

    The copy of a node keeps size 1 in each axis along which it does not vary. So ``log(sds[z])``
    takes one logarithm for each value of z, however many elements z has.
    """

    def __init__(self, graph: Graph, site: Node, values: np.ndarray) -> None:
        self._graph, self._size, self._seen = graph, len(values), {site}
        self._copies = {site: graph.constant(values.reshape(-1, *[1] * len(site.shape)))}

    def of(self, node: Node) -> Node:
        """Raises :class:`Inseparable` at an instruction that cannot take a further axis."""
        return self._graph.broadcast(self._copy(node), (self._size, *node.shape))

    def _copy(self, root: Node) -> Node:
        for node in ancestors([root], self._seen):
            if any(x in self._copies for x in node.inputs):
                copy = self._make_copy(node)
                copy = copy.inputs[0] if copy.made_by("broadcast") else copy
                ones = (1,) * (1 + len(node.shape) - len(copy.shape))
                self._copies[node] = self._graph.reshape(copy, (*ones, *copy.shape))
        return self._copies.get(root) or self._graph.reshape(root, (1, *root.shape))

    def _make_copy(self, node: Node) -> Node:
        graph, op, inputs = self._graph, node.op, node.inputs
        assert op is not None
        if op.kind is Kind.ELEMENTWISE:
            args = (self._with_rank(x, node.shape) if x in self._copies else x for x in inputs)
            return graph.each(op, *args, dtype=node.dtype)
        if op.name == "broadcast":
            return self._with_rank(inputs[0], node.shape)
        if op.name == "reshape":
            return self._reshape(inputs[0], node.shape)
        if op.name == "transpose":
            x, order = self._copy(inputs[0]), (0, *(axis + 1 for axis in op.parameters[0]))
            return graph.apply(ops.transpose(order), [x], tuple(x.shape[axis] for axis in order))
        if op.name == "window":
            x = self._whole(inputs[0], range(len(node.shape)))
            bounds = (None, None, 1), *op.parameters[0]
            return graph.apply(ops.window(bounds), [x], (x.shape[0], *node.shape))
        if op.name == "concatenate":
            moved = ops.concatenate(op.parameters[0] + 1)
            return graph.apply(moved, list(map(self.of, inputs)), (self._size, *node.shape))
        if op.kind is Kind.REDUCE or runs_along_an_axis(op):
            return self._along_axes(op, node)
        if op is ops.TAKE and inputs[0] not in self._copies:
            return indexing.take(graph, inputs[0], self._copy(inputs[1]))
        if op is ops.TAKE:
            return indexing.take(graph, self.of(inputs[0]), self._places(*inputs))
        if op.name == "put_add":
            places = self._places(*inputs[:2])
            return indexing.put(graph, "add", self.of(inputs[0]), places, self.of(inputs[2]), None)
        if op is ops.MATMUL:
            return self._copy(as_sum(graph, node))
        raise Inseparable

    def _with_rank(self, node: Node, shape: Shape) -> Node:
        """The node's copy, ready to broadcast against the copy of a node of this shape."""
        x = self._copy(node)
        ones = (1,) * (len(shape) - len(node.shape))
        return self._graph.reshape(x, (x.shape[0], *ones, *x.shape[1:]))

    def _whole(self, node: Node, axes: Iterable[int]) -> Node:
        """The node's copy, with these axes at their full size."""
        x = self._copy(node)
        shape = list(x.shape)
        for axis in axes:
            shape[axis + 1] = node.shape[axis]
        return self._graph.broadcast(x, tuple(shape))

    def _reshape(self, node: Node, shape: Shape) -> Node:
        x = self._copy(node)
        if x.size == x.shape[0]:
            return self._graph.reshape(x, (x.size, *[1] * len(shape)))
        if [n for n in node.shape if n != 1] == [n for n in shape if n != 1]:
            kept = (own for own, n in zip(x.shape[1:], node.shape, strict=True) if n != 1)
            shape = tuple(1 if n == 1 else next(kept) for n in shape)
        else:
            x = self._whole(node, range(len(node.shape)))
        return self._graph.reshape(x, (x.shape[0], *shape))

    def _along_axes(self, op: ops.Op, node: Node) -> Node:
        assert op.factory is not None
        x, axes = self._whole(node.inputs[0], op.axes), tuple(axis + 1 for axis in op.axes)
        moved = op.factory(*op.parameters[:-1], axes if op.kind is Kind.REDUCE else axes[0])
        keeps = len(node.shape) == len(node.inputs[0].shape)
        shape = tuple(n for axis, n in enumerate(x.shape) if keeps or axis not in axes)
        return self._graph.apply(moved, [x], shape, node.dtype)

    def _places(self, vector: Node, indices: Node) -> Node:
        """Turns indices into a vector into those into its flattened copy."""
        starts = np.arange(self._size).reshape(-1, *[1] * len(indices.shape)) * vector.size
        return self._graph.each("add", self._graph.constant(starts), self._copy(indices))
