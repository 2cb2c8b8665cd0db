"""Puts the nodes of a graph in order, fuses their loops, and writes one function for them all."""

import ctypes
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import caching, elements, instructions, routines, stepping, unrolled
from numpyro_npimcmc.codegen.loops import Loop
from numpyro_npimcmc.codegen.writer import CACHE_LINE, Writer, compiled, view
from numpyro_npimcmc.ir import ties
from numpyro_npimcmc.ir.graph import Body, Node, ancestors
from numpyro_npimcmc.ir.ops import PLAIN, Kind, Shape
from numpyro_npimcmc.native.jit import Polish
from numpyro_npimcmc.native.lowering import Linked

LOOK_AHEAD = 400  # nodes, in search of more work for a loop
MAX_UNROLLED, MAX_UNROLLED_IN_BODY = 8, 40  # elements


class Driver(Writer):
    """Memory holds the results, then the inputs, then constants and arrays as they come.

    :param roots: the nodes that are needed for their own sake.
    :param reported: the roots in which someone may look for a tie.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        roots: set[Node],
        reported: Iterable[Node],
        unrolls: int = MAX_UNROLLED,
    ) -> None:
        super().__init__(unrolls)
        self._dependencies, self._counts = caching.Dependencies(nodes), dict[Node, int]()
        self._exact = ties.needing_every_bit(nodes, reported)
        self._roots, self._users = roots, defaultdict[Node, list[Node]](list)
        for node in nodes:
            for x in node.inputs:
                self._users[x].append(node)
        self._inputs: dict[Node, np.ndarray] = {}
        self._done: set[Node] = set()
        self._required = 0

    def receive(self, node: Node) -> np.ndarray:
        self._inputs[node] = self.allocate(node.shape)
        return self._inputs[node]

    def require(self, count: int) -> None:
        if count > self._required:
            self.lines.append(f"if known < {count}: return -{count}")
            self._required = count

    def guard(self, node: Node, expected: Any, number: int) -> None:
        self._compute([node])
        values, expected = self.elements(node), np.asarray(expected).ravel()
        tests = [f"{x} != {elements.literal(y)}" for x, y in zip(values, expected, strict=True)]
        if tests:
            found = values[0] if node.shape == () else "nan"
            self.lines.append(f"if {' or '.join(tests)}: memory[0] = {found}; return {number}")

    def deliver(self, nodes: Sequence[Node]) -> None:
        self._compute(nodes)
        first = 0
        for node in nodes:
            self.copy(node, first + np.arange(node.size).reshape(node.shape))
            first += node.size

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
            todo = (self._fuse(waiting) if waiting else []) + todo[LOOK_AHEAD:]

    def _fuse(self, waiting: list[Node]) -> list[Node]:
        """Runs one loop for the first node and all that can join it. Returns the others."""
        shape, members, others = self._extent(waiting[0]), dict[Node, bool](), []
        assert shape is not None
        for node in waiting:
            ready = all(members.get(x) or x in self.places for x in node.inputs)
            fits = ready and self._extent(node) == shape
            if fits and not (members and self._dependencies.keeps_apart([*members], node)):
                members[node] = node.shape == shape  # whether each element is known at once
            else:
                others.append(node)
        loop, values, results = Loop(shape), dict[Node, str](), {}
        for node, elementwise in members.items():
            for x in node.inputs:
                if x not in values:
                    values[x] = loop.read(self.place(x), x.dtype)
            operands = [values[x] for x in node.inputs]
            if elementwise:
                values[node] = loop.compute(node, operands, node in self._exact)
                if node in self._roots or any(user not in members for user in self._users[node]):
                    results[node] = self.allocate_for_loops(shape)
                    loop.write(results[node], values[node])
            else:
                assert node.op is not None
                results[node] = self.allocate_for_loops(node.shape)
                loop.reduce(node.op.name, np.expand_dims(results[node], node.op.axes), *operands)
        with self._unless_unchanged([*members]):
            self.call(loop.compile(), loop.arguments)
        for node, offsets in results.items():
            self._settle(node, offsets)
        return others

    @contextmanager
    def _unless_unchanged(self, part: Sequence[Node]) -> Iterator[None]:
        """Its lines must leave all that they compute in memory."""
        counts = [f"memory[{self._count_changes(x)}]" for x in self._dependencies.to_watch(part)]
        first = len(self.lines)
        yield
        if counts and len(self.lines) > first:
            stamp, now = f"memory[{self.allocate(())}]", f"1.0 + {' + '.join(counts)}"
            lines = [*self.lines[first:], f"{stamp} = {now}"]  # last, since a callback may fail
            self.lines[first:] = [f"if {stamp} != {now}:", *(f" {line}" for line in lines)]

    def _count_changes(self, node: Node) -> int:
        if node not in self._counts:
            kept, self._counts[node] = self.allocate(node.shape), int(self.allocate(()))
            self.call(
                compiled(routines.has_changed), [view(kept), view(self._inputs[node]), node.size]
            )
            self.lines[-1] = f"memory[{self._counts[node]}] += {self.lines[-1]}"
        return self._counts[node]

    def _extent(self, node: Node) -> Shape | None:
        """The shape that a node loops over, if it can share a loop with others."""
        if node.op is None or unrolled.suits(node, self.unrolls):
            return None
        if node.op.kind is Kind.REDUCE:
            return node.inputs[0].shape
        return node.shape if node.op.kind is Kind.ELEMENTWISE and node.size > 1 else None

    def _settle(self, node: Node, place: Any) -> None:
        self.places[node] = place
        if node.size == 1 and node.dtype in PLAIN and not isinstance(place, str):
            (element,) = self.elements(node)
            self.places[node] = element if place is None else self.assign(element)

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
            self.constants.append((self.allocate_for_loops(node.shape), node.value))
            return self.constants[-1][0]
        if unrolled.suits(node, self.unrolls):
            operands = [np.array(self.elements(x), object).reshape(x.shape) for x in node.inputs]
            self.names[node] = unrolled.unroll(node, operands, self.assign)
            return None
        if op.kind is Kind.LOOP:
            return self._loop(node, op.body)
        return instructions.write(self, node, op)

    def _loop(self, node: Node, body: Body) -> list[np.ndarray]:
        """The body works in a block of this memory."""
        body.compiled = body.compiled or _compile_body(body)
        steps, inner, inputs = body.compiled
        self.size += -self.size % CACHE_LINE
        work, num_fixed = self.allocate((inner.size,)), body.num_consts + body.num_carry
        self.constants += [(work[offsets], value) for offsets, value in inner.constants]
        for x, offsets in zip(node.inputs[:num_fixed], inputs, strict=False):
            self.copy(x, np.asarray(work[offsets]))
        xs = list(map(self.contiguous, node.inputs[num_fixed:]))
        ys = [self.allocate((body.length or 0, *y.shape)) for y in body.outputs[body.num_carry :]]
        self.call(steps, [body.length or 0, *map(view, [work, *xs, *ys])])
        return [np.asarray(work[offsets]) for offsets in inputs[body.num_consts : num_fixed]] + ys


def compile_graph(inputs: Sequence[Node], outputs: Sequence[Node]) -> Callable[..., list[Any]]:
    """A function of NumPy arrays. The last bits of its results may be off."""
    driver, given = _write(inputs, outputs, (), MAX_UNROLLED)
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
    inputs: Sequence[Node], outputs: Sequence[Node], reported: Iterable[Node], unrolls: int
) -> tuple[Driver, list[np.ndarray]]:
    """Also returns the offsets of the inputs."""
    driver = Driver(ancestors(outputs), set(outputs), reported, unrolls)
    driver.allocate((sum(y.size for y in outputs),))
    given = list(map(driver.receive, inputs))
    driver.deliver(outputs)
    return driver, given


def _spans(outputs: Sequence[Node]) -> list[stepping.Span]:
    ends = np.cumsum([y.size for y in outputs]).tolist()
    return [(end - y.size, y.size) for end, y in zip(ends, outputs, strict=True)]


def _compile_body(body: Body) -> tuple[Linked, Driver, list[np.ndarray]]:
    reported = body.outputs if body.is_models_own else ()
    driver, inputs = _write(body.inputs, body.outputs, reported, MAX_UNROLLED_IN_BODY)
    num_fixed = body.num_consts + body.num_carry
    carry = np.concatenate(
        [np.zeros(0, int), *(x.ravel() for x in inputs[body.num_consts : num_fixed])]
    )
    xs, ys = map(stepping.span, inputs[num_fixed:]), _spans(body.outputs)[body.num_carry :]
    way = 0 if body.length is None else -1 if body.reverse else 1
    function = driver.link(Polish.REGISTERS)
    return (
        stepping.compile_steps(function, stepping.span(carry), (*xs,), (*ys,), way),
        driver,
        inputs,
    )
