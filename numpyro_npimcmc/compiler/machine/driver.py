"""Lays out a path's arrays in one block of memory, and writes the code that fills them."""

import ctypes
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from numpyro_npimcmc.compiler import ops
from numpyro_npimcmc.compiler.graph import Body, Node, ancestors
from numpyro_npimcmc.compiler.machine import (
    caching,
    calling,
    elements,
    lapack,
    routines,
    stepping,
    unrolled,
)
from numpyro_npimcmc.compiler.machine.loops import (
    MIN_VECTORISED,
    Loop,
    Place,
    axis_order,
    strides_of,
)
from numpyro_npimcmc.compiler.ops import PLAIN, Kind, Op, Shape
from numpyro_npimcmc.native.jit import Polish, compile_function, compile_source
from numpyro_npimcmc.native.lowering import Linked, hints_of

LOOK_AHEAD = 400  # nodes, in search of more work for a loop
CACHE_LINE = 8  # doubles
MAX_UNROLLED, MAX_UNROLLED_IN_BODY = 8, 40  # elements
MIN_BLAS = 4000  # multiplications
MAX_LISTED = 4  # elements that are copied without a loop


class Driver:
    """Memory holds the results, then the inputs, then constants and arrays as they come.

    :param roots: the nodes that are needed for their own sake.
    :param unrolls: the size up to which an array is a variable for each element.
    """

    def __init__(
        self, nodes: Sequence[Node], roots: set[Node], unrolls: int = MAX_UNROLLED
    ) -> None:
        self._unrolls, self._names = unrolls, dict[Node, np.ndarray]()
        self._lines: list[str] = []
        self._dependencies, self._counts = caching.Dependencies(nodes), dict[Node, int]()
        self.size = self._required = 0
        self._roots, self._users = roots, defaultdict[Node, list[Node]](list)
        for node in nodes:
            for x in node.inputs:
                self._users[x].append(node)
        self._places: dict[Node, Any] = {}  # a place, several for `RESULTS`, or None if named
        self._inputs: dict[Node, np.ndarray] = {}
        self._done: set[Node] = set()
        self._constants: list[tuple[np.ndarray, Any]] = []
        self._callees: dict[str, Linked] = {}

    def allocate(self, shape: Shape) -> np.ndarray:
        first, self.size = self.size, self.size + math.prod(shape)
        return np.arange(first, self.size).reshape(shape)

    def _allocate_for_loops(self, shape: Shape) -> np.ndarray:
        """Aligned, and with its axes in the order in which loops visit them."""
        if math.prod(shape) >= MIN_VECTORISED:
            self.size += -self.size % CACHE_LINE
        order = axis_order(shape)
        offsets = self.allocate(tuple(shape[axis] for axis in order))
        return offsets.transpose(np.argsort(order).tolist())

    def receive(self, node: Node) -> np.ndarray:
        self._inputs[node] = self.allocate(node.shape)
        return self._inputs[node]

    def require(self, count: int) -> None:
        if count > self._required:
            self._lines.append(f"if known < {count}: return -{count}")
            self._required = count

    def guard(self, node: Node, expected: Any, number: int) -> None:
        self._compute([node])
        values, expected = self._elements(node), np.asarray(expected).ravel()
        tests = [f"{x} != {elements.literal(y)}" for x, y in zip(values, expected, strict=True)]
        if tests:
            found = values[0] if node.shape == () else "nan"
            self._lines.append(f"if {' or '.join(tests)}: memory[0] = {found}; return {number}")

    def deliver(self, nodes: Sequence[Node]) -> None:
        self._compute(nodes)
        first = 0
        for node in nodes:
            self._copy(node, first + np.arange(node.size).reshape(node.shape))
            first += node.size

    def finish(self) -> tuple[Linked, np.ndarray]:
        padded = np.zeros(self.size + CACHE_LINE)
        memory = padded[-(padded.ctypes.data // 8) % CACHE_LINE :]
        for offsets, value in self._constants:
            memory[offsets] = value
        return self._link(Polish.NONE), memory

    def _link(self, polish: Polish) -> Linked:
        source = "\n ".join(["def path(memory: Memory, known: int) -> int:", *self._lines])
        return _compile(f"{source}\n return 0", tuple(self._callees.items()), polish)

    # Scheduling

    def _compute(self, roots: Iterable[Node]) -> None:
        """Puts loops off for as long as anything else can be done, so that more of them fuse."""
        todo = ancestors(roots, self._done)
        while todo:
            waiting = []
            for node in todo[:LOOK_AHEAD]:
                if self._extent(node) is None and all(x in self._places for x in node.inputs):
                    with self._unless_unchanged(
                        [] if unrolled.suits(node, self._unrolls) else [node]
                    ):
                        place = self._evaluate(node)
                    self._settle(node, place)
                else:
                    waiting.append(node)
            todo = (self._fuse(waiting) if waiting else []) + todo[LOOK_AHEAD:]

    def _fuse(self, waiting: list[Node]) -> list[Node]:
        """Runs one loop for the first node and all that can join it. Returns the others."""
        shape, members, others = self._extent(waiting[0]), dict[Node, bool](), []
        assert shape is not None
        for node in waiting:
            ready = all(members.get(x) or x in self._places for x in node.inputs)
            fits = ready and self._extent(node) == shape
            if fits and not (members and self._dependencies.keeps_apart([*members], node)):
                members[node] = node.shape == shape  # whether each element is known at once
            else:
                others.append(node)
        loop, values, results = Loop(shape), dict[Node, str](), {}
        for node, elementwise in members.items():
            for x in node.inputs:
                if x not in values:
                    values[x] = loop.read(self._place(x), x.dtype)
            operands = [values[x] for x in node.inputs]
            if elementwise:
                values[node] = loop.compute(node, operands)
                if node in self._roots or any(user not in members for user in self._users[node]):
                    results[node] = self._allocate_for_loops(shape)
                    loop.write(results[node], values[node])
            else:
                assert node.op is not None
                results[node] = self._allocate_for_loops(node.shape)
                loop.reduce(node.op.name, np.expand_dims(results[node], node.op.axes), *operands)
        with self._unless_unchanged([*members]):
            self._call(loop.compile(), loop.arguments)
        for node, offsets in results.items():
            self._settle(node, offsets)
        return others

    @contextmanager
    def _unless_unchanged(self, part: Sequence[Node]) -> Iterator[None]:
        """Its lines must leave all that they compute in memory."""
        counts = [f"memory[{self._count_changes(x)}]" for x in self._dependencies.to_watch(part)]
        first = len(self._lines)
        yield
        if counts and len(self._lines) > first:
            stamp, now = f"memory[{self.allocate(())}]", f"1.0 + {' + '.join(counts)}"
            lines = [f"{stamp} = {now}", *self._lines[first:]]
            self._lines[first:] = [f"if {stamp} != {now}:", *(f" {line}" for line in lines)]

    def _count_changes(self, node: Node) -> int:
        if node not in self._counts:
            kept, self._counts[node] = self.allocate(node.shape), int(self.allocate(()))
            self._call(
                _compiled(routines.has_changed), [_view(kept), _view(self._inputs[node]), node.size]
            )
            self._lines[-1] = f"memory[{self._counts[node]}] += {self._lines[-1]}"
        return self._counts[node]

    def _extent(self, node: Node) -> Shape | None:
        """The shape that a node loops over, if it can share a loop with others."""
        if node.op is None or unrolled.suits(node, self._unrolls):
            return None
        if node.op.kind is Kind.REDUCE:
            return node.inputs[0].shape
        return node.shape if node.op.kind is Kind.ELEMENTWISE and node.size > 1 else None

    def _settle(self, node: Node, place: Any) -> None:
        self._places[node] = place
        if node.size == 1 and node.dtype in PLAIN and not isinstance(place, str):
            (element,) = self._elements(node)
            self._places[node] = element if place is None else self._assign(element)

    # Single nodes

    def _evaluate(self, node: Node) -> Any:
        op = node.op
        if node in self._inputs:
            return self._inputs[node]
        if not node.size:
            return self.allocate(node.shape)
        if op is None:
            if node.dtype not in PLAIN:  # only Python needs it
                return None
            if node.size == 1:
                return elements.literal(node.value.ravel()[0])
            self._constants.append((self._allocate_for_loops(node.shape), node.value))
            return self._constants[-1][0]
        if unrolled.suits(node, self._unrolls):
            operands = [np.array(self._elements(x), object).reshape(x.shape) for x in node.inputs]
            self._names[node] = unrolled.unroll(node, operands, self._assign)
            return None
        if op.kind in (Kind.LOOP, Kind.OPAQUE):
            return (self._loop if op.kind is Kind.LOOP else self._call_python)(node, op.body)
        if op.name == "pick":
            return self._places[node.inputs[0]][op.axes[0]]
        if op.name in ("argmax", "argmin") and node.size >= MIN_VECTORISED:
            return self._compare_columns(node, op)
        if op.name in ("cholesky", "solve_triangular"):
            return self._call_lapack(node, op)
        if op.name == "concatenate":
            result = self._allocate_for_loops(node.shape)
            sources = op.numpy(*(np.full(x.shape, i) for i, x in enumerate(node.inputs)))
            for i, x in enumerate(node.inputs):
                self._copy(x, result[sources == i].reshape(x.shape))
            return result
        if op.kind is Kind.REARRANGE:
            if isinstance(place := self._place(node.inputs[0]), str):
                return place
            view = op.numpy(place)
            return view if _is_strided(view) else op.numpy(self._contiguous(node.inputs[0]))
        return self._multiply(node) if op is ops.MATMUL else self._call_routine(node, op)

    def _multiply(self, node: Node) -> np.ndarray:
        """Loops over the batch, the rows, the summed axis and the columns."""
        a, b = node.inputs
        is_large = len(a.shape) > 1 < len(b.shape) and min(*a.shape[-2:], b.shape[-1]) > 2
        if is_large and math.prod(a.shape[-2:]) * b.shape[-1] >= MIN_BLAS:
            result = self.allocate(node.shape)
            for views in _matrices(result, self._contiguous(a), self._contiguous(b)):
                self._call(*lapack.multiply(views, a.shape[-2], a.shape[-1], b.shape[-1]))
            return result
        left = (*(a.shape if len(a.shape) > 1 else (1, *a.shape)), 1)
        right = (*b.shape[:-2], 1, *(b.shape[-2:] if len(b.shape) > 1 else (*b.shape, 1)))
        loop = Loop(np.broadcast_shapes(left, right))
        factors = [
            loop.read(place if isinstance(place, str) else place.reshape(shape), node.dtype)
            for place, shape in [(self._place(a), left), (self._place(b), right)]
        ]
        result = self._allocate_for_loops(node.shape)
        loop.reduce("sum", result.reshape(*left[:-2], 1, right[-1]), " * ".join(factors))
        self._call(loop.compile(), loop.arguments)
        return result

    def _call_routine(self, node: Node, op: Op) -> np.ndarray:
        first, result = node.inputs[0], self.allocate(node.shape)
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
        arrays = [result, *map(self._contiguous, node.inputs)]
        self._call(_compiled(routine), [*map(_view, arrays), *numbers, *more])
        return result

    def _compare_columns(self, node: Node, op: Op) -> np.ndarray:
        (x,), result = node.inputs, self.allocate(node.shape)
        place = self._place(x)
        columns = None if isinstance(place, str) else np.moveaxis(place, op.axes[0], 0)
        if columns is None or np.any(np.diff(columns.ravel()) != 1):
            columns = self.allocate((x.shape[op.axes[0]], *node.shape))
            self._copy(x, np.moveaxis(columns, 0, op.axes[0]))
        views = map(_view, [result, self.allocate(node.shape), columns])
        numbers = len(columns), node.size, 1 if op.name == "argmax" else -1
        self._call(_compiled(routines.arg_extreme_of_columns, Polish.VECTORS), [*views, *numbers])
        return result

    def _call_lapack(self, node: Node, op: Op) -> np.ndarray:
        """Both routines overwrite their last operand, so they get a copy."""
        result, (rows, columns) = self.allocate(node.shape), node.shape[-2:]
        self._copy(node.inputs[-1], result)
        for views in _matrices(*map(self._contiguous, node.inputs[:-1]), result):
            if op is ops.CHOLESKY:
                self._call(*lapack.cholesky(views[0], rows))
                self._call(_compiled(routines.finish_cholesky), [*views, rows])
            else:
                self._call(*lapack.solve_triangular(views, rows, columns, op.flags))
        return result

    def _call_python(self, node: Node, results: Sequence[tuple[Shape, Any]]) -> list[np.ndarray]:
        inputs = [None if x.value is not None else self._contiguous(x) for x in node.inputs]
        outputs = [self.allocate(shape) for shape, _ in results]
        self._call(calling.in_python(node, inputs, outputs), ["memory"])
        return outputs

    def _loop(self, node: Node, body: Body) -> list[np.ndarray]:
        """The body works in a block of this memory."""
        body.compiled = body.compiled or _compile_body(body)
        steps, inner, inputs = body.compiled
        self.size += -self.size % CACHE_LINE
        work, num_fixed = self.allocate((inner.size,)), body.num_consts + body.num_carry
        self._constants += [(work[offsets], value) for offsets, value in inner._constants]
        for x, offsets in zip(node.inputs[:num_fixed], inputs, strict=False):
            self._copy(x, np.asarray(work[offsets]))
        xs = list(map(self._contiguous, node.inputs[num_fixed:]))
        ys = [self.allocate((body.length or 0, *y.shape)) for y in body.outputs[body.num_carry :]]
        self._call(steps, [body.length or 0, *map(_view, [work, *xs, *ys])])
        return [np.asarray(work[offsets]) for offsets in inputs[body.num_consts : num_fixed]] + ys

    # Code

    def _place(self, node: Node) -> Place:
        if self._places[node] is None:
            self._copy(node, offsets := self.allocate(node.shape))
            self._places[node] = offsets
        return self._places[node]

    def _contiguous(self, node: Node) -> np.ndarray:
        place = self._place(node)
        if isinstance(place, str) or np.any(np.diff(place.ravel()) != 1):
            place = self.allocate(node.shape)
            self._copy(node, place)
        return place

    def _copy(self, node: Node, offsets: np.ndarray) -> None:
        if node.size <= max(MAX_LISTED, self._unrolls):
            pairs = zip(offsets.flat, self._elements(node), strict=True)
            self._lines.extend(f"memory[{offset}] = {value}" for offset, value in pairs)
        else:
            loop = Loop(node.shape)
            loop.write(offsets, loop.read(self._place(node), node.dtype))
            self._call(loop.compile(), loop.arguments)

    def _elements(self, node: Node) -> list[str]:
        place = self._places[node]
        if isinstance(place, str):
            return [place] * node.size
        if node in self._names:
            return self._names[node].ravel().tolist()
        return [f"({elements.loaded(f'memory[{offset}]', node.dtype)})" for offset in place.flat]

    def _assign(self, expression: str) -> str:
        name = f"v{len(self._lines)}"
        self._lines.append(f"{name} = {expression}")
        return name

    def _call(self, callee: Linked, arguments: Sequence[Any]) -> None:
        self._callees[f"f{callee.address}"] = callee
        self._lines.append(f"f{callee.address}({', '.join(map(str, arguments))})")


def compile_graph(inputs: Sequence[Node], outputs: Sequence[Node]) -> Callable[..., list[Any]]:
    """A function of NumPy arrays."""
    driver, given = _write(inputs, outputs, MAX_UNROLLED)
    linked, memory = driver.finish()
    function = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)(linked.address)
    spans = _spans(outputs)

    def run(*args: Any, alive: Linked = linked) -> list[Any]:
        for offsets, x in zip(given, args, strict=True):
            memory[offsets] = x
        function(memory.ctypes.data, 0)
        pairs = zip(spans, outputs, strict=True)
        return [memory[i : i + n].astype(y.dtype).reshape(y.shape) for (i, n), y in pairs]

    return run


def _write(
    inputs: Sequence[Node], outputs: Sequence[Node], unrolls: int
) -> tuple[Driver, list[np.ndarray]]:
    """Also returns the offsets of the inputs."""
    driver = Driver(ancestors(outputs), set(outputs), unrolls)
    driver.allocate((sum(y.size for y in outputs),))
    given = list(map(driver.receive, inputs))
    driver.deliver(outputs)
    return driver, given


def _spans(outputs: Sequence[Node]) -> list[stepping.Span]:
    ends = np.cumsum([y.size for y in outputs]).tolist()
    return [(end - y.size, y.size) for end, y in zip(ends, outputs, strict=True)]


def _compile_body(body: Body) -> tuple[Linked, Driver, list[np.ndarray]]:
    driver, inputs = _write(body.inputs, body.outputs, MAX_UNROLLED_IN_BODY)
    num_fixed = body.num_consts + body.num_carry
    carry = np.concatenate(
        [np.zeros(0, int), *(x.ravel() for x in inputs[body.num_consts : num_fixed])]
    )
    xs, ys = map(stepping.span, inputs[num_fixed:]), _spans(body.outputs)[body.num_carry :]
    way = 0 if body.length is None else -1 if body.reverse else 1
    function = driver._link(Polish.REGISTERS)
    return (
        stepping.compile_steps(function, stepping.span(carry), (*xs,), (*ys,), way),
        driver,
        inputs,
    )


def _view(offsets: np.ndarray) -> lapack.View:
    return lapack.View(f"memory[{offsets.flat[0] if offsets.size else 0}:]")


def _matrices(*batches: np.ndarray) -> Iterable[Any]:
    return zip(*(map(_view, x.reshape(-1, *x.shape[-2:])) for x in batches), strict=True)


def _compiled(routine: Callable[..., Any], polish: Polish = Polish.REGISTERS) -> Linked:
    *parameters, _ = hints_of(routine).values()
    return compile_function(routine, *parameters, polish=polish)


def _is_strided(offsets: np.ndarray) -> bool:
    steps = enumerate(strides_of(offsets))
    return all(np.all(np.diff(offsets, axis=axis) == step) for axis, step in steps)


@functools.lru_cache(maxsize=512)
def _compile(source: str, callees: tuple[tuple[str, Linked], ...], polish: Polish) -> Linked:
    return compile_source(source, elements.names() | dict(callees), polish)
