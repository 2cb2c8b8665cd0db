"""Calls from machine code into Python, for an instruction that has no compiled form."""

import ctypes
import dataclasses
from collections.abc import Sequence

import numpy as np

from numpyro_npimcmc.codegen.views import View
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.native import primitives
from numpyro_npimcmc.native.jit import Polish, compile_source
from numpyro_npimcmc.native.lowering import Linked


def in_python(
    node: Node, inputs: Sequence[View | None], outputs: Sequence[View], size: int
) -> Linked:
    """A function of the memory, which returns whether it wrote the results.

    If it did not, the caller must return at once. An ordinary error is then left for the
    interpreter to meet and report. Any other exception, such as Ctrl-C, is still pending.

    :param inputs: their places, or None for a constant.
    :param size: of the memory.
    """
    assert node.op is not None
    function, operands = node.op.numpy, list(zip(node.inputs, inputs, strict=True))
    doubles = ctypes.c_double * max(size, 1)

    def call(address: int) -> bool:
        memory = np.ctypeslib.as_array(doubles.from_address(address))
        args = [x.value if at is None else at.of(memory).astype(x.dtype) for x, at in operands]
        try:
            results = function(*args)
        except Exception:
            return False
        for place, result in zip(outputs, results, strict=True):
            place.of(memory)[...] = result
        return True

    source = f"def call(memory: Memory) -> bool: return call_python({id(call)}, memory)"
    linked = compile_source(source, vars(primitives), Polish.NONE)
    return dataclasses.replace(linked, library=(linked.library, call))
