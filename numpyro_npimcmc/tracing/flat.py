"""A tape as one graph, from which the compiled tiers start."""

import functools
from collections.abc import Callable, Collection, Sequence

from numpyro_npimcmc.ir.graph import Atoms, Graph, Node, ancestors
from numpyro_npimcmc.ir.ops import FLOAT, widened
from numpyro_npimcmc.tracing.tape import Call, Guard, Read, Step, Tape


class FlatTape:
    """A tape with all its operations inlined into one graph.

    :param checks: False if it will only be run on inputs that pass the guards.
    :param all_held: as for :class:`Graph`.
    :param approximate: the outputs in which nobody looks for a tie. The others are ``reported``.
    """

    def __init__(
        self,
        tape: Tape,
        outputs: Sequence[int],
        checks: bool,
        all_held: bool = False,
        approximate: Collection[int] = (),
    ) -> None:
        self._tape, self.graph = tape, Graph(all_held=all_held)
        self.steps = [s for s in tape.steps if type(s) is Read or (checks and type(s) is Guard)]
        self.inputs = {
            slot: Node(aval.shape, widened(aval.dtype), smooth=smooth)
            for slot, aval, smooth in tape.loads
        } | {
            read.slot: Node(read.shape, FLOAT, smooth=True, atoms=Atoms.NONE) for read in tape.reads
        }
        self._coordinates = {read.slot for read in tape.reads}
        self.guarded = self._inline(tape.needed_for([], checks), {})
        # The outputs count only if all guards pass, so there every guarded value is a constant.
        known = {guard.slot: self.graph.constant(guard.value) for guard in tape.guards}
        self.outputs = list(
            map(self._inline(tape.needed_for(outputs, guards=False), known), outputs)
        )
        pairs = zip(outputs, self.outputs, strict=True)
        self.reported = [node for slot, node in pairs if slot not in approximate]

    def _inline(self, steps: Sequence[Step], known: dict[int, Node]) -> Callable[[int], Node]:
        nodes = self.inputs | known

        @functools.cache
        def node(slot: int) -> Node:
            return nodes.get(slot) or self.graph.constant(self._tape.slots[slot])

        for step in steps:
            if isinstance(step, Call):
                args = [node(i) for i in step.inputs]
                results = step.operation.inline(self.graph, args)
                if not self._coordinates.isdisjoint(step.inputs):
                    _mark_diffuse(results, args)
                for slot, result in zip(step.outputs, results, strict=True):
                    nodes.setdefault(slot, result)
        return node


def _mark_diffuse(results: Sequence[Node], args: Sequence[Node]) -> None:
    """What a site makes of its coordinates has no atoms, though it may clip against overflow."""
    for node in ancestors(results, set(args)):
        if node.smooth and any(x.is_diffuse for x in node.inputs):
            node.atoms = Atoms.NONE
