"""The conditional distribution of a site's elements, as a table with a row for each value."""

import functools
from collections.abc import Sequence

import numpy as np

from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.batching import Batch
from numpyro_npimcmc.ir.graph import Atoms, Graph, Node, ancestors
from numpyro_npimcmc.ir.marks import MarkedGraph
from numpyro_npimcmc.ir.ops import FLOAT, INT, widened
from numpyro_npimcmc.ir.separation import Separation
from numpyro_npimcmc.model.summing.generic import Applied, generalise
from numpyro_npimcmc.model.support import TooLarge, find_support
from numpyro_npimcmc.target import held
from numpyro_npimcmc.tracing.tape import Call, Tape

MAX_ENTRIES = 4_000_000  # in any array that is computed for the table
MAX_NODES = 2000  # a Python loop over the elements makes more, and takes long to compile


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
        self._shape = read.shape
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
        total = graph.each("add", _sum(graph, self._log_sum_exp()), rest)
        if any(node.size > MAX_ENTRIES for node in ancestors([total])):
            raise TooLarge
        self.total = generalise(self._inputs, [total])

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
    def draw(self) -> Applied:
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
        return generalise([*self._inputs, uniform], outputs)


def _sum(graph: Graph, x: Node) -> Node:
    return graph.apply(ops.reduce("sum", (0,)), [x], x.shape[1:])
