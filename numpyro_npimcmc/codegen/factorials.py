"""`lgamma` of a count comes from a table. The densities of most discrete distributions need it."""

import numpy as np
from scipy import special

from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import FLOAT, Kind
from numpyro_npimcmc.native.primitives import double_at, select, to_bits

SIZE = 2**16
OUT_OF_RANGE = f"({{0}} != round_even({{0}})) | ({{0}} >= {SIZE}.0)"
"""A test for arguments that the table lacks. A loop that meets one is run again without it."""

_TABLE = special.gammaln(np.arange(SIZE, dtype=float))
_START = _TABLE.ctypes.data
_KEEP_WHOLE = {"abs", "add", "max", "min", "mul", "neg", "sub", "to_float", "to_single", "where"}


def tabled_lgamma(x: float) -> float:
    """Negative whole numbers share the entry for zero, which is infinite."""
    index = to_bits(select(x > 0.0, x, 0.0) + 4503599627370496.0) & (SIZE - 1)  # 2**52
    return double_at(_START, index)


def seems_whole(node: Node, depth: int = 8) -> bool:
    """Whether the table is worth trying. A wrong guess costs only time."""
    if node.dtype != FLOAT:
        return True
    if node.value is not None:
        return bool(np.all((node.value == np.rint(node.value)) & (node.value < SIZE)))
    if node.op is None or node.smooth or not depth:
        return False
    keeps = node.op.name in _KEEP_WHOLE or node.op.kind is Kind.REARRANGE
    return keeps and all(seems_whole(x, depth - 1) for x in node.inputs)
