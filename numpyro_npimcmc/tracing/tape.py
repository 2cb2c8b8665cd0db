"""The record of one run: reads, calls and guards over numbered slots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.ir.ops import FLOAT, PLAIN
from numpyro_npimcmc.ir.sizes import Shape
from numpyro_npimcmc.tracing.lookup import addition
from numpyro_npimcmc.tracing.operation import Operation


class Read(NamedTuple):
    """Fills a slot from the input mapping."""

    keys: Any  # a sequence
    shape: Shape
    slot: int


class Call(NamedTuple):
    operation: Operation
    inputs: Sequence[int]
    outputs: Sequence[int]


class Guard(NamedTuple):
    """Python saw this slot's value. The rest of the tape holds only if the value is the same."""

    slot: int
    value: Any


class Load(NamedTuple):
    """Fills a slot before the first step."""

    slot: int
    aval: Any
    smooth: bool


Step = Read | Call | Guard


def outcome(value: Any) -> Any:
    """A hashable stand-in for a guarded value."""
    if isinstance(value, np.generic):
        value = value.item()
    is_number = isinstance(value, int | float) and value == value
    return value if is_number else np.asarray(value).tobytes()


def look_up(x: Mapping[Any, float], keys: Sequence[Any], shape: Shape) -> Any:
    return np.array([x[key] for key in keys], FLOAT).reshape(shape) if shape else x[keys[0]]


def scalar_or_array(value: Any) -> Any:
    """The form in which a slot holds a NumPy array."""
    return value.item() if value.shape == () and value.dtype in PLAIN else value


def flatten(values: Sequence[Any]) -> list[float]:
    elements: list[float] = []
    for value in values:
        elements += value.ravel().tolist() if isinstance(value, np.ndarray) else [value]
    return elements


@dataclass
class Tape:
    steps: list[Step] = field(default_factory=list)
    slots: list[Any] = field(default_factory=list)  # a constant's value; None if a step fills it
    loads: list[Load] = field(default_factory=list)

    def new_slot(self, constant: Any = None) -> int:
        self.slots.append(constant)
        return len(self.slots) - 1

    def call(self, operation: Operation, inputs: Sequence[int]) -> Sequence[int]:
        outputs = range(len(self.slots), len(self.slots) + len(operation.results))
        self.slots += [None] * len(outputs)
        self.steps.append(Call(operation, inputs, outputs))
        return outputs

    @property
    def reads(self) -> list[Read]:
        return [step for step in self.steps if isinstance(step, Read)]

    @property
    def guards(self) -> list[Guard]:
        return [step for step in self.steps if isinstance(step, Guard)]

    @property
    def cost(self) -> float:
        return sum(step.operation.cost for step in self.steps if type(step) is Call)

    @property
    def is_pure(self) -> bool:
        """If not, its code may keep a callback's result, and must not serve a later run."""
        return all(step.operation.function.is_cheap for step in self.steps if type(step) is Call)

    def needed_for(self, outputs: Sequence[int], guards: bool = True) -> list[Step]:
        """All reads, and the calls that the outputs and, optionally, the guards depend on."""
        needed, steps = set(outputs), []
        for step in reversed(self.steps):
            if isinstance(step, Call):
                if needed.isdisjoint(step.outputs):
                    continue
                needed.update(step.inputs)
            elif isinstance(step, Guard):
                if not guards:
                    continue
                needed.add(step.slot)
            steps.append(step)
        return steps[::-1]

    def sources(self, slots: Sequence[int]) -> set[Any]:
        """The keys on which the slots depend smoothly."""
        needed, keys = set(slots), set[Any]()
        for step in reversed(self.steps):
            if isinstance(step, Call) and not needed.isdisjoint(_smooth_outputs(step)):
                needed.update(_smooth_inputs(step))
            elif isinstance(step, Read) and step.slot in needed:
                keys.update(step.keys)
        return keys

    def with_gradient(
        self, seeds: Sequence[tuple[int, Load | None]], loads: Sequence[Load] = ()
    ) -> tuple["Tape", list[int], list[int]]:
        """A longer tape that also differentiates the sum of some slots, each times a load or one.

        Also returns a slot with the gradient for each read and each of ``loads``, and the slots at
        which differentiation had to stop.
        """
        tape, stops = Tape(list(self.steps), list(self.slots), self.loads), []
        cotangents: dict[int, int] = {}

        def add(slot: int, term: int, aval: Any) -> None:
            if slot in cotangents:
                (term,) = tape.call(addition(aval), [cotangents[slot], term])
            cotangents[slot] = term

        for slot, load in seeds:
            add(slot, load.slot if load else tape.new_slot(1.0), load and load.aval)
        for step in reversed(self.steps):
            if not isinstance(step, Call):
                continue
            reached = [slot for slot in _smooth_outputs(step) if slot in cotangents]
            if not reached:
                continue
            pullback = step.operation.pullback(tuple(map(step.outputs.index, reached)))
            if pullback is None:
                stops.extend(_smooth_inputs(step))
                continue
            terms = tape.call(pullback, [*step.inputs, *(cotangents[slot] for slot in reached)])
            for slot, term, (aval, _) in zip(
                _smooth_inputs(step), terms, pullback.results, strict=True
            ):
                add(slot, term, aval)
        inputs = [(r.slot, r.shape) for r in self.reads] + [(x.slot, x.aval.shape) for x in loads]
        gradient = [
            cotangents[slot]
            if slot in cotangents
            else tape.new_slot(scalar_or_array(np.zeros(shape)))
            for slot, shape in inputs
        ]
        return tape, gradient, stops


def _smooth_inputs(call: Call) -> list[int]:
    return [slot for slot, (_, s) in zip(call.inputs, call.operation.signature, strict=True) if s]


def _smooth_outputs(call: Call) -> list[int]:
    return [slot for slot, (_, s) in zip(call.outputs, call.operation.results, strict=True) if s]
