"""Calls from machine code into Python, for an instruction that has no compiled form."""

import ctypes
from collections.abc import Sequence
from types import NoneType

import numpy as np

from numpyro_npimcmc.compiler.graph import Node
from numpyro_npimcmc.native.lowering import Linked
from numpyro_npimcmc.native.primitives import Memory

_PROTOTYPE = ctypes.PYFUNCTYPE(None, ctypes.POINTER(ctypes.c_double))


def in_python(
    node: Node, inputs: Sequence[np.ndarray | None], outputs: Sequence[np.ndarray]
) -> Linked:
    """A function of the memory. Its results are NaN if it fails, and a real run then says why.

    :param inputs: their offsets, or None for a constant.
    """
    assert node.op is not None
    function, operands = node.op.numpy, list(zip(node.inputs, inputs, strict=True))
    size = 1 + max(int(x.max(initial=0)) for x in (*inputs, *outputs) if x is not None)

    def call(pointer: ctypes._Pointer) -> None:  # type: ignore[type-arg]
        memory = np.ctypeslib.as_array(pointer, (size,))
        try:
            args = [
                x.value if at is None else np.asarray(memory[at], x.dtype) for x, at in operands
            ]
            results = function(*args)
        except Exception:
            results = [np.nan] * len(outputs)
        for offsets, result in zip(outputs, results, strict=True):
            memory[offsets] = result

    callback = _PROTOTYPE(call)
    return Linked(ctypes.cast(callback, ctypes.c_void_p).value or 0, (Memory,), NoneType, callback)
