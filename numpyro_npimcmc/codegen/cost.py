"""Estimates running times, in rough microseconds, to decide what to compile and to plan warm-up."""

from collections.abc import Collection, Iterable
from typing import Any

from numpyro_npimcmc.codegen import elements, integers, vector_math
from numpyro_npimcmc.ir.graph import RESULTS, Node, ancestors
from numpyro_npimcmc.ir.ops import PLAIN, Kind
from numpyro_npimcmc.ir.sizes import typical

JAX_CALL, LIBRARY_CALL, BLOCK = 25.0, 0.02, 0.03
CALLS_TO_REPAY_LLVM = 100  # in the interpreter on small arrays; both times grow with the nodes
MAX_NODES = 20_000  # of one function in machine code
TURNS = 10  # a guess at the length of a `while_loop`


_PER_ELEMENT = (
    dict.fromkeys([*vector_math.FORMS, "take", "put_add"], 0.0008)
    | dict.fromkeys([*elements.SCALAR, "cumlogsumexp"], LIBRARY_CALL)
    | {"argsort": 0.02}
    | dict.fromkeys(["searchsorted_left", "searchsorted_right"], 0.004)
)


def compiled(nodes: Iterable[Node], exact: Collection[Node] = ()) -> Any:
    """In machine code. If the nodes' sizes have symbols, so has the cost.

    :param exact: the nodes that are known to get the C library in place of a vector form.
    """
    return sum(_compiled(node, node in exact) for node in nodes)


def calls_to_repay_llvm(nodes: int, cost: float) -> float:
    """:param cost: of a call in machine code."""
    return CALLS_TO_REPAY_LLVM * (nodes + 1) / (nodes + 1 + 10 * cost)


def suits_machine_code(nodes: list[Node], checks_integers: bool = False) -> bool:
    """:param checks_integers: whether the caller can fall back on the interpreter when an integer
    is too large. No check reaches into the body of a loop.
    """
    is_checked = checks_integers and not any(node.made_by("loop") for node in nodes)
    is_exact = is_checked or not integers.need_checks(nodes)
    return is_exact and len(nodes) <= MAX_NODES and all(map(_has_machine_code, nodes))


def _has_machine_code(node: Node) -> bool:
    if node.op is None:  # a constant of any other type can only be an argument of JAX's
        return node.dtype in PLAIN or node.value is not None
    if node.op.kind is Kind.OPAQUE:
        return all(dtype in PLAIN for _, dtype in node.op.body)
    return all(x.dtype in (*PLAIN, RESULTS) for x in (node, *node.inputs))


def _compiled(node: Node, is_exact: bool) -> Any:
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
    if is_exact and node.op.name in vector_math.FORMS:
        return size * LIBRARY_CALL
    return 0.001 + size * _PER_ELEMENT.get(node.op.name, 0.0001)
