"""A tape as one graph, from which the compiled tiers start."""

import functools
from collections.abc import Callable, Sequence

from numpyro_npimcmc.compiler.graph import Graph, Node
from numpyro_npimcmc.compiler.ops import FLOAT, widened
from numpyro_npimcmc.compiler.tape import Call, Guard, Read, Step, Tape


class FlatTape:
    """A tape with all its operations inlined into one graph.

    :param checks: False if it will only be run on inputs that pass the guards.
    :param all_held: as for :class:`Graph`.
    """

    def __init__(
        self, tape: Tape, outputs: Sequence[int], checks: bool, all_held: bool = False
    ) -> None:
        self._tape, self.graph = tape, Graph(all_held=all_held)
        self.steps = [s for s in tape.steps if type(s) is Read or (checks and type(s) is Guard)]
        self.inputs = {
            slot: Node(aval.shape, widened(aval.dtype), smooth=smooth)
            for slot, aval, smooth in tape.loads
        } | {read.slot: Node(read.shape, FLOAT, smooth=True) for read in tape.reads}
        self.guarded = self._inline(tape.needed_for([], checks), {})
        # The outputs count only if all guards pass, so there every guarded value is a constant.
        known = {guard.slot: self.graph.constant(guard.value) for guard in tape.guards}
        self.outputs = list(
            map(self._inline(tape.needed_for(outputs, guards=False), known), outputs)
        )

    def _inline(self, steps: Sequence[Step], known: dict[int, Node]) -> Callable[[int], Node]:
        nodes = self.inputs | known

        @functools.cache
        def node(slot: int) -> Node:
            return nodes.get(slot) or self.graph.constant(self._tape.slots[slot])

        for step in steps:
            if isinstance(step, Call):
                results = step.operation.inline(self.graph, [node(i) for i in step.inputs])
                for slot, result in zip(step.outputs, results, strict=True):
                    nodes.setdefault(slot, result)
        return node
