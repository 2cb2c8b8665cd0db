"""Expression graphs that share repeated terms and fold constants as they are built."""

import enum
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.ops import BOOL, FLOAT, INT, PLAIN, Kind, Op
from numpyro_npimcmc.ir.sizes import Dim, Shape, Size, broadcast_shapes, substitute

RESULTS = np.dtype(object)
"""The type of a loop's or an opaque instruction's node, which stands for a list of arrays."""

_STEPS = {"floor", "ceil", "sign", "round_even", "round_away"}
_PREDICATES = {"eq", "ne", "lt", "le", "gt", "ge", "is_finite", "is_single"}
_KEEPING_ZERO = {
    *("abs", "add", "expm1", "log1p", "max", "min", "neg", "sin", "sqrt", "square", "sub"),
    *("tanh", "where"),
}
_IDENTITY = {"add": 0, "mul": 1, "and": True, "or": False}
_RIGHT_IDENTITY = _IDENTITY | {"sub": 0, "div": 1}
_serial = itertools.count()


class Atoms(enum.IntEnum):
    """The numbers that a smooth value may equal with positive probability, as a clipped one does.

    For a value that is not smooth, ``NONE`` says only that it is never zero.
    """

    NONE = 0
    AT_ZERO = 1
    ANYWHERE = 2


class Node:
    """An input (no ``op``, no ``value``), a constant (a ``value``), or an instruction's result.

    A ``smooth`` node varies continuously with the inputs; any other takes countably many values.
    """

    __slots__ = ("atoms", "dtype", "inputs", "op", "serial", "shape", "size", "smooth", "value")

    def __init__(
        self,
        shape: Shape,
        dtype: Any,
        op: Op | None = None,
        inputs: tuple["Node", ...] = (),
        value: Any = None,
        smooth: bool = False,
        atoms: Atoms = Atoms.ANYWHERE,
    ) -> None:
        self.shape, self.dtype, self.op, self.inputs = shape, dtype, op, inputs
        self.value, self.smooth, self.atoms = value, smooth, atoms
        self.size, self.serial = math.prod(shape), next(_serial)

    @property
    def is_diffuse(self) -> bool:
        """Whether every tie with it has probability zero."""
        return self.smooth and self.atoms is Atoms.NONE

    def made_by(self, name: str) -> bool:
        return self.op is not None and self.op.name == name

    def equals(self, number: Any) -> bool:
        return self.value is not None and self.size == 1 and bool(self.value.item() == number)


@dataclass(eq=False)
class Body:
    """A turn of a loop. It takes the constants, the carry and a row of each x, and gives the carry
    and a row of each y. Without a length, the loop goes on while the first of the carry is true.
    """

    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]
    num_consts: int
    num_carry: int
    length: int | None
    reverse: bool
    is_models_own: bool
    compiled: Any = None


def ancestors(roots: Iterable[Node], seen: set[Node] | None = None) -> list[Node]:
    """The nodes that ``roots`` need, inputs first. Skips those in ``seen``, and adds to it."""
    seen = set() if seen is None else seen
    found, stack = [], list(roots)
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            found.append(node)
            stack.extend(node.inputs)
    return sorted(found, key=lambda node: node.serial)


