"""How each first-order JAX primitive becomes graph nodes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from numpyro_npimcmc._support import internals
from numpyro_npimcmc.ir import indexing, ops
from numpyro_npimcmc.ir.graph import Graph, Node
from numpyro_npimcmc.ir.indexing import counting, cut
from numpyro_npimcmc.ir.ops import BOOL, FLOAT, INT, widened
from numpyro_npimcmc.ir.sizes import Shape, is_natural
from numpyro_npimcmc.ir.ties import as_declared, rounded
from numpyro_npimcmc.tracing.symbolic import from_jax

Rule = Callable[..., Node | Sequence[Node] | None]
"""Takes the graph, the equation and its inputs. Returns None to leave the equation to JAX."""

AnyRule = TypeVar("AnyRule", bound=Rule)

RULES: dict[str, Rule] = {}
OTHER_TYPES: dict[str, Rule] = {}
"""For equations with an operand or a result that is no real number, integer or boolean."""


def rule(*names: str) -> Callable[[AnyRule], AnyRule]:
    def register(function: AnyRule) -> AnyRule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def result_shape(eqn: Any) -> Shape:
    return from_jax(eqn.outvars[0].aval.shape)


def result_dtype(eqn: Any) -> Any:
    return widened(eqn.outvars[0].aval.dtype)


# Elementwise


@rule(*ops.ELEMENTWISE)
def _elementwise(graph: Graph, eqn: Any, *args: Node) -> Node | None:
    name = eqn.primitive.name
    if name in ("eq", "ne", "lt", "le", "gt", "ge", "floor", "ceil"):
        return graph.each(name, *as_declared(graph, eqn, args))
    if name == "pow":
        return graph.each(name, args[0], _cast(graph, args[1], FLOAT))
    if name == "rem" and args[0].dtype == INT and args[1].equals(1):  # NumPyro's test for integers
        return graph.broadcast(graph.constant(0), result_shape(eqn))
    if name in ("div", "rem") and args[0].dtype == INT:
        return graph.each(ops.QUOTIENT if name == "div" else ops.REMAINDER, *args)
    if args[0].dtype == BOOL and name not in ("and", "or", "xor"):
        return None
    return graph.each(name, *args)


@rule("copy", "copy_p", "stop_gradient", "device_put", "stage", "name", "optimization_barrier")
def _identity(graph: Graph, eqn: Any, *args: Node) -> Sequence[Node]:
    return args


@rule("add_any")
def _add_any(graph: Graph, eqn: Any, a: Node, b: Node) -> Node:
    return graph.each("add", a, b)


@rule("one_minus_square")
def _one_minus_square(graph: Graph, eqn: Any, x: Node) -> Node:
    return graph.each("mul", graph.each("add", 1.0, x), graph.each("sub", 1.0, x))


@rule("not")
def _not(graph: Graph, eqn: Any, x: Node) -> Node:
    return graph.each(ops.NOT, x) if x.dtype == BOOL else graph.each("sub", -1, x)


@rule("clamp")
def _clamp(graph: Graph, eqn: Any, low: Node, x: Node, high: Node) -> Node:
    return graph.each("min", graph.each("max", x, low), high)


@rule("reduce_precision")
def _reduce_precision(graph: Graph, eqn: Any, x: Node) -> Node | None:
    single = (eqn.params["exponent_bits"], eqn.params["mantissa_bits"]) == (8, 23)
    return graph.each(ops.TO_SINGLE, x) if single else None


@rule("round")
def _round(graph: Graph, eqn: Any, x: Node) -> Node:
    even = eqn.params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
    return graph.each(ops.ROUND_EVEN if even else ops.ROUND_AWAY, *as_declared(graph, eqn, [x]))


@rule("integer_pow")
def _integer_pow(graph: Graph, eqn: Any, x: Node) -> Node:
    def step(name: str, a: Node, b: Node) -> Node:
        return rounded(graph, eqn, graph.each(name, a, b), [a, b])

    exponent = eqn.params["y"]
    result = one = graph.broadcast(graph.constant(1, x.dtype), x.shape)
    for place, bit in enumerate(reversed(bin(abs(exponent))[2:])):  # in the order that JAX takes
        x = step("mul", x, x) if place else x
        result = step("mul", result, x) if bit == "1" else result
    return step("div", one, result) if exponent < 0 else result


@rule("polynomial")
def _polynomial(graph: Graph, eqn: Any, x: Node, *coefficients: Node) -> Node:
    result = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = graph.each("add", graph.each("mul", result, x), coefficient)
    return graph.broadcast(result, result_shape(eqn))


@rule("select_n")
def select(graph: Graph, eqn: Any, which: Node, *cases: Node) -> Node:
    result = cases[0]
    for i, case in enumerate(cases[1:], 1):
        chosen = which if which.dtype == BOOL else graph.each("ge", which, i)
        result = graph.each(ops.WHERE, chosen, case, result)
    return result


@rule("convert_element_type")
def _convert(graph: Graph, eqn: Any, x: Node) -> Node:
    if x.dtype == FLOAT and result_dtype(eqn) == INT:
        op = ops.truncate(eqn.outvars[0].aval.dtype)
        return graph.each(op, *as_declared(graph, eqn, [x]), dtype=INT)
    return _cast(graph, x, result_dtype(eqn))


def _cast(graph: Graph, x: Node, dtype: Any) -> Node:
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return graph.each("ne", x, graph.constant(0, x.dtype))
    return graph.each(ops.TO_FLOAT if dtype == FLOAT else ops.BOOL_TO_INT, x, dtype=dtype)


# Shapes


@rule("iota")
def _iota(graph: Graph, eqn: Any) -> Node:
    values = counting(graph, result_shape(eqn), eqn.params["dimension"])
    return graph.broadcast(_cast(graph, values, result_dtype(eqn)), result_shape(eqn))


@rule(internals.SIZE_AS_VALUE)
def _size_as_value(graph: Graph, eqn: Any) -> Node:
    return graph.constant(from_jax(eqn.params["dim"]))


@rule("empty")
def _empty(graph: Graph, eqn: Any) -> Node:
    return graph.broadcast(graph.constant(0, result_dtype(eqn)), result_shape(eqn))


@rule("reshape", "squeeze")
def _reshape(graph: Graph, eqn: Any, x: Node) -> Node:
    if eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None:
        x = _permuted(graph, x, eqn.params["dimensions"])
    return graph.reshape(x, result_shape(eqn))


@rule("broadcast_in_dim")
def _broadcast(graph: Graph, eqn: Any, x: Node) -> Node:
    shape, axes = result_shape(eqn), eqn.params["broadcast_dimensions"]
    x = _permuted(graph, x, np.argsort(axes).tolist())
    x = x.inputs[0] if x.made_by("broadcast") and x.inputs[0].shape == () else x
    sizes = dict(zip(sorted(axes), x.shape, strict=False))
    aligned = tuple(
        sizes.get(axis, 1) for axis in range(min(sizes, default=len(shape)), len(shape))
    )
    return graph.broadcast(graph.reshape(x, aligned), shape)


@rule("transpose")
def _transpose(graph: Graph, eqn: Any, x: Node) -> Node:
    return _permuted(graph, x, eqn.params["permutation"])


def _permuted(graph: Graph, x: Node, axes: Sequence[int]) -> Node:
    if list(axes) == sorted(axes):
        return x
    return graph.apply(ops.transpose(tuple(axes)), [x], tuple(x.shape[i] for i in axes))


@rule("slice")
def _slice(graph: Graph, eqn: Any, x: Node) -> Node:
    starts, steps = from_jax(eqn.params["start_indices"]), eqn.params["strides"] or ()
    return indexing.window(graph, x, starts, result_shape(eqn), steps)


@rule("rev")
def _rev(graph: Graph, eqn: Any, x: Node) -> Node:
    return indexing.flip(graph, x, eqn.params["dimensions"])


@rule("concatenate")
def _concatenate(graph: Graph, eqn: Any, *xs: Node) -> Node:
    return graph.apply(ops.concatenate(eqn.params["dimension"]), xs, result_shape(eqn))


@rule("stack")
def _stack(graph: Graph, eqn: Any, *xs: Node) -> Node:
    return stacked(graph, xs, eqn.params["axis"])


def stacked(graph: Graph, xs: Sequence[Node], axis: int) -> Node:
    before, after = xs[0].shape[:axis], xs[0].shape[axis:]
    rows = [graph.reshape(x, (*before, 1, *after)) for x in xs]
    return graph.apply(ops.concatenate(axis), rows, (*before, len(xs), *after))


@rule("split", "unstack")
def _split(graph: Graph, eqn: Any, x: Node) -> Sequence[Node]:
    sizes = from_jax(eqn.params.get("sizes", (1,) * len(eqn.outvars)))
    bounds = itertools.pairwise([0, *itertools.accumulate(sizes)])
    return [
        graph.reshape(cut(graph, x, eqn.params["axis"], *bound), from_jax(var.aval.shape))
        for bound, var in zip(bounds, eqn.outvars, strict=True)
    ]


@rule("tile")
def _tile(graph: Graph, eqn: Any, x: Node) -> Node:
    spaced = graph.reshape(x, tuple(n for size in x.shape for n in (1, size)))
    pairs = zip(from_jax(eqn.params["reps"]), x.shape, strict=True)
    return graph.reshape(graph.broadcast(spaced, (*itertools.chain(*pairs),)), result_shape(eqn))


@rule("pad")
def _pad(graph: Graph, eqn: Any, x: Node, padding: Node) -> Node:
    for axis, (low, high, interior) in enumerate(from_jax(eqn.params["padding_config"])):
        n, size = x.shape[axis], result_shape(eqn)[axis]
        shape = (*x.shape[:axis], size, *x.shape[axis + 1 :])
        if interior or not (is_natural(low) and is_natural(high)):
            places = low + np.arange(n) * (interior + 1)
            inside = (places >= 0) & (places < size)
            flat = np.arange(x.size).reshape(x.shape).compress(inside, axis)
            sources = np.full(shape, x.size)
            sources[(slice(None),) * axis + (places[inside],)] = flat
            parts = [graph.reshape(x, (x.size,)), graph.reshape(padding, (1,))]
            pool = graph.apply(ops.concatenate(0), parts, (x.size + 1,))
            x = indexing.take(graph, pool, graph.constant(sources))
        elif low or high:
            ends = [
                graph.broadcast(padding, (*shape[:axis], k, *shape[axis + 1 :]))
                for k in (low, high)
            ]
            x = graph.apply(ops.concatenate(axis), [ends[0], x, ends[1]], shape)
    return x


# Indexing


@rule("dynamic_slice")
def _dynamic_slice(graph: Graph, eqn: Any, x: Node, *starts: Node) -> Node:
    return indexing.take(graph, x, indexing.locate_slice(graph, x.shape, starts, result_shape(eqn)))


@rule("dynamic_update_slice")
def _dynamic_update_slice(graph: Graph, eqn: Any, x: Node, update: Node, *starts: Node) -> Node:
    flat = indexing.locate_slice(graph, x.shape, starts, update.shape)
    return indexing.put(graph, "set", x, flat, update, None)


@rule("gather")
def _gather(graph: Graph, eqn: Any, x: Node, indices: Node) -> Node:
    numbers, sizes = eqn.params["dimension_numbers"], from_jax(eqn.params["slice_sizes"])
    if (part := _as_window(graph, x, indices, numbers, sizes)) is not None:
        return graph.reshape(part, result_shape(eqn))
    flat, valid = indexing.locate_windows(
        graph, x.shape, indices, result_shape(eqn), numbers, sizes
    )
    result = indexing.take(graph, x, flat)
    if eqn.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
        return graph.each(
            ops.WHERE, valid, result, graph.constant(eqn.params["fill_value"], x.dtype)
        )
    return result


def _as_window(graph: Graph, x: Node, indices: Node, numbers: Any, sizes: Shape) -> Node | None:
    """A gather of one constant window within bounds, as JAX writes a slice of unknown size."""
    if indices.value is None or len(indices.shape) != 1:
        return None
    given = dict(zip(numbers.start_index_map, indices.value.tolist(), strict=True))
    starts = [given.get(axis, 0) for axis in range(len(x.shape))]
    axes = zip(starts, sizes, x.shape, strict=True)
    fits = all(i >= 0 and is_natural(length - i - n) for i, n, length in axes)
    return indexing.window(graph, x, starts, sizes) if fits else None


@rule("scatter", "scatter-add", "scatter-min", "scatter-max")
def _scatter(graph: Graph, eqn: Any, x: Node, indices: Node, updates: Node) -> Node | None:
    how = eqn.primitive.name.partition("-")[2] or "set"
    if how == "set" and eqn.params["update_jaxpr"] is not None:  # `.at[...].apply`
        return None
    numbers = eqn.params["dimension_numbers"]
    flat, valid = indexing.locate_windows(graph, x.shape, indices, updates.shape, numbers)
    clips = eqn.params["mode"] == jax.lax.GatherScatterMode.CLIP
    return indexing.put(graph, how, x, flat, updates, None if clips else valid)


@rule("sort")
def _sort(graph: Graph, eqn: Any, key: Node, *others: Node) -> Sequence[Node] | None:
    if eqn.params["num_keys"] != 1:
        return None
    axis, steps = eqn.params["dimension"], indexing.strides(key.shape)
    order = graph.apply(ops.argsort(axis), [key], key.shape, INT)
    offsets = indexing.grid(
        graph, key.shape, [pair for pair in enumerate(steps) if pair[0] != axis]
    )
    flat = graph.each("add", graph.each("mul", order, steps[axis]), offsets)
    return [indexing.take(graph, x, flat) for x in (key, *others)]


# Reductions


@rule(*(f"reduce_{how}" for how in ops.REDUCERS))
def _reduce(graph: Graph, eqn: Any, x: Node) -> Node | None:
    how = eqn.primitive.name.removeprefix("reduce_")
    if (x.dtype == BOOL) != (how in ("and", "or")) or (x.size == 0 and how in ("max", "min")):
        return None
    if x.size == math.prod(result_shape(eqn)):
        return graph.reshape(x, result_shape(eqn))
    return graph.apply(ops.reduce(how, tuple(map(int, eqn.params["axes"]))), [x], result_shape(eqn))


@rule("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")
def _accumulate(graph: Graph, eqn: Any, x: Node) -> Node:
    axis = eqn.params["axis"]
    flip = functools.partial(indexing.flip, graph, axes=[axis] if eqn.params["reverse"] else [])
    op = ops.accumulate(eqn.primitive.name.removeprefix("cum"), axis)
    return flip(graph.apply(op, [flip(x)], x.shape))


@rule("argmax", "argmin")
def _arg_extreme(graph: Graph, eqn: Any, x: Node) -> Node:
    return graph.apply(
        ops.arg_extreme(eqn.primitive.name, *eqn.params["axes"]), [x], result_shape(eqn), INT
    )


@rule("dot_general")
def _dot(graph: Graph, eqn: Any, a: Node, b: Node) -> Node | None:
    if result_dtype(eqn) == BOOL or (result_dtype(eqn) == INT and FLOAT in (a.dtype, b.dtype)):
        return None
    a, b = _cast(graph, a, result_dtype(eqn)), _cast(graph, b, result_dtype(eqn))
    (a_sum, b_sum), (a_batch, b_batch) = eqn.params["dimension_numbers"]
    a_free = [i for i in range(len(a.shape)) if i not in (*a_sum, *a_batch)]
    b_free = [i for i in range(len(b.shape)) if i not in (*b_sum, *b_batch)]

    def grouped(x: Node, *groups: Sequence[int]) -> Node:
        shape = tuple(math.prod(x.shape[i] for i in group) for group in groups)
        return graph.reshape(_permuted(graph, x, [i for group in groups for i in group]), shape)

    if a_batch:
        a, b = grouped(a, a_batch, a_free, a_sum), grouped(b, b_batch, b_sum, b_free)
    else:  # vectors stay vectors, which BLAS does best
        a = grouped(a, a_free, a_sum) if a_free else grouped(a, a_sum)
        b = grouped(b, b_sum, b_free) if b_free else grouped(b, b_sum)
    shape = a.shape[:-1] + (b.shape[-1:] if len(b.shape) > 1 else ())
    return graph.reshape(graph.apply(ops.MATMUL, [a, b], shape), result_shape(eqn))


@rule("cholesky")
def _cholesky(graph: Graph, eqn: Any, x: Node) -> Node:
    return graph.apply(ops.CHOLESKY, [x], x.shape)


@rule("triangular_solve")
def _triangular_solve(graph: Graph, eqn: Any, a: Node, b: Node) -> Node:
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    return graph.apply(ops.solve_triangular(*(bool(eqn.params[n]) for n in names)), [a, b], b.shape)
