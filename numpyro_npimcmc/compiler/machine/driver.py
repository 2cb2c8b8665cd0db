"""Lays out a path's arrays in one block of memory, and writes the code that fills them."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.compiler import ops
from numpyro_npimcmc.compiler.graph import Node, ancestors
from numpyro_npimcmc.compiler.machine import elements, routines
from numpyro_npimcmc.compiler.machine.loops import (
    MIN_VECTORISED,
    Loop,
    Place,
    axis_order,
    strides_of,
)
from numpyro_npimcmc.compiler.ops import Kind, Op, Shape
from numpyro_npimcmc.native.jit import Polish, compile_function, compile_source
from numpyro_npimcmc.native.lowering import Linked, hints_of

LOOK_AHEAD = 400  # nodes, in search of more work for a loop
CACHE_LINE = 8  # doubles
MAX_LISTED = 4  # elements that are copied without a loop


class Driver:
    """Memory holds the results, then the inputs, then constants and arrays as they come.

    :param roots: the nodes that are needed for their own sake.
    """

    def __init__(self, nodes: Sequence[Node], roots: set[Node]) -> None:
        self._lines: list[str] = []
        self.size = self._required = 0
        self._roots, self._users = roots, defaultdict[Node, list[Node]](list)
        for node in nodes:
            for x in node.inputs:
                self._users[x].append(node)
        self._places: dict[Node, Place] = {}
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

    def receive(self, node: Node) -> None:
        self._inputs[node] = self.allocate(node.shape)

    def require(self, count: int) -> None:
        if count > self._required:
            self._lines.append(f"if known < {count}: return -{count}")
            self._required = count

    def guard(self, node: Node, expected: Any, number: int) -> None:
        self._compute([node])
        place, expected = self._places[node], np.asarray(expected).ravel()
        values = self._elements(place, node)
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
        source = "\n ".join(["def path(memory: Memory, known: int) -> int:", *self._lines])
        linked = _compile(f"{source}\n return 0", tuple(self._callees.items()))
        return linked, memory

    # Scheduling

    def _compute(self, roots: Iterable[Node]) -> None:
        """Puts loops off for as long as anything else can be done, so that more of them fuse."""
        todo = ancestors(roots, self._done)
        while todo:
            waiting = []
            for node in todo[:LOOK_AHEAD]:
                if _extent(node) is None and all(x in self._places for x in node.inputs):
                    self._settle(node, self._evaluate(node))
                else:
                    waiting.append(node)
            todo = (self._fuse(waiting) if waiting else []) + todo[LOOK_AHEAD:]

    def _fuse(self, waiting: list[Node]) -> list[Node]:
        """Runs one loop for the first node and all that can join it. Returns the others."""
        shape, members, others = _extent(waiting[0]), dict[Node, bool](), []
        assert shape is not None
        for node in waiting:
            ready = all(members.get(x) or x in self._places for x in node.inputs)
            if ready and _extent(node) == shape:
                members[node] = node.shape == shape  # whether each element is known at once
            else:
                others.append(node)
        loop, values, results = Loop(shape), dict[Node, str](), {}
        for node, elementwise in members.items():
            for x in node.inputs:
                if x not in values:
                    values[x] = loop.read(self._places[x], x.dtype)
            operands = [values[x] for x in node.inputs]
            if elementwise:
                values[node] = loop.assign(elements.expression(node, operands))
                if node in self._roots or any(user not in members for user in self._users[node]):
                    results[node] = self._allocate_for_loops(shape)
                    loop.write(results[node], values[node])
            else:
                assert node.op is not None
                results[node] = self._allocate_for_loops(node.shape)
                loop.reduce(node.op.name, np.expand_dims(results[node], node.op.axes), *operands)
        self._call(loop.compile(), loop.arguments)
        for node, offsets in results.items():
            self._settle(node, offsets)
        return others

    def _settle(self, node: Node, place: Place) -> None:
        if node.size == 1 and not isinstance(place, str):
            place = self._assign(*self._elements(place, node))
        self._places[node] = place

    # Single nodes

    def _evaluate(self, node: Node) -> Place:
        op = node.op
        if node in self._inputs:
            return self._inputs[node]
        if not node.size:
            return self.allocate(node.shape)
        if op is None:
            if node.size == 1:
                return elements.literal(node.value.ravel()[0])
            self._constants.append((self._allocate_for_loops(node.shape), node.value))
            return self._constants[-1][0]
        if op.kind is Kind.ELEMENTWISE:
            return self._assign(
                elements.expression(node, [str(self._places[x]) for x in node.inputs])
            )
        if op.name == "concatenate":
            result = self._allocate_for_loops(node.shape)
            sources = op.numpy(*(np.full(x.shape, i) for i, x in enumerate(node.inputs)))
            for i, x in enumerate(node.inputs):
                self._copy(x, result[sources == i].reshape(x.shape))
            return result
        if op.kind is Kind.REARRANGE:
            if isinstance(place := self._places[node.inputs[0]], str):
                return place
            view = op.numpy(place)
            return view if _is_strided(view) else op.numpy(self._contiguous(node.inputs[0]))
        return self._multiply(node) if op is ops.MATMUL else self._call_routine(node, op)

    def _multiply(self, node: Node) -> np.ndarray:
        """Loops over the batch, the rows, the summed axis and the columns."""
        a, b = node.inputs
        left = (*(a.shape if len(a.shape) > 1 else (1, *a.shape)), 1)
        right = (*b.shape[:-2], 1, *(b.shape[-2:] if len(b.shape) > 1 else (*b.shape, 1)))
        loop = Loop(np.broadcast_shapes(left, right))
        factors = [
            loop.read(place if isinstance(place, str) else place.reshape(shape), node.dtype)
            for place, shape in [(self._places[a], left), (self._places[b], right)]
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
        views = [f"memory[{offsets.flat[0] if offsets.size else 0}:]" for offsets in arrays]
        *parameters, _ = hints_of(routine).values()
        self._call(compile_function(routine, *parameters), [*views, *numbers, *more])
        return result

    # Code

    def _contiguous(self, node: Node) -> np.ndarray:
        place = self._places[node]
        if isinstance(place, str) or np.any(np.diff(place.ravel()) != 1):
            place = self.allocate(node.shape)
            self._copy(node, place)
        return place

    def _copy(self, node: Node, offsets: np.ndarray) -> None:
        place = self._places[node]
        if node.size <= MAX_LISTED:
            pairs = zip(offsets.flat, self._elements(place, node), strict=True)
            self._lines.extend(f"memory[{offset}] = {value}" for offset, value in pairs)
        else:
            loop = Loop(node.shape)
            loop.write(offsets, loop.read(place, node.dtype))
            self._call(loop.compile(), loop.arguments)

    def _elements(self, place: Place, node: Node) -> list[str]:
        if isinstance(place, str):
            return [place] * node.size
        return [f"({elements.loaded(f'memory[{offset}]', node.dtype)})" for offset in place.flat]

    def _assign(self, expression: str) -> str:
        name = f"v{len(self._lines)}"
        self._lines.append(f"{name} = {expression}")
        return name

    def _call(self, callee: Linked, arguments: Sequence[Any]) -> None:
        self._callees[f"f{callee.address}"] = callee
        self._lines.append(f"f{callee.address}({', '.join(map(str, arguments))})")


def _extent(node: Node) -> Shape | None:
    """The shape that a node loops over, if it can share a loop with others."""
    if node.op is not None and node.op.kind is Kind.REDUCE:
        return node.inputs[0].shape
    return node.shape if node.op and node.op.kind is Kind.ELEMENTWISE and node.size > 1 else None


def _is_strided(offsets: np.ndarray) -> bool:
    steps = enumerate(strides_of(offsets))
    return all(np.all(np.diff(offsets, axis=axis) == step) for axis, step in steps)


@functools.lru_cache(maxsize=512)
def _compile(source: str, callees: tuple[tuple[str, Linked], ...]) -> Linked:
    return compile_source(source, elements.NAMES | dict(callees), Polish.NONE)
