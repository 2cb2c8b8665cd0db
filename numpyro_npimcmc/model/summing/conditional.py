"""The conditional distribution of a site's elements, as a table with a row for each value."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from cachetools import LRUCache

from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.batching import Batch
from numpyro_npimcmc.ir.gradient import NoDerivative, pull_back
from numpyro_npimcmc.ir.graph import Atoms, Graph, Node, ancestors
from numpyro_npimcmc.ir.marks import MarkedGraph
from numpyro_npimcmc.ir.ops import FLOAT, INT, widened
from numpyro_npimcmc.ir.separation import Separation
from numpyro_npimcmc.model.support import TooLarge, find_support
from numpyro_npimcmc.runtime.pattern import content_of
from numpyro_npimcmc.target import held
from numpyro_npimcmc.tracing.function import Function
from numpyro_npimcmc.tracing.operation import Operation, at, shaped
from numpyro_npimcmc.tracing.tape import Call, Tape

MAX_ENTRIES = 4_000_000  # in any array that is computed for the table
MAX_NODES = 2000  # a Python loop over the elements makes more, and takes long to compile
MAX_KEPT_ENTRIES = 8_000_000  # in the constants of the tables that the process keeps


class Conditional:
    """Its operations take the tape's loads.

    ``total`` gives the log of the sum of the weight over all values of the site. ``draw`` also
    takes a uniform draw for each element. It gives held coordinates from the conditional
    distribution, and the log of their probability.

    :param tape: reads the site, and computes the terms that depend on it.
    """

    def __init__(self, tape: Tape, terms: Sequence[int]) -> None:
        self._tape, (read,) = tape, tape.reads
        self._graph = graph = MarkedGraph(all_held=True)
        self._inputs = [
            Node(aval.shape, widened(aval.dtype), smooth=smooth) for _, aval, smooth in tape.loads
        ]
        self._avals, self._shape = [load.aval for load in tape.loads], read.shape
        site = Node(read.shape, FLOAT, smooth=True, atoms=Atoms.NONE)
        nodes = self._inline({read.slot: site})
        support = find_support(nodes.values(), site)
        self._coordinates = np.array([held(value) for value in support.values])
        if len(self._coordinates) * site.size > MAX_ENTRIES:
            raise TooLarge
        shares, rest = Separation(graph, site).split([nodes[slot] for slot in terms])
        if len(ancestors([shares])) > MAX_NODES:
            raise TooLarge
        batch = Batch(graph, site, self._coordinates)
        self._table = batch.of(shares)
        rest = graph.reshape(indexing.cut(graph, batch.of(rest), 0, 0, 1), ())  # alike in all rows
        self._total = graph.each("add", _sum(graph, self._log_sum_exp()), rest)
        (total,) = graph.without_marks([self._total])
        function = Function(self._inputs, [total], self._avals, [shaped((), FLOAT)], 0)
        if any(node.size > MAX_ENTRIES for node in function.nodes):
            raise TooLarge
        self.total = _Total(function, self._total)
        self.entries = sum(node.size for node in function.nodes if node.value is not None)

    def _inline(self, nodes: dict[int, Node]) -> dict[int, Node]:
        """The node of each slot."""
        graph, tape = self._graph, self._tape
        nodes |= {load.slot: node for load, node in zip(tape.loads, self._inputs, strict=True)}
        nodes |= {slot: graph.constant(x) for slot, x in enumerate(tape.slots) if x is not None}
        for step in tape.steps:
            if isinstance(step, Call):
                args, operation = [nodes[slot] for slot in step.inputs], step.operation
                results = operation.function.inline(graph, args, operation.sizes)
                nodes.update(zip(step.outputs, results, strict=True))
        return nodes

    @functools.cached_property
    def _scaled(self) -> tuple[Node, Node]:
        """For each element, the largest share, and the weight of each value relative to that."""
        graph = self._graph
        top = graph.apply(ops.reduce("max", (0,)), [self._table], self._table.shape[1:])
        top = graph.stop_gradient(graph.each(ops.WHERE, graph.each("is_finite", top), top, 0.0))
        return top, graph.each("exp", graph.each("sub", self._table, top))

    def _log_sum_exp(self) -> Node:
        top, weights = self._scaled
        return self._graph.each("add", top, self._graph.each("log", _sum(self._graph, weights)))

    @functools.cached_property
    def draw(self) -> Operation:
        graph, (count, size) = self._graph, self._table.shape
        uniform = Node(self._shape, FLOAT, smooth=True, atoms=Atoms.NONE)
        sums = graph.apply(ops.accumulate("sum", 0), [self._scaled[1]], (count, size))
        levels = graph.each("div", sums, indexing.cut(graph, sums, 0, count - 1, count))
        passed = graph.each("ge", graph.each("sub", graph.reshape(uniform, (size,)), levels), 0.0)
        rows = _sum(graph, graph.each(ops.BOOL_TO_INT, passed, dtype=INT))
        rows = graph.each("min", rows, count - 1)
        places = graph.each("add", graph.each("mul", rows, size), graph.constant(np.arange(size)))
        chances = graph.each("sub", indexing.take(graph, self._table, places), self._log_sum_exp())
        coordinates = indexing.take(graph, graph.constant(self._coordinates), rows)
        outputs = [graph.reshape(coordinates, self._shape), _sum(graph, chances)]
        avals = [shaped(self._shape, FLOAT), shaped((), FLOAT)]
        inputs, outputs = [*self._inputs, uniform], graph.without_marks(outputs)
        return at(Function(inputs, outputs, [*self._avals, avals[0]], avals, 0))


class _Total(Operation):
    """:param marked: the function's result, with the marks for its derivative."""

    def __init__(self, function: Function, marked: Node) -> None:
        super().__init__(function, (), None)
        self._marked = marked

    def pullback(self, used: tuple[int, ...]) -> Operation | None:
        return self._pullback

    @functools.cached_property
    def _pullback(self) -> Operation | None:
        function, cotangent = self.function, Node((), FLOAT, smooth=True, atoms=Atoms.NONE)
        try:
            slopes = pull_back(_Backward(cotangent), function.inputs, [(self._marked, cotangent)])
        except NoDerivative:
            return None
        avals = [aval for aval, smooth in self.signature if smooth]
        in_avals = [*function.in_avals, *function.out_avals]
        return at(Function([*function.inputs, cotangent], slopes, in_avals, avals, 0))


