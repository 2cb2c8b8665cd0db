"""The code for an instruction on arrays that cannot share a loop with others."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import calling, linalg, routines
from numpyro_npimcmc.codegen.loops import MIN_VECTORISED, Loop, strides_of
from numpyro_npimcmc.codegen.writer import Writer, compiled, view
from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import Kind, Op, Shape
from numpyro_npimcmc.native.jit import Polish


def write(out: Writer, node: Node, op: Op) -> Any:
    """Returns the place of the result."""
    if op.kind is Kind.OPAQUE:
        return _call_python(out, node, op.body)
    if op.name == "pick":
        return out.places[node.inputs[0]][op.axes[0]]
    if op.name in ("argmax", "argmin") and node.size >= MIN_VECTORISED:
        return _compare_columns(out, node, op)
    if linalg.handles(node, op):
        return linalg.write(out, node, op)
    if op.name == "concatenate":
        result = out.allocate_for_loops(node.shape)
        sources = op.numpy(*(np.full(x.shape, i) for i, x in enumerate(node.inputs)))
        for i, x in enumerate(node.inputs):
            out.copy(x, result[sources == i].reshape(x.shape))
        return result
    if op.kind is Kind.REARRANGE:
        if isinstance(place := out.place(node.inputs[0]), str):
            return place
        moved = op.numpy(place)
        return moved if _is_strided(moved) else op.numpy(out.contiguous(node.inputs[0]))
    return _multiply(out, node) if op is ops.MATMUL else _call_routine(out, node, op)


def _multiply(out: Writer, node: Node) -> np.ndarray:
    """Loops over the batch, the rows, the summed axis and the columns."""
    a, b = node.inputs
    left = (*(a.shape if len(a.shape) > 1 else (1, *a.shape)), 1)
    right = (*b.shape[:-2], 1, *(b.shape[-2:] if len(b.shape) > 1 else (*b.shape, 1)))
    loop = Loop(np.broadcast_shapes(left, right))
    factors = [
        loop.read(place if isinstance(place, str) else place.reshape(shape), node.dtype)
        for place, shape in [(out.place(a), left), (out.place(b), right)]
    ]
    result = out.allocate_for_loops(node.shape)
    loop.reduce("sum", result.reshape(*left[:-2], 1, right[-1]), " * ".join(factors))
    out.call(loop.compile(), loop.arguments)
    return result


def _call_routine(out: Writer, node: Node, op: Op) -> np.ndarray:
    first, result = node.inputs[0], out.allocate(node.shape)
    name, _, variant = op.name.partition("_")
    routine: Callable[..., None]
    if op.axes:
        (axis,), shape = op.axes, first.shape
        numbers = [math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])]
    else:
        numbers = [first.size, node.inputs[1].size]
    if name.startswith("cum"):
        routine, more = routines.accumulate, [routines.WAYS.index(name.removeprefix("cum"))]
    elif name in ("argmax", "argmin"):
        routine, more = routines.arg_extreme, [1 if name == "argmax" else -1]
    elif name == "put":
        routine, more = routines.put, [routines.WAYS.index(variant)]
    else:
        routine, more = getattr(routines, name), [variant == "right"] * bool(variant)
    arrays = [result, *map(out.contiguous, node.inputs)]
    out.call(compiled(routine), [*map(view, arrays), *numbers, *more])
    return result


def _compare_columns(out: Writer, node: Node, op: Op) -> np.ndarray:
    (x,), result = node.inputs, out.allocate(node.shape)
    place = out.place(x)
    columns = None if isinstance(place, str) else np.moveaxis(place, op.axes[0], 0)
    if columns is None or np.any(np.diff(columns.ravel()) != 1):
        columns = out.allocate((x.shape[op.axes[0]], *node.shape))
        out.copy(x, np.moveaxis(columns, 0, op.axes[0]))
    views = map(view, [result, out.allocate(node.shape), columns])
    numbers = len(columns), node.size, 1 if op.name == "argmax" else -1
    out.call(compiled(routines.arg_extreme_of_columns, Polish.VECTORS), [*views, *numbers])
    return result


def _call_python(out: Writer, node: Node, results: Sequence[tuple[Shape, Any]]) -> list[np.ndarray]:
    inputs = [None if x.value is not None else out.contiguous(x) for x in node.inputs]
    outputs = [out.allocate(shape) for shape, _ in results]
    out.call(calling.in_python(node, inputs, outputs), ["memory"])
    # A failed guard without an outcome makes the walker run the block in the interpreter.
    out.lines[-1] = f"if not {out.lines[-1]}: memory[0] = nan; return 1"
    return outputs


def _is_strided(offsets: np.ndarray) -> bool:
    steps = enumerate(strides_of(offsets))
    return all(np.all(np.diff(offsets, axis=axis) == step) for axis, step in steps)
