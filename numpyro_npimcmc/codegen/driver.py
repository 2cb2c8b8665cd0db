"""Puts the nodes of a graph in order, fuses their loops, and writes one function for them all."""

import ctypes
import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import (
    caching,
    components,
    elements,
    instructions,
    routines,
    stepping,
    unrolled,
)
from numpyro_npimcmc.codegen.layout import Layout
from numpyro_npimcmc.codegen.loops import Loop
from numpyro_npimcmc.codegen.memo import NO_MEMO, Memo
from numpyro_npimcmc.codegen.remembering import Remembered
from numpyro_npimcmc.codegen.views import View
from numpyro_npimcmc.codegen.writer import Writer, compiled
from numpyro_npimcmc.ir import ties
from numpyro_npimcmc.ir.graph import Body, Node, ancestors
from numpyro_npimcmc.ir.interpreter import as_python
from numpyro_npimcmc.ir.ops import PLAIN, Kind
from numpyro_npimcmc.ir.sizes import Dim, Shape
from numpyro_npimcmc.native.jit import Polish
from numpyro_npimcmc.native.lowering import Linked

LOOK_AHEAD = 400  # the number of nodes that are searched for work that a loop can take on
MAX_UNROLLED, MAX_UNROLLED_IN_BODY = 8, 40  # elements of an array that gets no loop
ALL_KNOWN = 2**62  # more coordinates than any function reads


@dataclass(frozen=True)
class Executable:
    """Machine code for a graph, whatever the values of its symbols and its parameters."""

    function: Linked
    layout: Layout
    precomputed: Sequence[View]  # the places of what depends on nothing else
    precompute: Callable[..., Callable[..., list[Any]]]

    @np.errstate(all="ignore")
    def make_memory(
        self, sizes: Sequence[int], parameters: Sequence[Any], memo: Memo
    ) -> np.ndarray:
        values = self.precompute(*sizes)(*parameters)
        return self.layout.make_memory(sizes, [*zip(self.precomputed, values, strict=True)], memo)

    @functools.cached_property
    def run(self) -> Callable[[int, int], int]:
        """Takes the address of a memory, and the number of coordinates that are known."""
        prototype = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
        return prototype(self.function.address)

    @property
    def has_caches(self) -> bool:
        return bool(self.layout.stamps or self.layout.memo_uses)

    def caches_are_right(self, memory: np.ndarray, num_outputs: int) -> bool:
        """Whether a call on the inputs that are in the memory gives what a full evaluation does."""

        address = memory.ctypes.data

        def outcome() -> list[float]:
            status = self.run(address, ALL_KNOWN)
            return [status, *memory[: 1 if status else num_outputs].tolist()]

        cached = outcome()
        with self.layout.without_caches(memory):
            full = outcome()
        # Our own code repeats every bit, but a library that it calls need not.
        return cached == full or (
            cached[0] == full[0] and np.allclose(cached, full, 1e-9, 1e-12, equal_nan=True)
        )