class _Backward(Graph):
    """A graph in which a cotangent of zero stays zero, whatever it is multiplied by.

    A value that the data rule out has no weight, but its share may have an infinite slope.
    """

    def __init__(self, cotangent: Node) -> None:
        super().__init__()
        self._cotangents, self._seen = {cotangent}, {cotangent}

    def each(self, op: ops.Op | str, *inputs: Node | float, dtype: Any = None) -> Node:
        result = super().each(op, *inputs, dtype=dtype)
        is_product = (op if isinstance(op, str) else op.name) in ("mul", "div")
        if not is_product or any(map(_is_harmless, inputs)) or not self._is_cotangent(result):
            return result
        return super().each(ops.WHERE, super().each("eq", result, result), result, 0.0)

    def _is_cotangent(self, root: Node) -> bool:
        for node in ancestors([root], self._seen):
            if not self._cotangents.isdisjoint(node.inputs):
                self._cotangents.add(node)
        return root in self._cotangents


def _is_harmless(factor: Node | float) -> bool:
    value = factor.value if isinstance(factor, Node) else factor
    return value is not None and bool(np.all(np.isfinite(value) & (value != 0)))


def _sum(graph: Graph, x: Node) -> Node:
    return graph.apply(ops.reduce("sum", (0,)), [x], x.shape[1:])


def conditional_for(tape: Tape, terms: Sequence[int]) -> Conditional:
    """Equal tapes get the same one, and so share their machine code, in later runs too."""
    if not tape.is_pure:
        return Conditional(tape, terms)
    constants = tuple(None if x is None else content_of(x) for x in tape.slots)
    key = (*tape.steps,), (*tape.loads,), constants, (*terms,)
    if (found := _kept.get(key)) is None:
        found = _kept[key] = Conditional(tape, terms)
    return found


_kept: LRUCache[Hashable, Conditional] = LRUCache(
    MAX_KEPT_ENTRIES, lambda each: min(each.entries + 30_000, MAX_KEPT_ENTRIES)
)
