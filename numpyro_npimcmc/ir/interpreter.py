"""An operation as generated Python, which is what the recorder and the interpreter run.

Small arrays are unrolled into one local float per element, which makes reshapes and slices free and
arithmetic some twenty times faster than a NumPy call. Larger arrays stay with NumPy.
"""

import functools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Node, ancestors
from numpyro_npimcmc.ir.ops import FLOAT, INT, PLAIN, Kind, Op
from numpyro_npimcmc.ir.sizes import at_most

MAX_UNROLLED, MAX_LISTED = 12, 1000

_UNROLLED = Kind.ELEMENTWISE, Kind.REARRANGE, Kind.REDUCE
_LOCAL = re.compile(r"\bv\d+\b")


class Line(NamedTuple):
    targets: Sequence[str]
    text: str


def as_python(
    inputs: Sequence[Node], outputs: Sequence[Node], num_sizes: int = 0
) -> Callable[..., Callable[..., list[Any]]]:
    """Takes the values of the graph's symbols, and returns the function for those sizes.

    That takes and returns Python scalars for arrays without axes, and else 64-bit NumPy arrays.
    Its caller must silence NumPy's floating-point warnings.
    """
    source = _Source()
    parameters = [source.parameter(node) for node in inputs]
    return source.finish(parameters, f"[{', '.join(map(source.value, outputs))}]", num_sizes)


