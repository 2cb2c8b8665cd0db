"""Traces a NaN back to its source, to tell a fault of the model from a limit of floating point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Node, ancestors
from numpyro_npimcmc.tracing.flat import FlatTape
from numpyro_npimcmc.tracing.tape import Tape, look_up

# The instructions that are undefined for some finite arguments
_PARTIAL = {"log", "log1p", "sqrt", "rsqrt", "pow", "asin", "acos", "acosh", "atanh", "erf_inv"}


@np.errstate(all="ignore")
def is_undefined(tape: Tape, slot: int, x: Mapping[Any, float]) -> bool:
    """Whether the NaN in a slot stems from a NaN constant, or from leaving a function's domain.

    Otherwise it stems from overflow, underflow or a failed factorisation, which any model can meet
    far out in its tails.
    """
    flat = FlatTape(tape, [slot], checks=False)
    values = {flat.inputs[r.slot]: np.asarray(look_up(x, r.keys, r.shape)) for r in tape.reads}
    for node in ancestors(flat.outputs, set(values)):
        values[node] = (
            node.value if node.op is None else node.op.numpy(*map(values.get, node.inputs))
        )

    def tainted_inputs(node: Node) -> list[Node]:
        """The inputs that hold a NaN which can reach the result."""
        if node.op is ops.WHERE:
            condition, *branches = node.inputs
            taken = values[condition], ~values[condition]
            return [
                b for b, t in zip(branches, taken, strict=True) if np.any(t & _is_nan(values[b]))
            ]
        return [source for source in node.inputs if np.any(_is_nan(values[source]))]

    node = flat.outputs[0]
    while sources := tainted_inputs(node):
        node = sources[0]
    if node.op is None:
        return bool(np.any(_is_nan(values[node])))
    return node.op.name in _PARTIAL and all(np.isfinite(values[x]).all() for x in node.inputs)


def _is_nan(value: Any) -> Any:
    if isinstance(value, list):  # the results of an opaque instruction
        return any(np.any(_is_nan(part)) for part in value)
    return value != value
