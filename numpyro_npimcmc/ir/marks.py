"""Nodes that change a derivative and leave the value alone.

Only the graph that is kept for differentiation has such marks. All that is run or analysed is a
copy without them, so they cost nothing and hide nothing from the other passes.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from numpyro_npimcmc.ir.graph import RESULTS, Graph, Node, ancestors
from numpyro_npimcmc.ir.ops import BOOL, INT, Kind, Op


def _first(*values: Any) -> Any:
    return values[0]


STOP_GRADIENT = Op("stop_gradient", Kind.DENSE, _first)


class MarkedGraph(Graph):
    """A graph that notes where derivatives are not those of its instructions."""

    _has_marks = False
    _has_marked_steps = False  # whether a step function has a slope, as a straight-through one has

    def may_have_slope(self, x: Node) -> bool:
        is_number = x.value is None and x.dtype not in (INT, BOOL)
        return x.smooth or (self._has_marked_steps and is_number)

    def stop_gradient(self, x: Node) -> Node:
        return self._mark(STOP_GRADIENT, x)

    def with_rule(
        self, rule: Callable[..., Any], args: Sequence[Node], results: Sequence[Node]
    ) -> list[Node]:
        """The results of a function, which is now differentiated as a whole by a ``gradient.Rule``.

        The rule gets a dict of cotangents, as for an instruction with several results.
        """
        call = Node((), RESULTS, Op("custom_call", Kind.DENSE, _first, body=rule), tuple(args))
        return [
            self._mark(Op("custom_result", Kind.DENSE, _first, axes=(i,)), y, call)
            for i, y in enumerate(results)
        ]

    def without_marks(self, outputs: Sequence[Node]) -> list[Node]:
        if not self._has_marks:
            return list(outputs)
        copies = unmarked(Graph(self.rounds), ancestors(outputs))
        return [copies[y] for y in outputs]

    def _mark(self, op: Op, x: Node, *others: Node) -> Node:
        if x.dtype in (INT, BOOL):
            return x
        self._has_marks = True
        self._has_marked_steps |= not x.smooth
        return Node(x.shape, x.dtype, op, (x, *others), smooth=x.smooth, atoms=x.atoms)


def unmarked(graph: Graph, nodes: Iterable[Node]) -> dict[Node, Any]:
    """Copies ``nodes`` into ``graph`` without their marks. The inputs stay the same nodes."""
    copies: dict[Node, Any] = {}
    for node in nodes:
        if node.made_by("stop_gradient") or node.made_by("custom_result"):
            copies[node] = copies[node.inputs[0]]
        elif node.made_by("custom_call"):
            copies[node] = None
        elif node.op is None and node.value is None:
            copies[node] = node
        else:
            graph.inline([node], copies)
    return copies
