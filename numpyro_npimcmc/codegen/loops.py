"""One nest of loops for all the instructions that run over arrays of one shape."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

from numpyro_npimcmc.codegen import elements, factorials, vector_math
from numpyro_npimcmc.codegen.views import View
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import BOOL
from numpyro_npimcmc.ir.sizes import Shape, typical
from numpyro_npimcmc.native.jit import Polish, compile_source
from numpyro_npimcmc.native.lowering import Linked

Place = str | View
"""Where a node's value is: one expression for all its elements, or a part of the memory."""

MIN_VECTORISED = 40  # elements; fewer do not repay the longer compile

REDUCERS = {  # the identity, and the step
    "sum": ("0.0", "unordered_add({}, {})"),
    "prod": ("1.0", "{} * {}"),
    "max": ("-inf", "maximum({}, {})"),
    "min": ("inf", "minimum({}, {})"),
    "and": ("1.0", "select({1}, {0}, 0.0)"),
    "or": ("0.0", "select({1}, 1.0, {0})"),
}


def axis_order(shape: Shape) -> list[int]:
    """The longest axis comes last, in loops and in memory, which suits vector instructions."""
    return sorted(range(len(shape)), key=lambda axis: typical(shape[axis]))


class Loop:
    """A function under construction, and the arguments for this call of it."""

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._axes = [axis for axis in axis_order(shape) if shape[axis] != 1]
        self._parameters: list[str] = []
        self.arguments: list[Any] = []
        self._counts = [self._parameter("int", shape[axis]) for axis in self._axes]
        self._is_flat = True  # whether all arrays are read as if they had one axis
        self._setup: list[str] = []
        self._before: list[str] = []  # the lines before the innermost loop
        self._body: list[str] = []
        self._after: list[str] = []
        self._range_tests: list[str] = []  # each finds arguments that a vector form cannot take

    def read(self, place: Place, dtype: Any) -> str:
        if isinstance(place, str):
            return self._parameter("bool" if dtype == BOOL else "float", place)
        return self.assign(elements.loaded(self._element(place)[1], dtype))

    def assign(self, expression: str) -> str:
        name = f"v{len(self._body)}"
        self._body.append(f"{name} = {expression}")
        return name

    def compute(self, node: Node, operands: list[str], exact: bool = False) -> str:
        """:param exact: as for :func:`elements.expression`."""
        if node.made_by("lgamma") and factorials.seems_whole(node.inputs[0]):
            self._range_tests.append(factorials.OUT_OF_RANGE.format(*operands))
            return self.assign(f"tabled_lgamma({operands[0]})")
        if node.op and node.op.name in vector_math.RANGES and not exact:
            self._range_tests.append(vector_math.RANGES[node.op.name].format(*operands))
        return self.assign(elements.expression(node, operands, exact))

    def write(self, place: View, value: str) -> None:
        self._body.append(f"{self._element(place)[1]} = {value}")

    def reduce(self, how: str, place: View, value: str) -> None:
        """:param place: a block of memory, with length one along the reduced axes."""
        identity, step = REDUCERS[how]
        memory, element = self._element(place)
        size = self._parameter("int", place.size)
        self._setup.append(f"for j in range({size}): {memory}[j] = {identity}")
        if self._axes and place.shape[self._axes[-1]] == 1:
            total = f"total{len(self._before)}"
            self._before.append(f"{total} = {element}")
            self._after.append(f"{element} = {total}")
            element = total
        self._body.append(f"{element} = {step.format(element, value)}")

    @property
    def source(self) -> str:
        return self._source()

    def compile(self) -> Linked:
        """A vectorised loop that meets an argument out of range runs again without vectors."""
        is_long = typical(math.prod(self._shape)) >= MIN_VECTORISED
        if not (is_long and self._range_tests):
            return _compile(self._source(), is_long)
        tests = [f"out_of_range = out_of_range | int({test})" for test in self._range_tests]
        names = ", ".join(parameter.partition(":")[0] for parameter in self._parameters)
        source = self._source(
            ["out_of_range = 0"], tests, [f"if out_of_range: scalar_loop({names})"]
        )
        return _compile(source, True, _compile(self._source(), False))

    def _source(
        self, first: Sequence[str] = (), inside: Sequence[str] = (), last: Sequence[str] = ()
    ) -> str:
        lines = [*self._body, *inside]
        for depth, count in reversed(list(enumerate(self._counts))):
            is_innermost = depth + 1 == len(self._counts)
            if self._is_flat and not is_innermost:
                lines = [f"i{depth} = 0", *lines]
                continue
            count = " * ".join(self._counts) if self._is_flat else count
            lines = [f"for i{depth} in range({count}):", *(f" {line}" for line in lines)]
            if is_innermost:
                lines = [*self._before, *lines, *self._after]
        header = f"def loop({', '.join(self._parameters)}) -> None:"
        return "\n ".join([header, *first, *self._setup, *lines, *last])

    def _element(self, place: View) -> tuple[str, str]:
        memory = self._parameter("Memory", place)
        strides = place.broadcast(self._shape).strides
        for outer, inner in itertools.pairwise(self._axes):
            self._is_flat &= strides[outer] == strides[inner] * self._shape[inner]
        terms = [
            f"i{depth}" if stride == 1 else f"i{depth} * {self._parameter('int', stride)}"
            for depth, axis in enumerate(self._axes)
            if (stride := strides[axis])
        ]
        return memory, f"{memory}[{' + '.join(terms) or 0}]"

    def _parameter(self, annotation: str, argument: Any) -> str:
        name = f"p{len(self._parameters)}"
        self._parameters.append(f"{name}: {annotation}")
        self.arguments.append(argument)
        return name


@functools.lru_cache(maxsize=2048)
def _compile(source: str, vectorised: bool, scalar_loop: Linked | None = None) -> Linked:
    if vectorised:
        return compile_source(
            source, elements.names(True) | {"scalar_loop": scalar_loop}, Polish.VECTORS
        )
    return compile_source(source, elements.names(), Polish.REGISTERS)