class Graph:
    """Builds nodes. It makes only rewrites that keep every result, infinities and NaN included.

    :param rounds: whether each result that can be in a tie gets the precision that it declares.
    :param all_held: whether to assume that every discrete coordinate is held.
    """

    def __init__(self, rounds: bool = False, all_held: bool = False) -> None:
        self.rounds, self._all_held = rounds, all_held
        self._nodes: dict[Any, Node] = {}

    def constant(self, value: Any, dtype: Any = None) -> Node:
        if type(value) is Size:
            return self._node(ops.size_as_value(value), (), (), INT)
        if getattr(value, "dtype", FLOAT) not in PLAIN and dtype is None:
            return Node(value.shape, value.dtype, value=value)
        value = np.asarray(value, dtype)
        if value.size > 1 and (value == value.flat[0]).all():
            return self.broadcast(self.constant(value.flat[0]), value.shape)
        key = value.shape, value.dtype, value.tobytes() if value.size <= 64 else id(value)
        if key not in self._nodes:
            self._nodes[key] = Node(value.shape, value.dtype, value=value)
        return self._nodes[key]

    def apply(self, op: Op, inputs: Sequence[Node], shape: Shape, dtype: Any = None) -> Node:
        """The result of ``op``, which by default has the type of the last input."""
        if op.kind is Kind.ELEMENTWISE:
            return self.each(op, *inputs, dtype=dtype)
        if op.name == "reshape":
            return self.reshape(inputs[0], shape)
        if op.name == "broadcast":
            return self.broadcast(inputs[0], shape)
        if op in (ops.REAL, ops.IMAG):
            return self.split(inputs[0])[op is ops.IMAG]
        return self._node(op, tuple(inputs), shape, inputs[-1].dtype if dtype is None else dtype)

    def each(self, op: Op | str, *inputs: Node | float, dtype: Any = None) -> Node:
        """An elementwise result. Broadcasts move behind it, so it runs on the smaller arrays."""
        op = ops.ELEMENTWISE[op] if isinstance(op, str) else op
        nodes = [x if isinstance(x, Node) else self.constant(x) for x in inputs]
        shape = _broadcast_shape(nodes)
        if op.name == "add" and nodes[0].dtype == ops.COMPLEX:  # a sum of cotangents
            return self.join(*map(self.each, [op, op], *map(self.split, nodes)), shape=shape)
        if self._all_held and op is ops.IS_HELD:
            return self.broadcast(self.constant(True), shape)
        nodes = [x.inputs[0] if x.made_by("broadcast") else x for x in nodes]
        if dtype is None:
            dtype = BOOL if op.name in _PREDICATES else nodes[-1].dtype
        result = _simplified(op, nodes) or self._node(
            op, tuple(nodes), _broadcast_shape(nodes), dtype
        )
        return self.broadcast(result, shape)

    def join(self, real: Node, imag: Node, *, shape: Shape) -> Node:
        """A complex node. It only passes its parts on, to be taken out by :meth:`split`."""
        parts = self.broadcast(real, shape), self.broadcast(imag, shape)
        return self._node(ops.JOIN, parts, shape, ops.COMPLEX)

    def split(self, z: Node) -> Sequence[Node]:
        if z.made_by("broadcast"):
            return [self.broadcast(x, z.shape) for x in self.split(z.inputs[0])]
        if z.op is ops.JOIN:
            return z.inputs
        return [self._node(op, (z,), z.shape, FLOAT) for op in (ops.REAL, ops.IMAG)]

    def reshape(self, x: Node, shape: Shape) -> Node:
        if x.made_by("reshape"):
            x = x.inputs[0]
        if x.made_by("broadcast") and x.inputs[0].size == 1:
            return self.broadcast(self.reshape(x.inputs[0], ()), shape)
        return x if x.shape == shape else self._node(ops.reshape(shape), (x,), shape, x.dtype)

    def broadcast(self, x: Node, shape: Shape) -> Node:
        if x.made_by("broadcast") and len(x.inputs[0].shape) <= len(shape):
            x = x.inputs[0]
        if x.size == math.prod(shape):
            return self.reshape(x, shape)
        op = ops.broadcast(shape)
        if (op, x) not in self._nodes:
            value = None if x.value is None or op.is_generic else np.broadcast_to(x.value, shape)
            self._nodes[op, x] = Node(shape, x.dtype, op, (x,), value, x.smooth, x.atoms)
        return self._nodes[op, x]

    def inline(
        self, nodes: Iterable[Node], renamed: dict[Node, Node], sizes: Sequence[Dim] = ()
    ) -> None:
        """Rebuilds another graph's ``nodes`` here. ``renamed`` maps its inputs, and grows.

        :param sizes: the values of that graph's symbols, unless they are to stay.
        """
        for node in nodes:
            if (op := node.op) is not None:
                inputs, shape = [renamed[x] for x in node.inputs], node.shape
                if sizes and (op.is_generic or type(node.size) is Size):
                    op, shape = op.at(sizes), substitute(shape, sizes)
                renamed[node] = self.apply(op, inputs, shape, node.dtype)
            elif node.value is not None:
                renamed[node] = self.constant(node.value)

    def _node(self, op: Op, inputs: tuple[Node, ...], shape: Shape, dtype: Any) -> Node:
        inputs = tuple(x if x.size else self.constant(np.empty(x.shape, x.dtype)) for x in inputs)
        key = op, *inputs
        node = self._nodes.get(key)
        if node is not None:
            return node
        is_known = not op.is_generic and type(math.prod(shape)) is not Size
        if 0 in shape and dtype in PLAIN:
            node = self.constant(np.empty(shape, dtype))
        elif is_known and all(x.value is not None for x in inputs):
            with np.errstate(all="ignore"):
                value = op.numpy(*(x.value for x in inputs))
            if dtype in PLAIN:
                node = self.constant(value, dtype)
            else:
                node = Node(shape, dtype, value=value)
        else:
            countable = (dtype in PLAIN and dtype != FLOAT) or op.name in _STEPS
            smooth = not countable and any(x.smooth for x in inputs)
            node = Node(shape, dtype, op, inputs, None, smooth, _atoms_of(op, inputs, smooth))
        self._nodes[key] = node
        return node


