"""Turns a graph that was built for one set of sizes into an operation that all sizes share.

Each size becomes a symbol, and each constant an argument. Graphs that differ in nothing else then
get the same function, and so the same machine code. Nothing is extrapolated: a function only ever
stands for a graph from which it has just been made again.
"""

import functools
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from cachetools import LRUCache

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.gradient import NoDerivative, pull_back
from numpyro_npimcmc.ir.graph import Atoms, Graph, Node, ancestors
from numpyro_npimcmc.ir.marks import unmarked
from numpyro_npimcmc.ir.ops import FLOAT, PLAIN, Kind
from numpyro_npimcmc.ir.sizes import LEAST, SHORT, is_generic, symbol
from numpyro_npimcmc.runtime.pattern import LONG
from numpyro_npimcmc.tracing.function import Function
from numpyro_npimcmc.tracing.operation import Operation, at, shaped
from numpyro_npimcmc.tracing.tape import Tape, scalar_or_array

MAX_KEPT = 1024  # functions, in the process


class Applied(NamedTuple):
    """An operation, and the constants that follow its other arguments."""

    operation: Operation
    constants: list[Any]

    def call(self, tape: Tape, arguments: Sequence[int]) -> Sequence[int]:
        return tape.call(self.operation, [*arguments, *map(tape.new_slot, self.constants)])


def generalise(inputs: Sequence[Node], outputs: Sequence[Node]) -> Applied:
    """:param outputs: may have marks for their derivatives."""
    nodes = [*inputs, *ancestors(outputs, set(inputs))]
    is_plain = all(
        node.dtype in PLAIN and not (node.op and node.op.kind in (Kind.LOOP, Kind.OPAQUE))
        for node in nodes
    )
    if not is_plain:  # those instructions are made for their sizes
        return Applied(_Function(inputs, outputs, 0, set()).at(()), [])
    symbols, copies = _Symbols(), dict[Node, Node]()
    for node in nodes:
        op, args = node.op and symbols.in_op(node.op), tuple(copies[x] for x in node.inputs)
        shape = tuple(map(symbols.of, node.shape))
        copies[node] = Node(shape, node.dtype, op, args, None, node.smooth, node.atoms)
    constants = [node for node in nodes if node.op is None and node.value is not None]
    harmless = {copies[node] for node in constants if _is_harmless(node.value)}
    numbers = {copy: i for i, copy in enumerate(copies.values())}
    key = (
        tuple((x.op, x.shape, x.dtype, x.smooth, *map(numbers.get, x.inputs)) for x in numbers),
        *(frozenset(map(numbers.get, harmless)), len(inputs)),
        *(numbers[copies[y]] for y in outputs),
    )
    if key not in _kept:
        ends = ([copies[x] for x in part] for part in ([*inputs, *constants], outputs))
        _kept[key] = _Function(next(ends), next(ends), len(symbols.numbers), harmless)
    values = [scalar_or_array(node.value) for node in constants]
    return Applied(_kept[key].at((*symbols.numbers,)), values)


class _Symbols:
    """Equal sizes get the same symbol."""

    def __init__(self) -> None:
        self.numbers: dict[int, int] = {}

    def of(self, size: Any) -> Any:
        if not isinstance(size, Integral) or int(size) < LEAST:
            return size
        number = self.numbers.setdefault(int(size), len(self.numbers))
        return symbol(number, LONG if int(size) >= LONG else SHORT)

    def in_op(self, op: ops.Op) -> ops.Op:
        if op.name in ("reshape", "broadcast"):
            return getattr(ops, op.name)(tuple(map(self.of, op.parameters[0])))
        if op.name == "window":
            bounds = op.parameters[0]
            return ops.window(tuple((self.of(a), self.of(b), step) for a, b, step in bounds))
        return op


class _Function(Function):
    """:param harmless: the inputs that are known to be finite and other than zero."""

    def __init__(
        self, inputs: Sequence[Node], marked: Sequence[Node], num_sizes: int, harmless: set[Node]
    ) -> None:
        copies = unmarked(Graph(), ancestors(marked))
        outputs = [copies[y] for y in marked]
        super().__init__(inputs, outputs, _types(inputs), _types(outputs), num_sizes)
        self._marked, self._harmless = marked, harmless
        self._operations = WeakValueDictionary[tuple[int, ...], Operation]()

    def at(self, sizes: tuple[int, ...]) -> Operation:
        found = self._operations.get(sizes)
        return found or self._operations.setdefault(sizes, _Operation(self, sizes, None))

    @functools.cached_property
    def pullback(self) -> Function | None:
        """For a function with one result, which has no axes."""
        cotangent = Node((), FLOAT, smooth=True, atoms=Atoms.NONE)
        graph, inputs = _Backward(cotangent, self._harmless), [*self.inputs, cotangent]
        try:
            slopes = pull_back(graph, self.inputs, [(self._marked[0], cotangent)])
        except NoDerivative:
            return None
        return Function(inputs, slopes, _types(inputs), _types(slopes), self.num_sizes)


class _Operation(Operation):
    function: _Function

    def pullback(self, used: tuple[int, ...]) -> Operation | None:
        function = self.function.pullback
        return at(function, self.sizes) if function else None


def _types(nodes: Sequence[Node]) -> list[Any]:
    """An operation with sizes takes its shapes from the nodes."""
    return [shaped(() if is_generic(x.shape) else x.shape, x.dtype) for x in nodes]


class _Backward(Graph):
    """A graph in which a cotangent of zero stays zero, whatever it is multiplied by.

    A value that the data rule out has no weight, but its share may have an infinite slope.
    """

    def __init__(self, cotangent: Node, harmless: set[Node]) -> None:
        super().__init__()
        self._cotangents, self._seen, self._harmless = {cotangent}, {cotangent}, harmless

    def each(self, op: ops.Op | str, *inputs: Node | float, dtype: Any = None) -> Node:
        result = super().each(op, *inputs, dtype=dtype)
        is_product = (op if isinstance(op, str) else op.name) in ("mul", "div")
        is_safe = any(x in self._harmless if type(x) is Node else _is_harmless(x) for x in inputs)
        if not is_product or is_safe or not self._is_cotangent(result):
            return result
        return super().each(ops.WHERE, super().each("eq", result, result), result, 0.0)

    def _is_cotangent(self, root: Node) -> bool:
        for node in ancestors([root], self._seen):
            if not self._cotangents.isdisjoint(node.inputs):
                self._cotangents.add(node)
        return root in self._cotangents


def _is_harmless(factor: Any) -> bool:
    return bool(np.all(np.isfinite(factor) & (factor != 0)))


_kept: LRUCache[Hashable, _Function] = LRUCache(MAX_KEPT)
