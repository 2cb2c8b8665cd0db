"""The degree of a graph's results, as polynomials in some of its inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.ir.graph import Body, Node, ancestors
from numpyro_npimcmc.ir.ops import Kind

CONSTANT, LINEAR, QUADRATIC, NONLINEAR = range(4)
"""The last stands for any higher degree, and for what is no polynomial."""

_ADDITIVE = {"add", "sub", "neg", "sum", "cumsum", "complex", "real", "imag", "to_single"}
_PRODUCTS = {"mul", "matmul"}
_ALMOST_CONSTANT = {"eq", "ne", "is_finite", "is_single"}  # as in a check for NaN
_ORDERINGS = {"lt", "le", "gt", "ge"}
# These are linear in their other inputs, if the one at this position is constant.
_LINEAR_GIVEN = {
    **dict.fromkeys(["where", "round_where", "solve_triangular"], 0),
    **dict.fromkeys(["div", "take", "put_add", "put_set"], 1),
}


def degrees(inputs: Sequence[Node], outputs: Sequence[Node], given: Sequence[int]) -> list[int]:
    """An upper bound on the degree of each output, given that of each input."""
    found: dict[Node, Any] = dict(zip(inputs, given, strict=True))  # a loop has a list
    for node in ancestors(outputs, set(inputs)):
        found[node] = _degree(node, [found[x] for x in node.inputs])
    return [found[node] for node in outputs]


def _degree(node: Node, given: list[Any]) -> Any:
    if (op := node.op) is None or not any(given):
        return CONSTANT
    if op.kind is Kind.LOOP:
        return _of_loop(op.body, given)
    if op.name == "pick":
        return given[0][op.axes[0]] if isinstance(given[0], list) else given[0]
    if op.kind is Kind.REARRANGE or op.name in _ADDITIVE:
        return max(given)
    if op.name in _PRODUCTS:
        return min(sum(given), NONLINEAR)
    if op.name == "square" or (op.name == "pow" and node.inputs[1].equals(2)):
        return min(2 * given[0], NONLINEAR)
    if op.name in _LINEAR_GIVEN and not given[_LINEAR_GIVEN[op.name]]:
        return max(given)
    if op.name in _ALMOST_CONSTANT and any(x.smooth for x in node.inputs):
        return CONSTANT
    if op.name in _ORDERINGS and any(x.equals(np.inf) or x.equals(-np.inf) for x in node.inputs):
        return CONSTANT
    return NONLINEAR


def _of_loop(body: Body, given: list[int]) -> list[int]:
    """Raises the degrees of the carry until a further turn changes none."""
    carry = slice(body.num_consts, body.num_consts + body.num_carry)
    while True:
        results = degrees(body.inputs, body.outputs, given)
        raised = list(map(max, given[carry], results))
        if raised == given[carry]:
            break
        given[carry] = raised
    if body.length is None and raised[0]:  # the number of turns depends on the inputs
        return [NONLINEAR] * len(results)
    return [*raised, *results[body.num_carry :]]
