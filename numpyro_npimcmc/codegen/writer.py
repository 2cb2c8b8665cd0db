"""Lays out arrays in one block of memory, and gathers the lines of code that fill them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import elements
from numpyro_npimcmc.codegen.loops import MIN_VECTORISED, Loop, Place, axis_order
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import Shape
from numpyro_npimcmc.native.jit import Polish, compile_function, compile_source
from numpyro_npimcmc.native.lowering import Linked, hints_of

CACHE_LINE = 8  # doubles
MAX_LISTED = 4  # elements that are copied without a loop


class Writer:
    """An array is known by the offsets of its elements.

    :param unrolls: the size up to which an array is a variable for each element.
    """

    def __init__(self, unrolls: int) -> None:
        self.unrolls, self.size = unrolls, 0
        self.lines: list[str] = []
        self.places: dict[Node, Any] = {}  # a place, several for `RESULTS`, or None if named
        self.names: dict[Node, np.ndarray] = {}
        self.constants: list[tuple[np.ndarray, Any]] = []
        self._callees: dict[str, Linked] = {}

    def allocate(self, shape: Shape) -> np.ndarray:
        first, self.size = self.size, self.size + math.prod(shape)
        return np.arange(first, self.size).reshape(shape)

    def allocate_for_loops(self, shape: Shape) -> np.ndarray:
        """Aligned, and with its axes in the order in which loops visit them."""
        if math.prod(shape) >= MIN_VECTORISED:
            self.size += -self.size % CACHE_LINE
        order = axis_order(shape)
        offsets = self.allocate(tuple(shape[axis] for axis in order))
        return offsets.transpose(np.argsort(order).tolist())

    def place(self, node: Node) -> Place:
        if self.places[node] is None:
            self.copy(node, offsets := self.allocate(node.shape))
            self.places[node] = offsets
        return self.places[node]

    def contiguous(self, node: Node) -> np.ndarray:
        place = self.place(node)
        if isinstance(place, str) or np.any(np.diff(place.ravel()) != 1):
            place = self.allocate(node.shape)
            self.copy(node, place)
        return place

    def copy(self, node: Node, offsets: np.ndarray) -> None:
        if node.size <= max(MAX_LISTED, self.unrolls):
            pairs = zip(offsets.flat, self.elements(node), strict=True)
            self.lines.extend(f"memory[{offset}] = {value}" for offset, value in pairs)
        else:
            loop = Loop(node.shape)
            loop.write(offsets, loop.read(self.place(node), node.dtype))
            self.call(loop.compile(), loop.arguments)

    def elements(self, node: Node) -> list[str]:
        place = self.places[node]
        if isinstance(place, str):
            return [place] * node.size
        if node in self.names:
            return self.names[node].ravel().tolist()
        return [f"({elements.loaded(f'memory[{offset}]', node.dtype)})" for offset in place.flat]

    def assign(self, expression: str) -> str:
        name = f"v{len(self.lines)}"
        self.lines.append(f"{name} = {expression}")
        return name

    def call(self, callee: Linked, arguments: Sequence[Any]) -> None:
        self._callees[f"f{callee.address}"] = callee
        self.lines.append(f"f{callee.address}({', '.join(map(str, arguments))})")

    def finish(self) -> tuple[Linked, np.ndarray]:
        padded = np.zeros(self.size + CACHE_LINE)
        memory = padded[-(padded.ctypes.data // 8) % CACHE_LINE :]
        for offsets, value in self.constants:
            memory[offsets] = value
        return self.link(Polish.NONE), memory

    def link(self, polish: Polish) -> Linked:
        source = "\n ".join(["def path(memory: Memory, known: int) -> int:", *self.lines])
        return _compile(f"{source}\n return 0", tuple(self._callees.items()), polish)


def view(offsets: np.ndarray) -> str:
    return f"memory[{offsets.flat[0] if offsets.size else 0}:]"


def compiled(routine: Callable[..., Any], polish: Polish = Polish.REGISTERS) -> Linked:
    *parameters, _ = hints_of(routine).values()
    return compile_function(routine, *parameters, polish=polish)


@functools.lru_cache(maxsize=512)
def _compile(source: str, callees: tuple[tuple[str, Linked], ...], polish: Polish) -> Linked:
    return compile_source(source, elements.names() | dict(callees), polish)