class Driver(Writer):
    """Its function takes a memory that begins with the outputs, and then has the inputs.

    :param roots: the nodes that are needed for their own sake: the outputs, and those in guards.
    :param reported: the roots in which someone may look for a tie.
    :param parameters: further inputs, which stay the same for as long as one memory is used.
    :param num_sizes: the number of symbols in the graph.
    :param has_memo: whether its memories will be given a memo for components.
    """

    def __init__(
        self,
        inputs: Sequence[Node],
        num_outputs: Dim,
        roots: Iterable[Node],
        reported: Iterable[Node] = (),
        parameters: Sequence[Node] = (),
        num_sizes: int = 0,
        unrolls: int = MAX_UNROLLED,
        has_memo: bool = False,
    ) -> None:
        super().__init__(Layout(num_sizes), unrolls)
        self.layout.append((num_outputs,))
        self.inputs = {node: self.layout.append(node.shape) for node in inputs}
        self._roots, self._parameters = set(roots), parameters
        nodes = ancestors(self._roots)
        self._exact = ties.needing_every_bit(nodes, reported)
        self._users = defaultdict[Node, list[Node]](list)
        self._done: set[Node] = set()
        self._precomputed: dict[Node, View] = {}
        self._fixed = self._set_aside_fixed(nodes)
        self._dependencies = caching.Dependencies(nodes, self._fixed)
        self._component_of = components.find(nodes, self._fixed, self._exact) if has_memo else {}
        self._counts: dict[Node, str] = {}
        self._required: Dim = 0
        # The first line, and the nodes that were computed, since the last call of `require`.
        self._first_line, self._settled = 0, list[Node]()

    def _set_aside_fixed(self, nodes: Sequence[Node]) -> set[Node]:
        """What depends only on sizes and parameters is computed once, when a memory is made."""
        fixed = set(self._parameters)
        for node in nodes:
            if node.value is not None or (node.op and fixed.issuperset(node.inputs)):
                fixed.add(node)
        for node in reversed(nodes):
            if node not in self._roots and node not in self._users:
                self._done.add(node)
            elif node in fixed and node.value is None and not node.made_by("broadcast"):
                self._done.add(node)
                self.places[node] = self._precomputed[node] = self.allocate_for_loops(node.shape)
                if node.size == 1:
                    (self.places[node],) = self.elements(node)
            else:
                for x in node.inputs:
                    self._users[x].append(node)
        return fixed

    def require(self, count: Dim) -> None:
        """Returns to the walker unless so many coordinates are known.

        The walker supplies them and calls again with the number that it was given, which is
        negative. That call skips all lines up to here, so they leave what is needed in memory.
        """
        if count == self._required:
            return
        for node in self._settled:
            if node in self._roots or not self._done.issuperset(self._users[node]):
                self.spill(node)
        text, self._required = self.layout.expression(count), count
        lines = [*self.lines[self._first_line :], f"if known < {text}: return -{text}"]
        self.lines[self._first_line :] = [f"if known > -{text}:", *(f" {line}" for line in lines)]
        self._first_line, self._settled = len(self.lines), []

    def guard(self, differs: Node, found: Node | None, number: int) -> None:
        """:param found: the value that was looked at, if it has no axes."""
        self._compute([differs, found or differs])
        (test,), (value,) = self.elements(differs), self.elements(found) if found else ["nan"]
        self.lines.append(f"if {test}: memory[0] = {value}; return {number}")

    def catch_up(self, nodes: Sequence[Node]) -> None:
        """Computes what is needed of these nodes and their ancestors, apart from all later ones."""
        needed = ancestors(nodes, set(self._done))
        self._compute([node for node in needed if node in self._users or node in self._roots])

    def deliver(self, nodes: Sequence[Node]) -> list[View]:
        self._compute(nodes)
        outputs = Layout()
        places = [outputs.append(node.shape) for node in nodes]
        for node, place in zip(nodes, places, strict=True):
            self.copy(node, place)
        return places

    def finish(self) -> Executable:
        precompute = as_python(self._parameters, [*self._precomputed], self.layout.num_sizes)
        places = [*self._precomputed.values()]
        return Executable(self.link(Polish.NONE), self.layout, places, precompute)

    # Scheduling

    def _compute(self, roots: Iterable[Node]) -> None:
        """Puts loops off for as long as anything else can be done, so that more of them fuse."""
        todo = ancestors(roots, self._done)
        while todo:
            waiting = []
            for node in todo[:LOOK_AHEAD]:
                if self._extent(node) is None and all(x in self.places for x in node.inputs):
                    with self._unless_unchanged(
                        [] if unrolled.suits(node, self.unrolls) else [node]
                    ):
                        place = self._evaluate(node)
                    self._settle(node, place)
                else:
                    waiting.append(node)
            todo = (self._run_next_loop(waiting) if waiting else []) + todo[LOOK_AHEAD:]

    def _run_next_loop(self, waiting: list[Node]) -> list[Node]:
        """Returns the nodes that still wait. Components go first, so that their users can fuse."""
        members: Collection[Node] = self._ready_component(waiting)
        if members:
            results = self._remember([*members])
        else:
            results = self._fuse(members := self._companions(waiting))
        for node, place in results.items():
            self._settle(node, place)
        return [node for node in waiting if node not in members]

    def _ready_component(self, waiting: list[Node]) -> list[Node]:
        """The waiting nodes of the first component that has all its operands."""
        parts = defaultdict[Hashable, list[Node]](list)
        for node in waiting:
            if node in self._component_of:
                parts[self._component_of[node]].append(node)
        for part in parts.values():
            if all(x in self.places for x in components.operands_of(part)):
                if components.pays(part, self._fixed, self._exact):
                    return part
                for node in part:  # a guard needs only a cheap piece of it
                    del self._component_of[node]
        return []

    def _remember(self, members: list[Node]) -> dict[Node, View]:
        needed = [node for node in members if self._is_needed_outside(node, members)]
        results = {node: self.allocate_for_loops(node.shape) for node in needed}
        loop = Remembered(self, members, results, self._fixed, self._exact)
        with self._unless_unchanged(members):
            loop.write()
        return results

    def _is_needed_outside(self, node: Node, members: Collection[Node]) -> bool:
        return node in self._roots or any(user not in members for user in self._users[node])

    def _companions(self, waiting: list[Node]) -> dict[Node, bool]:
        """The first node and all that can share its loop, and whether each is elementwise there."""
        shape, members = self._extent(waiting[0]), dict[Node, bool]()
        for node in waiting:
            ready = all(members.get(x) or x in self.places for x in node.inputs)
            if not (ready and self._extent(node) == shape):
                continue
            if not members or not (
                node in self._component_of or self._dependencies.keeps_apart([*members], node)
            ):
                members[node] = node.shape == shape
        return members

    def _fuse(self, members: dict[Node, bool]) -> dict[Node, View]:
        shape = self._extent(next(iter(members)))
        assert shape is not None
        loop, values, results = Loop(shape), dict[Node, str](), {}
        for node, elementwise in members.items():
            for x in node.inputs:
                if x not in values:
                    values[x] = loop.read(self.place(x), x.dtype)
            operands = [values[x] for x in node.inputs]
            if elementwise:
                values[node] = loop.compute(node, operands, node in self._exact)
                if self._is_needed_outside(node, members):
                    results[node] = self.allocate_for_loops(shape)
                    loop.write(results[node], values[node])
            else:
                assert node.op is not None
                results[node] = self.allocate_for_loops(node.shape)
                kept = tuple(1 if axis in node.op.axes else n for axis, n in enumerate(shape))
                loop.reduce(node.op.name, results[node].reshaped(kept), *operands)
        with self._unless_unchanged([*members]):
            self.call(loop.compile(), loop.arguments)
        return results

    @contextmanager
    def _unless_unchanged(self, part: Sequence[Node]) -> Iterator[None]:
        """Skips the lines written within it while their inputs stay the same.

        Those lines must leave all that they compute in memory.
        """
        counts = list(map(self._count_changes, self._dependencies.to_watch(part)))
        first = len(self.lines)
        yield
        if counts and len(self.lines) > first:
            self.layout.stamps.append(offset := self.allocate(()).offset)
            stamp, now = self.element(offset), f"1.0 + {' + '.join(counts)}"
            lines = [*self.lines[first:], f"{stamp} = {now}"]  # last, since a callback may fail
            self.lines[first:] = [f"if {stamp} != {now}:", *(f" {line}" for line in lines)]

    def _count_changes(self, node: Node) -> str:
        if node not in self._counts:
            self._counts[node] = self.element(self.allocate(()).offset)
            arguments = self.allocate(node.shape), self.inputs[node], node.size
            self.call(compiled(routines.has_changed), arguments)
            self.lines[-1] = f"{self._counts[node]} += {self.lines[-1]}"
        return self._counts[node]

    def _extent(self, node: Node) -> Shape | None:
        """The shape that a node loops over, if it can share a loop with others."""
        if node.op is None or unrolled.suits(node, self.unrolls):
            return None
        if node.op.kind is Kind.REDUCE:
            return node.inputs[0].shape
        return node.shape if node.op.kind is Kind.ELEMENTWISE and node.size not in (0, 1) else None

    def _settle(self, node: Node, place: Any) -> None:
        self.places[node] = place
        self._settled.append(node)
        if node.size == 1 and node.dtype in PLAIN and not isinstance(place, str):
            (element,) = self.elements(node)
            self.places[node] = element if place is None else self.assign(element)

    # Single nodes

    def _evaluate(self, node: Node) -> Any:
        op = node.op
        if node in self.inputs:
            return self.inputs[node]
        if not node.size:
            return self.allocate(node.shape)
        if op is None:
            if node.dtype not in PLAIN:  # only Python needs it
                return None
            if node.size == 1:
                return elements.literal(node.value.ravel()[0])
            self.layout.constants.append((self.allocate_for_loops(node.shape), node.value))
            return self.layout.constants[-1][0]
        if unrolled.suits(node, self.unrolls):
            operands = [np.array(self.elements(x), object).reshape(x.shape) for x in node.inputs]
            self.names[node] = unrolled.unroll(node, operands, self.assign)
            return None
        if op.kind is Kind.LOOP:
            return self._loop(node, op.body)
        return instructions.write(self, node, op)

    def _loop(self, node: Node, body: Body) -> list[View]:
        """The body works in a block of this memory."""
        body.compiled = body.compiled or _compile_body(body)
        steps, layout, inputs = body.compiled
        work = self.layout.allocate((layout.end,), aligned=True)
        self.layout.constants += [(at.shifted(work.offset), x) for at, x in layout.constants]
        self.layout.stamps += [work.offset + offset for offset in layout.stamps]
        num_fixed = body.num_consts + body.num_carry
        fixed = [place.shifted(work.offset) for place in inputs[:num_fixed]]
        for x, place in zip(node.inputs, fixed, strict=False):
            self.copy(x, place)
        xs = list(map(self.contiguous, node.inputs[num_fixed:]))
        ys = [self.allocate((body.length or 0, *y.shape)) for y in body.outputs[body.num_carry :]]
        self.call(steps, [body.length or 0, work, *xs, *ys])
        return fixed[body.num_consts :] + ys


