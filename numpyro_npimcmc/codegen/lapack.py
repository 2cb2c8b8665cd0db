"""Calls of the BLAS and LAPACK that SciPy exports.

They take every argument by reference, and see a row-major matrix as its transpose.
"""

import ctypes
import functools
import re
import sys
from collections.abc import Sequence
from types import NoneType
from typing import Any

from scipy.linalg import cython_blas, cython_lapack

from numpyro_npimcmc.native.lowering import Linked
from numpyro_npimcmc.native.primitives import Memory
from numpyro_npimcmc.native.special import open_capsule, signature_of

Call = tuple[Linked, list[Any]]

_STATUS = object()  # stands for an integer that LAPACK writes to
_C_TYPES = {
    "char": ctypes.c_char,
    "double": ctypes.c_double,
    "int": ctypes.c_int,
    "long": ctypes.c_long,
    "long long": ctypes.c_longlong,
}


class View(str):
    """The expression for an array in the caller's memory."""


def multiply(views: Sequence[View], rows: int, inner: int, columns: int) -> Call:
    (result, a, b), sizes = views, (columns, rows, inner)
    return _call("dgemm", b"N", b"N", *sizes, 1.0, b, columns, a, inner, 0.0, result, columns)


def cholesky(matrix: View, size: int) -> Call:
    """In place. On failure the diagonal has an entry that is not positive."""
    return _call("dpotrf", b"U", size, matrix, size, _STATUS)


def solve_triangular(
    views: Sequence[View], rows: int, columns: int, flags: tuple[bool, ...]
) -> Call:
    """In place of the second operand."""
    a, b = views
    left_side, lower, transpose, unit_diagonal = flags
    triangle, diagonal = b"U" if lower else b"L", b"U" if unit_diagonal else b"N"
    size = rows if left_side else columns
    if rows * columns == size:
        turned = b"T" if transpose != left_side else b"N"
        return _call("dtrsv", triangle, turned, diagonal, size, a, size, b, 1)
    options = b"R" if left_side else b"L", triangle, b"T" if transpose else b"N", diagonal
    return _call("dtrsm", *options, columns, rows, 1.0, a, size, b, columns)


def _call(name: str, *arguments: Any) -> Call:
    """Each argument must have the type that the routine's signature declares."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    declared = _parameter_types(signature_of(capsule))
    kinds = [int if x is _STATUS else float if isinstance(x, View) else type(x) for x in arguments]
    if kinds != [type(c_type().value) for c_type in declared]:
        raise RuntimeError(f"SciPy's {name} has an unknown signature, {signature_of(capsule)}.")
    cells = [
        x if isinstance(x, View) else ctypes.addressof(_cell(c_type, x))
        for x, c_type in zip(arguments, declared, strict=True)
    ]
    types = tuple(Memory if isinstance(x, View) else int for x in arguments)
    return _routine(open_capsule(capsule), types), cells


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


@functools.cache
def _routine(address: int, types: tuple[Any, ...]) -> Linked:
    return Linked(address, types, NoneType, None)


@functools.cache
def _cell(c_type: Any, value: Any) -> Any:
    return c_type() if value is _STATUS else c_type(value)
