"""Calls of the BLAS and LAPACK that SciPy exports, for each matrix of a batch.

These routines take every argument by reference. So each gets a wrapper in machine code, which takes
numbers by value, stores them in scratch memory, and loops over the batch.
"""

import ctypes
import functools
import re
import sys
from types import NoneType
from typing import Any, NamedTuple

from scipy.linalg import cython_blas, cython_lapack

from numpyro_npimcmc.codegen.writer import Writer
from numpyro_npimcmc.native.jit import Polish, compile_source
from numpyro_npimcmc.native.lowering import Linked
from numpyro_npimcmc.native.primitives import Memory, from_bits
from numpyro_npimcmc.native.special import open_capsule, signature_of

STATUS = 0
"""The argument that LAPACK overwrites with its status. We find failures in the results instead."""

_C_TYPES: dict[str, tuple[type, int]] = {  # the kind of value, and its bytes
    "char": (bytes, 1),
    "double": (float, 8),
    "int": (int, ctypes.sizeof(ctypes.c_int)),
    "long": (int, ctypes.sizeof(ctypes.c_long)),
    "long long": (int, 8),
}


class Batch(NamedTuple):
    """A contiguous array, of which each call gets the next ``stride`` doubles.

    :param holds: the type of number that the routine is to see in that memory.
    """

    place: Any
    stride: Any
    holds: type = float


def call(out: Writer, name: str, count: Any, *arguments: Any) -> None:
    """Writes ``count`` calls of a routine.

    :param arguments: batches, letters as bytes, floats, complex numbers and sizes.
    """
    kinds, values = [], [out.allocate((2 * len(arguments),)), count]
    for x in arguments:
        if isinstance(x, Batch):
            kinds.append((x.holds, True))
            values += [x.place, x.stride]
        else:
            kinds.append((type(x) if isinstance(x, bytes | float | complex) else int, False))
            values += (
                [x.real, x.imag]
                if isinstance(x, complex)
                else [ord(x) if isinstance(x, bytes) else x]
            )
    out.call(_wrapper(name, tuple(kinds)), values)


@functools.cache
def _wrapper(name: str, kinds: tuple[tuple[type, bool], ...]) -> Linked:
    """:param kinds: for each argument its type, and whether it is a batch."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    declared = _parameter_types(signature_of(capsule))
    if [kind for kind, _ in kinds] != [kind for kind, _ in declared]:
        raise RuntimeError(f"SciPy's {name} has an unknown signature, {signature_of(capsule)}.")
    parameters, lines, pointers = ["cells: Memory", "count: int"], [], []
    for i, ((kind, is_batch), (_, width)) in enumerate(zip(kinds, declared, strict=True)):
        pointers.append(f"x{i}[k * stride{i}:]" if is_batch else f"cells[{2 * i}:]")
        if is_batch:
            parameters += [f"x{i}: Memory", f"stride{i}: int"]
        elif kind in (float, complex):
            for cell in range(2 * i, 2 * i + width // 8):
                parameters.append(f"part{cell}: float")
                lines.append(f"cells[{cell}] = part{cell}")
        else:  # a narrow integer must fill the first bytes of its cell
            shift = 0 if sys.byteorder == "little" else 64 - 8 * width
            parameters.append(f"x{i}: int")
            lines.append(f"cells[{2 * i}] = from_bits(x{i} << {shift})")
    lines.append(f"for k in range(count): routine({', '.join(pointers)})")
    source = "\n ".join([f"def {name}({', '.join(parameters)}) -> None:", *lines])
    routine = Linked(open_capsule(capsule), (Memory,) * len(kinds), NoneType, None)
    return compile_source(source, {"routine": routine, "from_bits": from_bits}, Polish.NONE)


def _parameter_types(signature: str) -> list[tuple[type, int]]:
    """What each parameter points to. SciPy can be built with integers of 32 bits or of 64."""
    return [_c_type(name) for name in re.findall(r"(\w[\w ]*) \*", signature)]


def _c_type(name: str) -> tuple[type, int]:
    if name in _C_TYPES:
        return _C_TYPES[name]
    if name.endswith("_d"):  # SciPy's typedef
        return float, 8
    if name.endswith("double_complex"):
        return complex, 16
    # A typedef may hide the width. If the low bytes come first, 64 bits serve for either width.
    if "int64" in name or ("int" in name and sys.byteorder == "little"):
        return int, 8
    raise RuntimeError(f"SciPy's BLAS has a parameter of an unknown type, {name}.")
