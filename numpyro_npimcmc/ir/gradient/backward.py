"""The walk back through a graph, and the table of rules that it follows."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.gradient.arrays import Slab, padded, summed_to, zeros
from numpyro_npimcmc.ir.graph import RESULTS, Graph, Node, ancestors
from numpyro_npimcmc.ir.marks import unmarked
from numpyro_npimcmc.ir.ops import BOOL, INT

Rule = Callable[..., Any]
"""Takes a `Step`, the result's cotangent and the inputs, and gives a cotangent for each input.

It may give None for zero, or a function without arguments, which is called only if that cotangent
is needed. A cotangent may be larger than an input that was broadcast. For an instruction with
several results, the cotangent is a dict from the positions of those that are used.
"""

AnyRule = TypeVar("AnyRule", bound=Rule)

RULES: dict[str, Rule] = {}
FLAT = {"floor", "ceil", "sign", "round_even", "round_away", "stop_gradient"}
"""The instructions whose derivative is zero, besides those that give integers or booleans."""


class NoDerivative(Exception):
    """The gradient would have to pass through an instruction that has no rule."""


class Step:
    """One instruction on the way back. ``step.mul(a, b)`` and the like build elementwise nodes.

    :param wanted: for each input, whether its cotangent is needed.
    """

    def __init__(self, graph: Graph, op: Any, result: Any, wanted: Sequence[bool]) -> None:
        self.graph, self.op, self.result, self.wanted = graph, op, result, wanted

    def __getattr__(self, name: str) -> Callable[..., Node]:
        return functools.partial(
            self.graph.each, ops.WHERE if name == "where" else ops.ELEMENTWISE[name]
        )


def rule(*names: str) -> Callable[[AnyRule], AnyRule]:
    """Registers the rule for the instructions of these names."""

    def register(function: AnyRule) -> AnyRule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def pull_back(
    graph: Graph, inputs: Sequence[Node], seeds: Sequence[tuple[Node, Node]]
) -> list[Node]:
    """Builds the cotangents of the smooth ``inputs`` in ``graph``, with the values that they need.

    :param seeds: outputs of another graph, which may have marks, each with its cotangent.
    """
    nodes = ancestors(output for output, _ in seeds)
    values, varying = unmarked(graph, nodes), {x for x in inputs if x.smooth}
    for node in nodes:
        if node.op and node.op.name not in FLAT and node.dtype not in (INT, BOOL):
            varying.update([] if varying.isdisjoint(node.inputs) else [node])
    terms = defaultdict[Node, list[Any]](list)
    for output, cotangent in seeds:
        terms[output].append(cotangent)
    for node in reversed(nodes):
        if node.op is None or node not in varying or node not in terms:
            continue
        if node.op.name not in RULES:
            raise NoDerivative(node.op.name)
        step = Step(graph, node.op, values[node], [x in varying for x in node.inputs])
        cotangent = _total(graph, node, terms.pop(node))
        found = RULES[node.op.name](step, cotangent, *(values[x] for x in node.inputs))
        for x, term in zip(node.inputs, found, strict=True):
            if x in varying and (term := term() if callable(term) else term) is not None:
                terms[x].append(summed_to(graph, term, x.shape) if type(term) is Node else term)
    return [_total(graph, x, terms[x]) for x in inputs if x.smooth]


def _total(graph: Graph, node: Node, terms: Sequence[Any]) -> Any:
    if node.dtype == RESULTS:
        return {index: cotangent for term in terms for index, cotangent in term.items()}
    slabs = [term for term in terms if type(term) is Slab]
    arrays = [term for term in terms if type(term) is Node] + padded(graph, slabs, node.shape)
    if not arrays:
        return zeros(graph, node.shape, node.dtype)
    return functools.reduce(functools.partial(graph.each, "add"), arrays)


# Marks


@rule("custom_result")
def _custom_result(s: Step, g: Node, value: Node, call: None) -> Any:
    return None, {s.op.axes[0]: g}


@rule("custom_call")
def _custom_call(s: Step, g: dict[int, Node], *args: Node) -> Any:
    return s.op.body(s, g, *args)
