"""A tape as one graph, from which the compiled tiers start."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.compiler.graph import Graph, Node
from numpyro_npimcmc.compiler.ops import FLOAT
from numpyro_npimcmc.compiler.python import Source
from numpyro_npimcmc.compiler.tape import Call, Guard, Read, Step, Tape, outcome


class Detour(NamedTuple):
    """The input left the tape at the guard with this number."""

    guard: int
    outcome: Any


Runner = Callable[[Mapping[Any, float]], list[float] | Detour]


class FlatTape:
    """A tape with all its operations inlined into one graph."""

    def __init__(self, tape: Tape, outputs: Sequence[int], checks: bool) -> None:
        self._tape, self._graph = tape, Graph()
        self.steps = [s for s in tape.steps if type(s) is Read or (checks and type(s) is Guard)]
        self.inputs = {read.slot: Node(read.shape, FLOAT, smooth=True) for read in tape.reads}
        self.guarded = self._inline(tape.needed_for([], checks), {})
        # The outputs count only if all guards pass, so there every guarded value is a constant.
        known = {guard.slot: self._graph.constant(guard.value) for guard in tape.guards}
        self.outputs = list(
            map(self._inline(tape.needed_for(outputs, guards=False), known), outputs)
        )

    def _inline(self, steps: Sequence[Step], known: dict[int, Node]) -> Callable[[int], Node]:
        nodes = self.inputs | known

        @functools.cache
        def node(slot: int) -> Node:
            return nodes.get(slot) or self._graph.constant(self._tape.slots[slot])

        for step in steps:
            if isinstance(step, Call):
                results = step.operation.inline(self._graph, [node(i) for i in step.inputs])
                for slot, result in zip(step.outputs, results, strict=True):
                    nodes.setdefault(slot, result)
        return node

    def generate(self, outputs: Sequence[Node]) -> tuple[Runner, float]:
        source, passed = Source(), 0
        detour, as_outcome = source.constant(Detour), source.constant(outcome)
        for step in self.steps:
            if isinstance(step, Read):
                source.read(self.inputs[step.slot], "x", step.keys)
            else:
                value = source.value(self.guarded(step.slot))
                value = value if isinstance(step.value, int) else f"{as_outcome}({value})"
                expected = outcome(step.value)
                source.statement(f"if {value} != {expected!r}: return {detour}({passed}, {value})")
                passed += 1
        function, cost = source.finish(["x"], source.flat(outputs))
        return np.errstate(all="ignore")(function) if source.calls_numpy else function, cost
