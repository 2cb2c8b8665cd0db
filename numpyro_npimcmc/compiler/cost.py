"""The one model of cost, in rough microseconds. It chooses the tiers and plans warm-up."""

import math
from collections.abc import Iterable

import numpy as np

from numpyro_npimcmc.compiler import ops
from numpyro_npimcmc.compiler.graph import Node
from numpyro_npimcmc.compiler.machine import elements
from numpyro_npimcmc.compiler.ops import INT, PLAIN, Kind

JAX_CALL, NUMPY_CALL, XLA_CALL, STRETCH = 25.0, 0.6, 15.0, 0.03
CALLS_TO_REPAY_LLVM = 100  # both its time and the interpreter's grow with the nodes
MAX_NODES, MAX_ELEMENTS = 20_000, 400_000  # of machine code
MAX_LAG = 40.0  # that XLA would save; it takes about as long to get there and back


def compiled(nodes: Iterable[Node]) -> float:
    """In the fastest tier."""
    return sum(map(_compiled, nodes))


def calls_to_repay_xla(nodes: list[Node]) -> float:
    saving = 0.6 * sum(map(_interpreted, nodes)) - XLA_CALL
    return (40_000 + 1200 * len(nodes)) / saving if saving > 0 else math.inf


def suits_machine_code(nodes: list[Node]) -> bool:
    return len(nodes) <= MAX_NODES and sum(map(lag, nodes)) <= MAX_LAG


def lag(node: Node) -> float:
    """How much longer a node takes in machine code than in XLA."""
    if node.dtype not in PLAIN or node.size > MAX_ELEMENTS:
        return math.inf
    if node.op is None:
        return 0.0
    name, first = node.op.name, node.inputs[0]
    if name == "cumlogsumexp" or (
        name == "mul" and any(is_large_integer(x.value) for x in node.inputs)
    ):
        return math.inf
    if name == "argsort":
        return 5e-4 * node.size * max(node.shape[node.op.axes[0]] - 50, 0)
    if node.op is ops.MATMUL and len(first.shape) > 1 < len(node.inputs[1].shape):
        return 1e-4 * node.size * first.shape[-1]
    return 0.01 * (node.size - 1) * (name in elements.CALLS and name != "lgamma")


def is_large_integer(value: object) -> bool:
    """A product with it may have more digits than a double."""
    array = np.asarray(0 if value is None else value)
    return array.dtype == INT and bool(np.any(abs(array) > 2**22))


def _compiled(node: Node) -> float:
    if node.op is None or node.op.kind is Kind.REARRANGE:
        return 0.0
    if node.op.kind is Kind.OPAQUE:
        return JAX_CALL
    return 0.002 + 0.0002 * max(x.size for x in (node, *node.inputs))


def _interpreted(node: Node) -> float:
    if node.op is None or node.op.kind is Kind.OPAQUE:
        return _compiled(node)
    return 2.5 * _compiled(node) + (NUMPY_CALL if node.size > 12 else 0.05 * node.size)
