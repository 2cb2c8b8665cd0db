"""Calls from machine code into Python, for an instruction that has no compiled form."""

import ctypes
import dataclasses
from collections.abc import Sequence

import numpy as np

from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.native import primitives
from numpyro_npimcmc.native.jit import Polish, compile_source
from numpyro_npimcmc.native.lowering import Linked


def in_python(
    node: Node, inputs: Sequence[np.ndarray | None], outputs: Sequence[np.ndarray]
) -> Linked:
    """A function of the memory, which returns whether it wrote the results.

    If it did not, the caller must return at once. An ordinary error is then left for the
    interpreter to meet and report. Any other exception, such as Ctrl-C, is still pending.

    :param inputs: their offsets, or None for a constant.
    """
    assert node.op is not None
    function, operands = node.op.numpy, list(zip(node.inputs, inputs, strict=True))
    size = 1 + max(int(x.max(initial=0)) for x in (*inputs, *outputs) if x is not None)
    doubles = ctypes.c_double * size

    def call(address: int) -> bool:
        memory = np.ctypeslib.as_array(doubles.from_address(address))
        args = [x.value if at is None else np.asarray(memory[at], x.dtype) for x, at in operands]
        try:
            results = function(*args)
        except Exception:
            return False
        for offsets, result in zip(outputs, results, strict=True):
            memory[offsets] = result
        return True

    source = f"def call(memory: Memory) -> bool: return call_python({id(call)}, memory)"
    linked = compile_source(source, vars(primitives), Polish.NONE)
    return dataclasses.replace(linked, library=(linked.library, call))
