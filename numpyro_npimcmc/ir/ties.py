"""Keeps the ties that have positive probability, such as ``clip(x, 0, 0.7) * 10 >= 7``.

Only a value that is discrete or has atoms can be in such a tie. Two things could break it.

A graph computes in 64 bits, on constants that JAX has rounded to 32. So the model's own arithmetic
rounds a result as JAX would, wherever its operands are discrete or lie on an atom. An atom shows in
the value: it fits into 32 bits, and a continuous draw almost never does.

The compiled tiers may change the last bits of a result. They must not where a tie can see them.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import RESULTS, Atoms, Graph, Node, ancestors
from numpyro_npimcmc.ir.ops import BOOL, FLOAT

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_DISCONTINUOUS = _COMPARISONS | {
    *("ceil", "floor", "rem", "round_away", "round_even", "sign", "truncate"),
    *("argmax", "argmin", "argsort", "searchsorted_left", "searchsorted_right"),
    *("acos", "acosh", "asin", "atanh", "erf_inv"),  # at the ends of their domains
}
_ENDING_AT_ZERO = {"log", "pow", "rsqrt", "sqrt"}

EXACT_AT_ZERO = {"erf", "exp", "expm1", "log1p", "sin", "tanh"}
"""Every tier gives the same bits for these at zero."""


def as_declared(graph: Graph, eqn: Any, args: Sequence[Node]) -> list[Node]:
    """Rounds the operands of a step function to 32 bits, if all of them are discrete.

    With ``k`` equal to 3, ``k * 0.1 >= 0.3`` holds in 32 bits and in 64, but not with 32-bit
    constants and 64-bit arithmetic.
    """
    if any(x.smooth for x in args):
        return list(args)
    return [_in_single(graph, x, atom) for x, atom in zip(args, eqn.invars, strict=True)]


def rounded(
    graph: Graph,
    eqn: Any,
    result: Node,
    operands: Sequence[Node],
    again: Callable[..., Any] | None = None,
) -> Node:
    """The result of an inexact step, with the digits that JAX keeps wherever a tie is possible.

    :param again: takes the step on other operands. It is needed unless the step is elementwise.
    """
    if not graph.rounds or eqn.outvars[0].aval.dtype != np.float32:
        return result
    if not result.smooth:
        return _in_single(graph, result, eqn.outvars[0])
    fewest = min(x.atoms for x in operands if x.smooth)
    is_exact_on_atoms = fewest is Atoms.AT_ZERO and eqn.primitive.name not in ("acos", "atan2")
    if result in operands or fewest is Atoms.NONE or is_exact_on_atoms:
        return result
    if again is not None:
        singles = [graph.each(ops.TO_SINGLE, x) if x.smooth else x for x in operands]
        on_atoms = graph.each("eq", result, again(*singles))
    else:
        on_atoms = graph.constant(True)
        for x in operands:
            if x.smooth:
                on_atoms = graph.each("and", on_atoms, graph.each(ops.IS_SINGLE, x))
    return graph.each(ops.ROUND_WHERE, on_atoms, result)


def _in_single(graph: Graph, x: Node, atom: Any) -> Node:
    exact = x.made_by("to_single") or (x.made_by("to_float") and x.inputs[0].dtype == BOOL)
    return x if exact or atom.aval.dtype != np.float32 else graph.each(ops.TO_SINGLE, x)


def needing_every_bit(nodes: Iterable[Node], reported: Iterable[Node]) -> set[Node]:
    """The nodes whose last bits can decide a tie, among ``nodes`` or in a reported value."""
    steps, pending = list(filter(_sees_last_bit, nodes)), list(reported)
    # A quotient of diffuse values can be in a tie too, as in ``x / x[0] == 1``.
    quotients = {node for node in ancestors([*steps, *pending]) if node.made_by("div")}
    for node in steps:
        if node.dtype == RESULTS or not any(x.is_diffuse for x in node.inputs):
            pending += node.inputs
    found = set[Node]()
    while pending:
        node = pending.pop()
        if node in found or node.dtype != FLOAT or node.is_diffuse:
            continue
        found.add(node)
        if node.op in (ops.TO_SINGLE, ops.ROUND_WHERE):  # rounding hides its operand's last bits
            node = node.inputs[-1]
        # The only atom of a product with a diffuse value is zero.
        if not (node.made_by("mul") and any(x.is_diffuse for x in node.inputs)):
            pending += node.inputs
    return {node for node in found if not _is_exact_on_its_atom(node)} | quotients


def _is_exact_on_its_atom(node: Node) -> bool:
    """As ``exp(-distances / scale)`` is, whose only atom comes from a distance of zero."""
    if node.op is None or node.op.name not in EXACT_AT_ZERO:
        return False
    (x,) = node.inputs
    return x.smooth and x.atoms is Atoms.AT_ZERO


def _sees_last_bit(node: Node) -> bool:
    if node.op is None:
        return False
    if node.dtype == RESULTS:  # a loop or a call, for all that we know
        return True
    if node.op.name in _COMPARISONS:
        return not any(_is_clear(*pair) for pair in (node.inputs, node.inputs[::-1]))
    if node.op.name in _ENDING_AT_ZERO:
        return node.inputs[0].made_by("sub")
    return node.op.name in _DISCONTINUOUS


def _is_clear(x: Node, other: Node) -> bool:
    """Whether a comparison is one of the common checks that no last bit can change."""
    is_infinite = other.equals(np.inf) or other.equals(-np.inf)
    return x is other or is_infinite or (x.made_by("exp") and other.equals(0))
