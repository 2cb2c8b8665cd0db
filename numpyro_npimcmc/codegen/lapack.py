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

from numpyro_npimcmc.codegen.writer import Writer, view
from numpyro_npimcmc.native.jit import Polish, compile_source
from numpyro_npimcmc.native.lowering import Linked
from numpyro_npimcmc.native.primitives import Memory, from_bits
from numpyro_npimcmc.native.special import open_capsule, signature_of

STATUS = 0
"""The argument that LAPACK overwrites with its status. We find failures in the results instead."""

_C_TYPES = {
    "char": ctypes.c_char,
    "double": ctypes.c_double,
    "int": ctypes.c_int,
    "long": ctypes.c_long,
    "long long": ctypes.c_longlong,
}


class Batch(NamedTuple):
    """A contiguous array, of which each call gets the next ``stride`` elements."""

    place: Any
    stride: Any


def call(out: Writer, name: str, count: Any, *arguments: Any) -> None:
    """Writes ``count`` calls of a routine.

    :param arguments: batches, letters as bytes, floats, and sizes.
    """
    kinds = tuple(type(x) if isinstance(x, Batch | bytes | float) else int for x in arguments)
    values = [view(out.allocate((len(arguments),))), count]
    for x in arguments:
        if isinstance(x, Batch):
            values += [view(x.place), x.stride]
        else:
            values.append(ord(x) if isinstance(x, bytes) else x)
    out.call(_wrapper(name, kinds), values)


@functools.cache
def _wrapper(name: str, kinds: tuple[type, ...]) -> Linked:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    declared = _parameter_types(signature_of(capsule))
    expected = [float if kind is Batch else kind for kind in kinds]
    if expected != [type(c_type().value) for c_type in declared]:
        raise RuntimeError(f"SciPy's {name} has an unknown signature, {signature_of(capsule)}.")
    parameters, lines, pointers = ["cells: Memory", "count: int"], [], []
    for i, (kind, c_type) in enumerate(zip(kinds, declared, strict=True)):
        if kind is Batch:
            parameters += [f"x{i}: Memory", f"stride{i}: int"]
            pointers.append(f"x{i}[k * stride{i}:]")
            continue
        # A narrow integer must fill the first bytes of its cell.
        shift = 0 if sys.byteorder == "little" else 64 - 8 * ctypes.sizeof(c_type)
        parameters.append(f"x{i}: {'float' if kind is float else 'int'}")
        lines.append(
            f"cells[{i}] = " + (f"x{i}" if kind is float else f"from_bits(x{i} << {shift})")
        )
        pointers.append(f"cells[{i}:]")
    lines.append(f"for k in range(count): routine({', '.join(pointers)})")
    source = "\n ".join([f"def {name}({', '.join(parameters)}) -> None:", *lines])
    routine = Linked(open_capsule(capsule), (Memory,) * len(kinds), NoneType, None)
    return compile_source(source, {"routine": routine, "from_bits": from_bits}, Polish.NONE)


def _parameter_types(signature: str) -> list[Any]:
    """What each parameter points to. SciPy can be built with integers of 32 bits or of 64."""
    return [_c_type(name) for name in re.findall(r"(\w[\w ]*) \*", signature)]


def _c_type(name: str) -> Any:
    if name in _C_TYPES:
        return _C_TYPES[name]
    if name.endswith("_d"):  # SciPy's typedef
        return ctypes.c_double
    # A typedef may hide the width. If the low bytes come first, 64 bits serve for either width.
    if "int64" in name or ("int" in name and sys.byteorder == "little"):
        return ctypes.c_int64
    raise RuntimeError(f"SciPy's BLAS has a parameter of an unknown type, {name}.")
