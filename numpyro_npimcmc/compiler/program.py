"""Runs a tape, moving it to a faster tier whenever its use so far would have repaid the move.

Only the number of calls decides, never a clock, so a sequence of calls always gives the same bits.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.compiler import xla
from numpyro_npimcmc.compiler.flat import Detour, FlatTape, Runner
from numpyro_npimcmc.compiler.graph import ancestors
from numpyro_npimcmc.compiler.machine.tier import compile_tape
from numpyro_npimcmc.compiler.operation import specialised
from numpyro_npimcmc.compiler.ops import FLOAT
from numpyro_npimcmc.compiler.tape import Call, Read, Step, Tape, outcome
from numpyro_npimcmc.garbage import collection_paused
from numpyro_npimcmc.target import MachineCode

CALLS_BEFORE_PYTHON, CALLS_BEFORE_MACHINE_CODE = 100, 60
PROGRAMS_BEFORE_SPECIALISING = 6

# Rough costs in microseconds.
XLA_CALL_COST, XLA_COMPILE_COST, XLA_COMPILE_COST_PER_NODE = 15.0, 40_000.0, 1200.0


class Program:
    """Computes some slots of a tape. ``run`` returns all their elements in one list, or a detour.

    :param seen: counts the calls in all programs of a tree, to find those worth specialising.
    :param checks: False if the program will only be run on inputs that follow the tape.
    """

    def __init__(
        self,
        tape: Tape,
        outputs: Sequence[int],
        seen: Counter[Any] | None = None,
        checks: bool = True,
    ) -> None:
        self._tape, self._outputs, self._checks = tape, outputs, checks
        self._slots = list(tape.slots)
        if not checks:
            for slot, value in tape.guards:
                self._slots[slot] = value
        with np.errstate(all="ignore"):
            prepared = (self._prepare(step, seen) for step in tape.needed_for(outputs, checks))
            self._steps = [step for step in prepared if step is not None]
        self._wanted = 0
        self._machine_code: MachineCode | None = None
        self.run: Runner
        self._run_until(CALLS_BEFORE_PYTHON, self.interpret, self.use_python)

    def _prepare(self, step: Step, seen: Counter[Any] | None) -> Any:
        """A call becomes a plain tuple with its function, or None if it can be made right now."""
        if not isinstance(step, Call):
            return step
        operation, inputs, outputs = step
        function, known = operation.run, [self._slots[i] for i in inputs]
        results = slice(outputs[0], outputs[-1] + 1)
        if all(value is not None for value in self._slots[results]):
            return None
        if all(value is not None for value in known):
            self._slots[results] = function(*known)
            return None
        scalars = tuple(value if isinstance(value, int | float) else None for value in known)
        if seen is not None and scalars.count(None) < len(scalars):
            seen[operation, scalars] += 1
            if seen[operation, scalars] > PROGRAMS_BEFORE_SPECIALISING:
                function = specialised(operation, scalars)
        return function, inputs, results

    @np.errstate(all="ignore")
    def interpret(self, x: Mapping[Any, float]) -> list[float] | Detour:
        slots, passed = self._slots.copy(), 0
        for step in self._steps:
            if type(step) is tuple:
                function, inputs, results = step
                slots[results] = function(*[slots[i] for i in inputs])
            elif type(step) is Read:
                slots[step.slot] = look_up(x, step.keys, step.shape)
            elif (found := outcome(slots[step.slot])) != outcome(step.value):
                return Detour(passed, found)
            else:
                passed += 1
        return flatten([slots[i] for i in self._outputs])

    @collection_paused()
    def use_python(self) -> None:
        graph = FlatTape(self._tape, self._outputs, self._checks)
        self.run, cost = graph.generate(graph.outputs)
        saving = 0.6 * cost - XLA_CALL_COST
        if saving > 0 and self._outputs:  # a program of guards alone has nothing for XLA
            price = XLA_COMPILE_COST + XLA_COMPILE_COST_PER_NODE * len(ancestors(graph.outputs))
            self._run_until(round(price / saving), self.run, self.use_xla)

    def use_xla(self) -> None:
        # The guards stay in Python: XLA needs all its inputs up front, and which inputs may be
        # read is just what the guards decide.
        graph = FlatTape(self._tape, self._outputs, self._checks)
        inputs = list(graph.inputs.values())
        route, _ = graph.generate(inputs)
        compiled = xla.compile_graph(inputs, graph.outputs)

        def run(x: Mapping[Any, float]) -> list[float] | Detour:
            vector = route(x)
            return vector if type(vector) is Detour else compiled(np.array(vector))

        self.run = run

    def machine_code(self, calls: int) -> MachineCode | None:
        """The tier for callers that can do without Python, once they have wanted it enough."""
        before, self._wanted = self._wanted, self._wanted + calls
        if before < CALLS_BEFORE_MACHINE_CODE <= self._wanted:
            try:
                self._machine_code = self.compile_machine_code()
            except Exception as error:  # the other tiers are still there
                warnings.warn(f"The compiler made no machine code. {error!r}", stacklevel=2)
        return self._machine_code

    @collection_paused()
    def compile_machine_code(self) -> MachineCode | None:
        return compile_tape(FlatTape(self._tape, self._outputs, self._checks))

    def _run_until(self, calls: int, current: Runner, promote: Callable[[], None]) -> None:
        def run(x: Mapping[Any, float]) -> list[float] | Detour:
            nonlocal calls
            result = current(x)
            calls -= 0.25 if type(result) is Detour else 1  # type: ignore[assignment]
            if calls <= 0:
                promote()
            return result

        self.run = run


def look_up(x: Mapping[Any, float], keys: Sequence[Any], shape: tuple[int, ...]) -> Any:
    return np.array([x[key] for key in keys], FLOAT).reshape(shape) if shape else x[keys[0]]


def flatten(values: Sequence[Any]) -> list[float]:
    elements: list[float] = []
    for value in values:
        elements += value.ravel().tolist() if isinstance(value, np.ndarray) else [value]
    return elements