def compile_graph(inputs: Sequence[Node], outputs: Sequence[Node]) -> Callable[..., list[Any]]:
    """A function of NumPy arrays, for a graph without symbols. Its last bits may be off."""
    driver = Driver(inputs, sum(y.size for y in outputs), outputs)
    places, executable = driver.deliver(outputs), driver.finish()
    memory = executable.make_memory((), (), NO_MEMO)
    given = [place.of(memory) for place in driver.inputs.values()]
    results = [(place.of(memory), y.dtype) for place, y in zip(places, outputs, strict=True)]

    def run(*args: Any) -> list[Any]:
        for array, x in zip(given, args, strict=True):
            array[...] = x
        executable.run(memory.ctypes.data, 0)
        return [array.astype(dtype) for array, dtype in results]

    return run


def _compile_body(body: Body) -> tuple[Linked, Layout, list[View]]:
    reported, size = body.outputs if body.is_models_own else (), sum(y.size for y in body.outputs)
    driver = Driver(body.inputs, size, body.outputs, reported, unrolls=MAX_UNROLLED_IN_BODY)
    outputs, inputs = driver.deliver(body.outputs), list(driver.inputs.values())
    num_fixed = body.num_consts + body.num_carry
    carry = inputs[body.num_consts : num_fixed]
    steps = stepping.compile_steps(
        driver.link(Polish.REGISTERS),
        (carry[0].offset if carry else 0, sum(x.size for x in carry)),
        tuple((x.offset, x.size) for x in inputs[num_fixed:]),
        tuple((y.offset, y.size) for y in outputs[body.num_carry :]),
        0 if body.length is None else -1 if body.reverse else 1,
    )
    return steps, driver.layout, inputs