class _Source:
    """One function under construction.

    A node has up to two forms, each made on demand: an array of expressions for its elements, and
    the name of a NumPy array.
    """

    def __init__(self) -> None:
        self._lines: list[Line] = []
        self._namespace = ops.SCALAR_NAMESPACE | {"array": np.array}
        self._elements: dict[Node, Any] = {}
        self._arrays: dict[Node, str] = {}
        self._done: set[Node] = set()
        self._locals = 0
        self._bindings: list[str] = []  # make the instructions that depend on sizes

    def parameter(self, node: Node) -> str:
        """Declares an argument, which arrives in the form that :meth:`value` gives."""
        self._done.add(node)
        name = self._local()
        if node.shape == () and node.dtype in PLAIN:
            self._elements[node] = np.array(name, object)
        else:
            self._arrays[node] = name
        return name

    def constant(self, value: Any) -> str:
        name = f"c{len(self._namespace)}"
        self._namespace[name] = value
        return name

    def value(self, node: Node) -> str:
        """An expression for a Python scalar, or for an array if the node has axes."""
        self._compute([node])
        return self._operand(node)

    def finish(self, parameters: Iterable[str], result: str, num_sizes: int) -> Callable[..., Any]:
        lines, needed = [], set(_LOCAL.findall(result))
        for line in reversed(self._lines):
            if not needed.isdisjoint(line.targets):
                needed.update(_LOCAL.findall(line.text))
                lines.append(line)
        body = [line.text for line in reversed(lines)] + [f"return {result}"]
        inner = "\n  ".join([f"def generated({', '.join(parameters)}):", *body])
        outer = f"def for_sizes({', '.join(f's{i}' for i in range(num_sizes))}):"
        exec("\n ".join([outer, *self._bindings, inner, "return generated"]), self._namespace)
        return self._namespace.pop("for_sizes")

    def _compute(self, nodes: Iterable[Node]) -> None:
        for node in ancestors(nodes, self._done):
            if node.op is not None and node.value is None:
                elements = self._try_unrolling(node, node.op)
                if elements is None:
                    self._call_numpy(node, node.op)
                else:
                    self._elements[node] = np.array(elements, object).reshape(node.shape)

    def _try_unrolling(self, node: Node, op: Op) -> Any:
        if not at_most(node.size, MAX_UNROLLED) or node.dtype not in PLAIN or op.is_generic:
            return None
        if op is ops.TAKE:
            return self._take(*node.inputs)
        if op.lists and all(map(_fits_list, node.inputs)):
            return self._call_on_lists(node, op)
        if op.kind not in _UNROLLED or not all(at_most(x.size, MAX_UNROLLED) for x in node.inputs):
            return None
        inputs = [self._unrolled(x) for x in node.inputs]
        if op.kind is Kind.REARRANGE:
            return op.numpy(*inputs)
        if op.kind is Kind.ELEMENTWISE:
            return [self._scalar(op, *args) for args in np.broadcast(*inputs)]
        rows = np.moveaxis(inputs[0], op.axes, range(len(op.axes))).reshape(-1, node.size).T
        if op.scalar is None:
            pair = functools.partial(self._scalar, ops.ELEMENTWISE[op.name])
            return [functools.reduce(pair, row) for row in rows]
        return [self._assign(op.scalar.join(row)) for row in rows]

    def _take(self, table: Node, indices: Node) -> Any:
        if indices.value is not None and at_most(table.size, MAX_UNROLLED):
            return self._unrolled(table).take(indices.value)
        if not _fits_list(table):
            return None
        row = self._list(table)
        return [self._assign(f"{row}[{i}]") for i in self._unrolled(indices).flat]

    def _call_on_lists(self, node: Node, op: Op) -> list[str]:
        names = [self._local() for _ in range(node.size)]
        call = f"{self.constant(op.lists)}({', '.join(map(self._list, node.inputs))})"
        self._lines.append(Line(names, f"[{', '.join(names)}] = {call}"))
        return names

    def _list(self, node: Node) -> str:
        if node.value is not None:
            return self.constant(node.value.ravel().tolist())
        return self._assign(_tuple(self._unrolled(node).flat))

    def _scalar(self, op: Op, *args: str) -> str:
        assert op.scalar is not None
        slow = f"slow_{id(op)}"
        self._namespace[slow] = _on_scalars(op)
        return self._assign(op.scalar.format(*args, slow=f"{slow}({', '.join(args)})"))

    def _call_numpy(self, node: Node, op: Op) -> None:
        form = self._operand if op.kind is Kind.ELEMENTWISE else self._array
        if op.is_generic:
            name, factory = f"g{len(self._bindings)}", self.constant(op.factory)
            self._bindings.append(f"{name} = {factory}{op.parameters!r}.numpy")
        else:
            name = self.constant(op.numpy)
        self._arrays[node] = self._assign(f"{name}({', '.join(map(form, node.inputs))})")

    def _operand(self, node: Node) -> str:
        if node.shape == () and node.dtype in PLAIN:
            return self._unrolled(node).item()
        return self._array(node)

    def _unrolled(self, node: Node) -> Any:
        if node not in self._elements:
            if node.value is not None:
                names = [f"({number!r})" for number in node.value.ravel().tolist()]
            elif node.shape == ():
                convert = "float" if node.dtype == FLOAT else "int" if node.dtype == INT else "bool"
                names = [self._assign(f"{convert}({self._arrays[node]})")]
            else:
                names = [self._local() for _ in range(node.size)]
                vector = self._arrays[node] + (".ravel()" if len(node.shape) > 1 else "")
                self._lines.append(Line(names, f"[{', '.join(names)}] = {vector}.tolist()"))
            self._elements[node] = np.array(names, object).reshape(node.shape)
        return self._elements[node]

    def _array(self, node: Node) -> str:
        if node not in self._arrays:
            if node.value is not None:
                self._arrays[node] = self.constant(node.value)
            else:
                self._pack(node, _tuple(self._elements[node].flat))
        return self._arrays[node]

    def _pack(self, node: Node, sequence: str) -> None:
        text = f"array({sequence}, {self.constant(node.dtype)})"
        text += f".reshape({self.constant(node.shape)})" if len(node.shape) != 1 else ""
        self._arrays[node] = self._assign(text)

    def _assign(self, expression: str) -> str:
        name = self._local()
        self._lines.append(Line([name], f"{name} = {expression}"))
        return name

    def _local(self) -> str:
        self._locals += 1
        return f"v{self._locals}"


def _fits_list(node: Node) -> bool:
    longest = MAX_UNROLLED if node.value is None else MAX_LISTED
    return len(node.shape) <= 1 and node.size != 0 and at_most(node.size, longest)


def _tuple(elements: Iterable[str]) -> str:
    return f"({''.join(element + ', ' for element in elements)})"


@functools.cache
def _on_scalars(op: Op) -> Callable[..., Any]:
    @np.errstate(all="ignore")
    def rule(*args: Any) -> Any:
        return op.numpy(*args).item()

    return rule
