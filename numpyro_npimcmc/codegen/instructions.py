"""The code for an instruction on arrays that cannot share a loop with others."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import calling, linalg, routines
from numpyro_npimcmc.codegen.layout import Layout
from numpyro_npimcmc.codegen.loops import MIN_VECTORISED, Loop, Place
from numpyro_npimcmc.codegen.views import View
from numpyro_npimcmc.codegen.writer import Writer, compiled
from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import Kind, Op
from numpyro_npimcmc.ir.sizes import Shape, broadcast_shapes, typical
from numpyro_npimcmc.native.jit import Polish


def write(out: Writer, node: Node, op: Op) -> Any:
    """Returns the place of the result."""
    if op.kind is Kind.OPAQUE:
        return _call_python(out, node, op.body)
    if op.name == "pick":
        return out.places[node.inputs[0]][op.axes[0]]
    if op.name in ("argmax", "argmin") and typical(node.size) >= MIN_VECTORISED:
        return _compare_columns(out, node, op)
    if linalg.handles(node, op):
        return linalg.write(out, node, op)
    if op.name == "concatenate":
        return _concatenate(out, node, *op.parameters)
    if op.kind is Kind.REARRANGE:
        return _rearrange(out, node, op)
    return _multiply(out, node) if op is ops.MATMUL else _call_routine(out, node, op)


def _concatenate(out: Writer, node: Node, axis: int) -> View:
    result, start = out.allocate_for_loops(node.shape), 0
    for x in node.inputs:
        out.copy(x, View(result.offset + start * result.strides[axis], x.shape, result.strides))
        start += x.shape[axis]
    return result


def _rearrange(out: Writer, node: Node, op: Op) -> Place:
    """It takes no code, unless a reshape needs a copy."""
    (x,), (parameter,) = node.inputs, op.parameters
    if isinstance(place := out.place(x), str):
        return place
    if op.name == "reshape":
        return (place if place.can_take(node.shape) else out.contiguous(x)).reshaped(node.shape)
    if op.name == "window":
        return place.window(parameter, node.shape)
    return {"broadcast": place.broadcast, "transpose": place.transposed}[op.name](parameter)


def _multiply(out: Writer, node: Node) -> View:
    """Loops over the batch, the rows, the summed axis and the columns."""
    a, b = node.inputs
    left = (*(a.shape if len(a.shape) > 1 else (1, *a.shape)), 1)
    right = (*b.shape[:-2], 1, *(b.shape[-2:] if len(b.shape) > 1 else (*b.shape, 1)))
    loop = Loop(broadcast_shapes(left, right))
    factors = [
        loop.read(place if isinstance(place, str) else place.reshaped(shape), node.dtype)
        for place, shape in [(out.place(a), left), (out.place(b), right)]
    ]
    result = out.allocate_for_loops(node.shape)
    loop.reduce("sum", result.reshaped((*left[:-2], 1, right[-1])), " * ".join(factors))
    out.call(loop.compile(), loop.arguments)
    return result


def _call_routine(out: Writer, node: Node, op: Op) -> View:
    first, result = node.inputs[0], out.allocate(node.shape)
    name, _, variant = op.name.partition("_")
    routine: Callable[..., None]
    more: list[Any]
    if op.axes:
        (axis,), shape = op.axes, first.shape
        numbers = [math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])]
    else:
        numbers = [first.size, node.inputs[1].size]
    if name.startswith("cum"):
        routine, more = routines.accumulate, [routines.WAYS.index(name.removeprefix("cum"))]
    elif name in ("argmax", "argmin"):
        routine, more = routines.arg_extreme, [1 if name == "argmax" else -1]
    elif name == "argsort":
        routine, more = routines.argsort, [out.allocate((4 * numbers[1],))]
    elif name == "put":
        routine, more = routines.put, [routines.WAYS.index(variant)]
    else:
        routine, more = getattr(routines, name), [variant == "right"] * bool(variant)
    arrays = [result, *map(out.contiguous, node.inputs)]
    out.call(compiled(routine), [*arrays, *numbers, *more])
    return result


def _compare_columns(out: Writer, node: Node, op: Op) -> View:
    (x,), (axis,), result = node.inputs, op.axes, out.allocate(node.shape)
    place, order = out.place(x), [axis, *(i for i in range(len(x.shape)) if i != axis)]
    columns = None if isinstance(place, str) else place.transposed(order)
    if columns is None or not columns.is_packed:
        columns = out.allocate((x.shape[axis], *node.shape))
        out.copy(x, columns.transposed(np.argsort(order).tolist()))
    arrays = result, out.allocate(node.shape), columns
    numbers = x.shape[axis], node.size, 1 if op.name == "argmax" else -1
    out.call(compiled(routines.arg_extreme_of_columns, Polish.VECTORS), [*arrays, *numbers])
    return result


def _call_python(out: Writer, node: Node, results: Sequence[tuple[Shape, Any]]) -> list[View]:
    """The operands and the results get a block of their own, in which their offsets are known."""
    block = Layout()
    inputs = [None if x.value is not None else block.append(x.shape) for x in node.inputs]
    outputs = [block.append(shape) for shape, _ in results]
    start = out.allocate((block.end,))
    for x, place in zip(node.inputs, inputs, strict=True):
        if place is not None:
            out.copy(x, place.shifted(start.offset))
    out.call(calling.in_python(node, inputs, outputs, block.end), [start])
    # A failed guard without an outcome makes the walker run the block in the interpreter.
    out.lines[-1] = f"if not {out.lines[-1]}: memory[0] = nan; return 1"
    return [place.shifted(start.offset) for place in outputs]
