"""A tape as one graph, from which machine code and the analyses start."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.ir.graph import Atoms, Graph, Node, ancestors
from numpyro_npimcmc.ir.ops import FLOAT, PLAIN, widened
from numpyro_npimcmc.ir.sizes import Shape, substitute
from numpyro_npimcmc.tracing.tape import Call, Guard, Read, Step, Tape


class Particulars(NamedTuple):
    """All in which two tapes with the same steps can differ.

    Both mappings are by slot. A call goes by its first result, and a guard's value by ``~slot``.
    """

    sizes: Mapping[int, Shape]  # of each call, and the shape of each input and constant
    constants: Mapping[int, Any]  # one element stands for an array that repeats it

    @classmethod
    def of(cls, tape: Tape, outputs: Sequence[int]) -> "Particulars":
        sizes, used = {load.slot: load.aval.shape for load in tape.loads}, list(outputs)
        values = {}
        for step in tape.steps:
            if type(step) is Call:
                sizes[step.outputs[0]] = step.operation.sizes
                used += step.inputs
            elif type(step) is Read:
                sizes[step.slot] = step.shape
            elif type(step) is Guard:
                values[~step.slot] = step.value
                used.append(step.slot)
        values |= {slot: tape.slots[slot] for slot in used if tape.slots[slot] is not None}
        sizes |= {slot: getattr(value, "shape", ()) for slot, value in values.items()}
        return cls(sizes, {slot: _condensed(value) for slot, value in values.items()})


def _condensed(value: Any) -> Any:
    if not (isinstance(value, np.ndarray | np.generic) and value.size and value.dtype in PLAIN):
        return value
    first = value.flat[0]
    # Data nearly always differ within a small sample, which saves a scan of them all.
    may_repeat = value.flat[-1] == first and (value.flat[:: value.size // 64 + 1] == first).all()
    return first.item() if may_repeat and (value == first).all() else value


class FlatTape:
    """A tape with all its operations inlined into one graph.

    :param checks: False if it will only be run on inputs that pass the guards.
    :param all_held: as for :class:`Graph`.
    :param approximate: the outputs in which nobody looks for a tie. The others are ``reported``.
    :param given: in place of the tape's own. It may have symbols, and nodes for constants.
    """

    def __init__(
        self,
        tape: Tape,
        outputs: Sequence[int],
        checks: bool,
        all_held: bool = False,
        approximate: Collection[int] = (),
        given: Particulars | None = None,
    ) -> None:
        tape = Tape(tape.needed_for(outputs), tape.slots, tape.loads)
        self._given, self.graph = given or Particulars.of(tape, outputs), Graph(all_held=all_held)
        self.steps = [s for s in tape.steps if type(s) is Read or (checks and type(s) is Guard)]
        shapes = self._given.sizes
        self.inputs = {
            slot: Node(shapes[slot], widened(aval.dtype), smooth=smooth)
            for slot, aval, smooth in tape.loads
        } | {
            read.slot: Node(shapes[read.slot], FLOAT, smooth=True, atoms=Atoms.NONE)
            for read in tape.reads
        }
        self._coordinates = {read.slot for read in tape.reads}
        self.results: dict[int, list[Node]] = {}  # of the outputs' calls, by their first slot
        self.guarded = self._inline(tape.needed_for([], checks), {})
        self.results.clear()
        # The outputs count only if all guards pass, so there every guarded value is a constant.
        self.expected = {guard.slot: self._constant(~guard.slot) for guard in tape.guards}
        self.outputs = list(
            map(self._inline(tape.needed_for(outputs, guards=False), self.expected), outputs)
        )
        pairs = zip(outputs, self.outputs, strict=True)
        self.reported = [node for slot, node in pairs if slot not in approximate]

    def _constant(self, slot: int) -> Node:
        value = self._given.constants[slot]
        node = value if type(value) is Node else self.graph.constant(value)
        return node if node.shape else self.graph.broadcast(node, self._given.sizes[slot])

    def _inline(self, steps: Sequence[Step], known: dict[int, Node]) -> Callable[[int], Node]:
        nodes = self.inputs | known

        @functools.cache
        def node(slot: int) -> Node:
            return nodes.get(slot) or self._constant(slot)

        for step in steps:
            if isinstance(step, Call):
                function, sizes = step.operation.function, self._given.sizes[step.outputs[0]]
                # Two operations may write the same size in different symbols.
                args = [
                    self.graph.reshape(node(i), substitute(x.shape, sizes)) if x.shape else node(i)
                    for i, x in zip(step.inputs, function.inputs, strict=True)
                ]
                results = function.inline(self.graph, args, sizes)
                if not self._coordinates.isdisjoint(step.inputs):
                    _mark_diffuse(results, args)
                self.results[step.outputs[0]] = results
                for slot, result in zip(step.outputs, results, strict=True):
                    nodes.setdefault(slot, result)
        return node


def _mark_diffuse(results: Sequence[Node], args: Sequence[Node]) -> None:
    """What a site makes of its coordinates has no atoms, though it may clip against overflow."""
    for node in ancestors(results, set(args)):
        if node.smooth and any(x.is_diffuse for x in node.inputs):
            node.atoms = Atoms.NONE
