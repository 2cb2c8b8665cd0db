"""Calls of the BLAS and LAPACK that SciPy exports.

They take every argument by reference, and see a row-major matrix as its transpose.
"""

import ctypes
import functools
from collections.abc import Sequence
from types import NoneType
from typing import Any

from scipy.linalg import cython_blas, cython_lapack

from numpyro_npimcmc.native.lowering import Linked
from numpyro_npimcmc.native.primitives import Memory
from numpyro_npimcmc.native.special import open_capsule

Call = tuple[Linked, list[Any]]


class View(str):
    """The expression for an array in the caller's memory."""


def multiply(views: Sequence[View], rows: int, inner: int, columns: int) -> Call:
    (result, a, b), sizes = views, (columns, rows, inner)
    return _call("dgemm", b"N", b"N", *sizes, 1.0, b, columns, a, inner, 0.0, result, columns)


def cholesky(matrix: View, size: int) -> Call:
    """In place. On failure the diagonal has an entry that is not positive."""
    return _call("dpotrf", b"U", size, matrix, size, _Status())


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


class _Status:
    """A place for LAPACK to write to."""

    cell = ctypes.c_int()


def _call(name: str, *arguments: Any) -> Call:
    types = tuple(Memory if isinstance(x, View) else int for x in arguments)
    cells = (
        x
        if isinstance(x, View)
        else ctypes.addressof(x.cell if isinstance(x, _Status) else _cell(x))
        for x in arguments
    )
    return _routine(name, types), list(cells)


@functools.cache
def _routine(name: str, types: tuple[Any, ...]) -> Linked:
    exported = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    return Linked(open_capsule(exported[name]), types, NoneType, None)


@functools.lru_cache(maxsize=None, typed=True)
def _cell(value: Any) -> Any:
    return {bytes: ctypes.c_char, int: ctypes.c_int, float: ctypes.c_double}[type(value)](value)
