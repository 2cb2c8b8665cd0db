"""Writes the code that takes a component from the memo, or computes it and leaves it there."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from numpyro_npimcmc.codegen import components, elements, memo
from numpyro_npimcmc.codegen.layout import MemoUse
from numpyro_npimcmc.codegen.loops import Loop, Place
from numpyro_npimcmc.codegen.views import View
from numpyro_npimcmc.codegen.writer import Writer, compiled
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.sizes import Dim, Shape


class Remembered:
    """One loop over the elementwise ``members``, or one for each of their rows.

    The key is made of all that the loop is given, so it does not rely on any analysis of the graph.

    :param results: the places of the members that others need.
    :param fixed: the nodes that are the same in every call.
    :param exact: as for :meth:`Loop.compute`.
    """

    def __init__(
        self,
        out: Writer,
        members: Sequence[Node],
        results: Mapping[Node, View],
        fixed: Collection[Node],
        exact: Collection[Node],
    ) -> None:
        self._out, self._shape, self._axis = out, members[0].shape, components.row_axis(members)
        self._loop = loop = Loop(self._row_shape(self._shape))
        self._numbers: list[str] = []  # the arguments that go into the key
        self._arrays: list[Node] = []  # likewise
        self._constants: list[View] = []  # and those that go into its digest
        values = {x: self._read(x, x in fixed) for x in components.operands_of(members)}
        for node in members:
            values[node] = loop.compute(node, [values[x] for x in node.inputs], node in exact)
        self._results: dict[View, str] = {}  # each one's first row, and the start of the present
        for node, place in results.items():
            row = View(place.offset, self._row_shape(place.shape), place.strides)
            loop.write(row, values[node])
            self._results[row] = f"memory[{self._offset_of_row(place)}:]"

    def write(self) -> None:
        out, text = self._out, self._out.layout.expression
        result, first_array = next(iter(self._results)), memo.DIGEST_SIZE + len(self._numbers)
        key = out.allocate((first_array + sum(x.size for x in self._arrays),))
        size = key.size + len(self._results) * result.size
        out.layout.memo_uses.append(MemoUse(key, size, self._loop.source, result, self._constants))
        offset = key.offset + first_array
        for x in self._arrays:
            out.copy(x, View.packed(offset, x.shape))
            offset += x.size

        first_line = len(out.lines)
        for i, number in enumerate(self._numbers, memo.DIGEST_SIZE):
            out.lines.append(f"{out.element(key.offset + i)} = {number}")
        arguments: list[Any] = [out.layout.memo_address(), out.allocate(()), key, key.size, size]
        out.call(compiled(memo.look_up), arguments)
        out.lines[-1] = f"found = {out.lines[-1]}"
        out.call(self._loop.compile(), [self._results.get(x, x) for x in self._loop.arguments])
        out.lines[-1] = f"if found <= 0: {out.lines[-1]}"
        for index, start in enumerate(self._results.values()):
            out.call(compiled(memo.transfer), ["found", index, start, result.size])
        if self._axis is not None:
            body = [f" {line}" for line in out.lines[first_line:]]
            out.lines[first_line:] = [f"for row in range({text(self._shape[self._axis])}):", *body]

    def _read(self, x: Node, is_fixed: bool) -> str:
        place: Place = self._out.place(x)
        is_by_row = self._axis is not None and components.spans_axis(x, self._shape, self._axis)
        if isinstance(place, View) and is_by_row:
            element = f"memory[{self._offset_of_row(place.broadcast(self._shape))}]"
            place = f"({elements.loaded(element, x.dtype)})"
        if isinstance(place, str):
            self._numbers.append(place)
        elif is_fixed:
            self._constants.append(place)
        else:
            self._arrays.append(x)
        return self._loop.read(place, x.dtype)

    def _row_shape(self, shape: Shape) -> Shape:
        return tuple(1 if axis == self._axis else n for axis, n in enumerate(shape))

    def _offset_of_row(self, place: View) -> str:
        text = self._out.layout.expression
        stride: Dim = 0 if self._axis is None else place.strides[self._axis]
        return f"{text(place.offset)} + row * {text(stride)}" if stride else text(place.offset)
