"""Runs a tape, and compiles it once its use so far would have repaid that.

Only the number of calls decides, never a clock, so a sequence of calls always gives the same bits.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc._support.garbage import collection_paused
from numpyro_npimcmc.alerts import CompilerWarning, emit
from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.ir.ops import widened
from numpyro_npimcmc.runtime.blocks import Code
from numpyro_npimcmc.runtime.machine import compile_tape
from numpyro_npimcmc.tracing.flat import FlatTape
from numpyro_npimcmc.tracing.tape import Call, Guard, Read, Step, Tape, outcome, scalar_or_array


class Program:
    """Computes some slots of a tape, in the memory of ``code``. The tape's keys are positions.

    :param results: the slots and sizes of what is asked for, and ``others`` of what follows it.
    :param checks: False if it will only be run on inputs that pass the guards.
    :param all_held: whether it will only be run with all discrete coordinates held.
    :param approximate: as for :class:`FlatTape`.
    """

    def __init__(
        self,
        tape: Tape,
        results: Sequence[tuple[int, int]],
        others: Sequence[tuple[int, int]],
        checks: bool = True,
        all_held: bool = False,
        approximate: Collection[int] = (),
    ) -> None:
        self._approximate = approximate
        self.tape, self._checks, self._all_held = tape, checks, all_held
        self.outputs, self._sizes = [[pair[i] for pair in (*results, *others)] for i in (0, 1)]
        first_load = max(1, sum(self._sizes))  # there may be an outcome instead
        first_coordinate = first_load + sum(load.aval.size for load in tape.loads)
        self.code = Code(
            np.zeros(first_coordinate + sum(len(read.keys) for read in tape.reads)),
            num_results=sum(size for _, size in results),
            first_load=first_load,
            first_coordinate=first_coordinate,
        )
        steps = tape.needed_for(self.outputs, checks)
        self._steps = list(map(_prepared, steps))
        nodes = sum(len(step.operation.nodes) for step in steps if type(step) is Call)
        self._calls_left = cost.calls_to_repay_llvm(nodes, Tape(steps).cost)
        self.when_common: Callable[[], None] | None = None  # called before it is compiled

    def count_call(self) -> None:
        self._calls_left -= 1
        if self._calls_left <= 0:
            self._calls_left = math.inf
            if self.when_common is not None:
                call, self.when_common = self.when_common, None
                call()
            self.use_machine_code()

    @np.errstate(all="ignore")
    def run(self, known: int, read: Callable[[int], float]) -> tuple[int, Any]:
        """Returns 0, or the count of the guards up to the first that failed, and its outcome.

        :param read: gives the coordinates that are not among the ``known`` first ones.
        """
        memory, slots, passed = self.code.array, self.tape.slots.copy(), 0
        first = self.code.first_load
        for slot, aval, _ in self.tape.loads:
            value = memory[first : (first := first + aval.size)].astype(widened(aval.dtype))
            slots[slot] = scalar_or_array(value.reshape(aval.shape))
        x = memory[first:]
        for step in self._steps:
            if type(step) is tuple:
                function, inputs, results = step
                slots[results] = function(*[slots[i] for i in inputs])
            elif type(step) is Read:
                for i in range(max(known, step.keys.start), step.keys.stop):
                    x[i] = read(i)
                values = x[step.keys.start : step.keys.stop]
                slots[step.slot] = values.reshape(step.shape) if step.shape else values.item()
            elif (found := outcome(slots[step.slot])) != step.value:
                return passed + 1, found
            else:
                passed += 1
        first = 0
        for slot, size in zip(self.outputs, self._sizes, strict=True):
            value = slots[slot]
            if isinstance(value, np.ndarray):
                memory[first : first + size] = value.ravel()
            else:
                memory[first] = value
            first += size
        return 0, None

    @collection_paused()
    def use_machine_code(self) -> bool:
        """Returns False if it is left to the interpreter."""
        flat = FlatTape(self.tape, self.outputs, self._checks, self._all_held, self._approximate)
        try:
            compiled = compile_tape(flat)
        except Exception as error:  # the interpreter is still there
            emit(CompilerWarning(f"The compiler made no machine code. {error!r}"))
            compiled = None
        if compiled is not None:
            self.code.adopt(*compiled)
        return compiled is not None


def _prepared(step: Step) -> Any:
    """A call becomes a plain tuple, which is quicker to tell from the others."""
    if type(step) is Call:
        return step.operation.run, step.inputs, slice(step.outputs[0], step.outputs[-1] + 1)
    return Guard(step.slot, outcome(step.value)) if type(step) is Guard else step
