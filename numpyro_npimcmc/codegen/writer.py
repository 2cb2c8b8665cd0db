"""Keeps track of where each node's value is, and gathers the lines of code that compute them."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import elements
from numpyro_npimcmc.codegen.layout import Layout
from numpyro_npimcmc.codegen.loops import MIN_VECTORISED, Loop, Place, axis_order
from numpyro_npimcmc.codegen.views import View
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.sizes import Dim, Shape, at_most, typical
from numpyro_npimcmc.native.jit import Polish, compile_function, compile_source
from numpyro_npimcmc.native.lowering import Linked, hints_of

MAX_LISTED = 4  # elements that are copied without a loop

_VARIABLE = re.compile(r"\bv\d+\b")


class Writer:
    """:param unrolls: the size up to which an array is a variable for each element."""

    def __init__(self, layout: Layout, unrolls: int) -> None:
        self.layout, self.unrolls = layout, unrolls
        self.lines: list[str] = []
        self.places: dict[Node, Any] = {}  # a place, several for `RESULTS`, or None if named
        self.names: dict[Node, np.ndarray] = {}
        self._callees: dict[str, Linked] = {}

    def allocate(self, shape: Shape) -> View:
        return self.layout.allocate(shape)

    def allocate_for_loops(self, shape: Shape) -> View:
        """Aligned, and with its axes in the order in which loops visit them."""
        order, is_long = axis_order(shape), typical(math.prod(shape)) >= MIN_VECTORISED
        place = self.layout.allocate(tuple(shape[axis] for axis in order), is_long)
        return place.transposed([order.index(axis) for axis in range(len(shape))])

    def place(self, node: Node) -> Place:
        if self.places[node] is None:
            self.copy(node, place := self.allocate(node.shape))
            self.places[node] = place
        return self.places[node]

    def contiguous(self, node: Node) -> View:
        place = self.place(node)
        if isinstance(place, str) or not place.is_packed:
            place = self.allocate(node.shape)
            self.copy(node, place)
        return place

    def copy(self, node: Node, to: View) -> None:
        if at_most(node.size, max(MAX_LISTED, self.unrolls)):
            pairs = zip(to.offsets(), self.elements(node), strict=True)
            self.lines.extend(f"{self.element(offset)} = {value}" for offset, value in pairs)
        else:
            loop = Loop(node.shape)
            loop.write(to, loop.read(self.place(node), node.dtype))
            self.call(loop.compile(), loop.arguments)

    def spill(self, node: Node) -> None:
        """Moves a node's value from variables to memory, where it outlasts the call."""

        def stored(text: str) -> str:
            if not _VARIABLE.search(text):
                return text
            element = self.element(self.allocate(()).offset)
            self.lines.append(f"{element} = {text}")
            return f"({elements.loaded(element, node.dtype)})"

        if isinstance(place := self.places[node], str):
            self.places[node] = stored(place)
            self.names.pop(node, None)
        elif node in self.names:
            texts = list(map(stored, self.elements(node)))
            self.names[node] = np.array(texts, object).reshape(node.shape)

    def elements(self, node: Node) -> list[str]:
        place = self.places[node]
        if isinstance(place, str):
            return [place] * node.size
        if node in self.names:
            return self.names[node].ravel().tolist()
        return [f"({elements.loaded(self.element(i), node.dtype)})" for i in place.offsets()]

    def element(self, offset: Dim) -> str:
        return f"memory[{self.layout.expression(offset)}]"

    def assign(self, expression: str) -> str:
        name = f"v{len(self.lines)}"
        self.lines.append(f"{name} = {expression}")
        return name

    def call(self, callee: Linked, arguments: Sequence[Any]) -> None:
        """:param arguments: views, sizes, numbers and expressions."""
        text = self.layout.expression
        texts = (f"memory[{text(x.offset)}:]" if type(x) is View else text(x) for x in arguments)
        self._callees[f"f{callee.address}"] = callee
        self.lines.append(f"f{callee.address}({', '.join(texts)})")

    def link(self, polish: Polish) -> Linked:
        source = "\n ".join(["def path(memory: Memory, known: int) -> int:", *self.lines])
        return _compile(f"{source}\n return 0", tuple(self._callees.items()), polish)


def compiled(routine: Callable[..., Any], polish: Polish = Polish.REGISTERS) -> Linked:
    *parameters, _ = hints_of(routine).values()
    return compile_function(routine, *parameters, polish=polish)


@functools.lru_cache(maxsize=512)
def _compile(source: str, callees: tuple[tuple[str, Linked], ...], polish: Polish) -> Linked:
    return compile_source(source, elements.names() | dict(callees), polish)