def _atoms_of(op: Op, inputs: Sequence[Node], smooth: bool) -> Atoms:
    """It assumes that diffuse values are independent, so it misses the atom of ``x - x``."""
    if op.kind in (Kind.LOOP, Kind.OPAQUE) or not inputs:
        return Atoms.ANYWHERE
    if not smooth:
        keeps_values = op.kind is Kind.REARRANGE or op.name in ("to_float", "to_single")
        return max(map(_as_factor, inputs)) if keeps_values else Atoms.ANYWHERE
    numbers = [x for x in inputs if x.dtype not in (INT, BOOL)]  # not indices or conditions
    if op.name in ("add", "sub") and any(x.is_diffuse for x in numbers):
        return Atoms.NONE
    if op.name in ("mul", "div", "matmul", "pow"):
        most, fewest = max(map(_as_factor, numbers)), min(x.atoms for x in numbers if x.smooth)
        stays_zero = fewest < Atoms.ANYWHERE and op.name != "pow"
        return min(most, Atoms.AT_ZERO) if stays_zero else most
    most = max(
        x.atoms if x.smooth else Atoms.AT_ZERO if x.equals(0) else Atoms.ANYWHERE for x in numbers
    )
    keeps_zero = op.kind is not Kind.ELEMENTWISE or op.name in _KEEPING_ZERO
    return most if keeps_zero or most is Atoms.NONE else Atoms.ANYWHERE


def _as_factor(x: Node) -> Atoms:
    if x.value is None:
        return x.atoms
    return Atoms.NONE if x.value.all() else Atoms.ANYWHERE


def _broadcast_shape(nodes: Sequence[Node]) -> Shape:
    shapes = {x.shape for x in nodes} - {()}
    return broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())


def _simplified(op: Op, inputs: Sequence[Node]) -> Node | None:
    """The input that an elementwise instruction would merely copy."""
    if op is ops.WHERE:
        condition, yes, no = inputs
        return (
            yes if yes is no or condition.equals(True) else no if condition.equals(False) else None
        )
    if op.name in _RIGHT_IDENTITY and op is ops.ELEMENTWISE[op.name]:
        a, b = inputs
        if op.name == "and" and a.dtype != BOOL:
            return None
        if op.name == "and" and (a.equals(False) or b.equals(False)):
            return a if a.equals(False) else b
        if b.equals(_RIGHT_IDENTITY[op.name]):
            return a
        if op.name in _IDENTITY and a.equals(_IDENTITY[op.name]):
            return b
    return None
