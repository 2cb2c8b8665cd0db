"""The code for products, factorisations and solves on batches of matrices.

Our arrays are in row-major order, so BLAS and LAPACK see each matrix as its transpose. All sizes
are arguments of the calls.
"""

import math
from collections.abc import Callable
from typing import Any

from numpyro_npimcmc.codegen import lapack, routines
from numpyro_npimcmc.codegen.lapack import STATUS, Batch
from numpyro_npimcmc.codegen.writer import Writer, compiled
from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import Op
from numpyro_npimcmc.ir.sizes import Shape, typical

MIN_BLAS = 4000  # multiplications in one product; a plain loop is faster for fewer


def handles(node: Node, op: Op) -> bool:
    if op is not ops.MATMUL:
        return op.name in _WRITERS
    a, b = (x.shape for x in node.inputs)
    if min(len(a), len(b)) < 2 or a[:-2] != b[:-2]:
        return False
    sizes = list(map(typical, (*a[-2:], b[-1])))
    return min(sizes) > 2 and math.prod(sizes) >= MIN_BLAS


def write(out: Writer, node: Node, op: Op) -> Any:
    """Returns the place of the result."""
    return _WRITERS[op.name](out, node, op)


def _multiply(out: Writer, node: Node, op: Op) -> Any:
    """BLAS computes the transposed product, so the factors change places."""
    (count, rows, columns), inner = _sizes(node.shape), node.inputs[0].shape[-1]
    a, b = (_operand(out, x) for x in node.inputs)
    result = Batch(out.allocate(node.shape), rows * columns)
    factors = 1.0, b, columns, a, inner
    lapack.call(
        out, "dgemm", count, b"N", b"N", columns, rows, inner, *factors, 0.0, result, columns
    )
    return result.place


def _cholesky(out: Writer, node: Node, op: Op) -> Any:
    (count, size, _), result = _sizes(node.shape), _copied(out, node.inputs[0])
    lapack.call(out, "dpotrf", count, b"U", size, result, size, STATUS)
    out.call(compiled(routines.finish_cholesky), [result.place, count, size])
    return result.place


def _solve_triangular(out: Writer, node: Node, op: Op) -> Any:
    left_side, lower, transpose, unit_diagonal = op.parameters
    prefix, number = ("d", float) if op.name == "solve_triangular" else ("z", complex)
    count, rows, columns = _sizes(node.shape, number)
    a, result = _operand(out, node.inputs[0], number), _copied(out, node.inputs[1], number)
    triangle, diagonal = b"U" if lower else b"L", b"U" if unit_diagonal else b"N"
    size, num_vectors = (rows, columns) if left_side else (columns, rows)
    if num_vectors == 1:
        options = [triangle, b"T" if transpose != left_side else b"N", diagonal]
        lapack.call(out, f"{prefix}trsv", count, *options, size, a, size, result, 1)
    else:
        options = [b"R" if left_side else b"L", triangle, b"T" if transpose else b"N", diagonal]
        operands = number(1), a, size, result, columns
        lapack.call(out, f"{prefix}trsm", count, *options, columns, rows, *operands)
    return result.place


def _lu(out: Writer, node: Node, op: Op) -> list[Any]:
    (x,), (prefix, number) = node.inputs, ("d", float) if op.name == "lu" else ("z", complex)
    (count, size, _), factors = _sizes(x.shape, number), _copied(out, x, number)
    shape = x.shape[: -1 if number is float else -2]
    packed, pivots = Batch(out.allocate(shape), size, int), out.allocate(shape)
    lapack.call(out, f"{prefix}getrf", count, size, size, factors, size, packed, STATUS)
    out.call(compiled(routines.unpack_pivots), [pivots, packed.place, count, size])
    return [factors.place, pivots]


def _permutation(out: Writer, node: Node, op: Op) -> Any:
    result, pivots = out.allocate(node.shape), out.contiguous(node.inputs[0])
    sizes = math.prod(node.shape[:-1]), node.shape[-1]
    out.call(compiled(routines.permutation), [result, pivots, *sizes])
    return result


def _sizes(shape: Shape, number: type = float) -> tuple[int, int, int]:
    """The number of matrices, and their numbers of rows and columns."""
    *batch, rows, columns = shape if number is float else shape[:-1]
    return math.prod(batch), rows, columns


def _batch(place: Any, node: Node, number: type) -> Batch:
    return Batch(place, math.prod(node.shape[-2 if number is float else -3 :]), number)


def _operand(out: Writer, node: Node, number: type = float) -> Batch:
    return _batch(out.contiguous(node), node, number)


def _copied(out: Writer, node: Node, number: type = float) -> Batch:
    """For a routine that overwrites its operand."""
    out.copy(node, place := out.allocate(node.shape))
    return _batch(place, node, number)


_WRITERS: dict[str, Callable[[Writer, Node, Op], Any]] = {
    "cholesky": _cholesky,
    "complex_lu": _lu,
    "lu": _lu,
    "matmul": _multiply,
    "permutation": _permutation,
    "solve_complex_triangular": _solve_triangular,
    "solve_triangular": _solve_triangular,
}
