"""The one model of cost, in rough microseconds. It chooses the tiers and plans warm-up."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import elements, vector_math
from numpyro_npimcmc.ir.graph import RESULTS, Node, ancestors
from numpyro_npimcmc.ir.ops import INT, PLAIN, Kind
from numpyro_npimcmc.ir.sizes import typical

JAX_CALL, BLOCK = 25.0, 0.03
CALLS_TO_REPAY_LLVM = 100  # on small arrays, where both its time and theirs grow with the nodes
MAX_NODES = 20_000  # of one function in machine code
TURNS = 10  # that a `while_loop` is taken to make


_PER_ELEMENT = (
    dict.fromkeys([*vector_math.FORMS, "take", "put_add"], 0.0008)
    | dict.fromkeys([*elements.SCALAR, "cumlogsumexp"], 0.02)
    | {"argsort": 0.02}
    | dict.fromkeys(["searchsorted_left", "searchsorted_right"], 0.004)
)


def compiled(nodes: Iterable[Node]) -> Any:
    """In machine code. If the nodes' sizes have symbols, so has the cost."""
    return sum(map(_compiled, nodes))


def calls_to_repay_llvm(nodes: int, cost: float) -> float:
    """:param cost: of a call in the fastest tier."""
    return CALLS_TO_REPAY_LLVM * (nodes + 1) / (nodes + 1 + 10 * cost)


def suits_machine_code(nodes: list[Node]) -> bool:
    return len(nodes) <= MAX_NODES and all(map(_has_machine_code, nodes))


def _has_machine_code(node: Node) -> bool:
    if node.op is None:  # a constant of any other type can only be an argument of JAX's
        return node.dtype in PLAIN or node.value is not None
    if node.op.kind is Kind.OPAQUE:
        return all(dtype in PLAIN for _, dtype in node.op.body)
    name = node.op.name
    if name == "mul" and any(is_large_integer(x.value) for x in node.inputs):
        return False
    return all(x.dtype in (*PLAIN, RESULTS) for x in (node, *node.inputs))


def is_large_integer(value: object) -> bool:
    """A product with it may have more digits than a double."""
    array = np.asarray(0 if value is None else value)
    return array.dtype == INT and bool(np.any(abs(array) > 2**22))


def _compiled(node: Node) -> Any:
    if node.op is None or node.op.kind is Kind.REARRANGE:
        return 0.0
    if node.op.kind is Kind.OPAQUE:
        return JAX_CALL
    if node.op.kind is Kind.LOOP:
        return (node.op.body.length or TURNS) * compiled(ancestors(node.op.body.outputs))
    size = max((x.size for x in (node, *node.inputs)), key=typical)
    if node.op.name in ("cholesky", "solve_triangular", "matmul"):
        return 0.0001 * size + 2e-5 * node.size * node.inputs[0].shape[-1]
    if node.op.name in ("lu", "complex_lu", "solve_complex_triangular"):
        return 0.3 + 0.001 * size + 2e-5 * size * node.inputs[0].shape[-2]
    return 0.001 + size * _PER_ELEMENT.get(node.op.name, 0.0001)
