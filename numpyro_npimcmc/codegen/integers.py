"""Machine code keeps integers in doubles, which are exact only up to 2**53.

Only a product with a large constant is likely to get that far. Code that has one checks all its
integers, and leaves an input on which one is too large to the interpreter.
"""

from collections.abc import Iterable

import numpy as np

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Graph, Node
from numpyro_npimcmc.ir.ops import INT, Kind

LARGE, MAX_EXACT = 2**22, 2**52


def is_large(value: object) -> bool:
    """Whether it has an integer with which a product may have more digits than a double."""
    array = np.asarray(0 if value is None else value)
    return array.dtype == INT and bool(np.any(abs(array) > LARGE))


def need_checks(nodes: Iterable[Node]) -> bool:
    return any(
        node.made_by("mul") and any(is_large(x.value) for x in node.inputs) for node in nodes
    )


def any_too_large(graph: Graph, nodes: Iterable[Node]) -> Node:
    """A boolean without axes."""
    result = graph.constant(False)
    for node in nodes:
        if node.dtype == INT and node.size and not (node.op and node.op.kind is Kind.REARRANGE):
            test = graph.each("gt", graph.each("abs", node), MAX_EXACT)
            if node.size != 1:
                test = graph.apply(ops.reduce("or", tuple(range(len(node.shape)))), [test], ())
            result = graph.each("or", result, graph.reshape(test, ()))
    return result
