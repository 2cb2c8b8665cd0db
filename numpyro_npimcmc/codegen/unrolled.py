"""Instructions on small arrays, as one expression for each element."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import elements
from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import Kind
from numpyro_npimcmc.ir.sizes import at_most

_JOINS = {
    "sum": "{} + {}",
    "prod": "{} * {}",
    "max": "maximum({}, {})",
    "min": "minimum({}, {})",
    "and": "{} & {}",
    "or": "{} | {}",
}


def suits(node: Node, limit: int) -> bool:
    op = node.op
    if op is None or op.is_generic:
        return False
    if not all(x.size and at_most(x.size, limit) for x in (node, *node.inputs)):
        return False
    if op is ops.MATMUL:
        return node.size * node.inputs[0].shape[-1] <= 4 * limit
    is_fixed_take = op is ops.TAKE and node.inputs[1].value is not None
    return is_fixed_take or op.kind in (Kind.ELEMENTWISE, Kind.REARRANGE, Kind.REDUCE)


def unroll(node: Node, operands: Sequence[np.ndarray], assign: Callable[[str], str]) -> np.ndarray:
    """:param assign: names the value of an expression."""
    op = node.op
    assert op is not None
    results: Any
    if op.kind is Kind.REARRANGE:
        results = op.numpy(*operands)
    elif op is ops.TAKE:
        results = operands[0].take(node.inputs[1].value)
    elif op.kind is Kind.ELEMENTWISE:
        results = [assign(elements.expression(node, list(xs))) for xs in np.broadcast(*operands)]
    else:
        if op is ops.MATMUL:
            a, b = operands
            a, b = np.atleast_2d(a), b if b.ndim > 1 else b[:, None]
            products = a[..., None, :] + " * " + b.swapaxes(-1, -2)[..., None, :, :]
            join, rows = _JOINS["sum"], products.reshape(node.size, -1)
        else:
            moved = np.moveaxis(operands[0], op.axes, range(len(op.axes)))
            join, rows = _JOINS[op.name], moved.reshape(-1, node.size).T
        results = [assign(functools.reduce(join.format, row)) for row in rows]
    return np.array(results, object).reshape(node.shape)
