"""Runs a tape in the interpreter, until there is machine code for its structure.

Only the number of calls decides, never a clock, so a sequence of calls always gives the same bits.
"""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc._support.garbage import collection_paused
from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.ir.ops import widened
from numpyro_npimcmc.runtime import repeats
from numpyro_npimcmc.runtime.blocks import Code
from numpyro_npimcmc.runtime.code_cache import CodeCache, Compiled, Task
from numpyro_npimcmc.tracing.flat import Particulars
from numpyro_npimcmc.tracing.tape import Call, Guard, Read, Step, Tape, outcome, scalar_or_array

CALLS_TO_SPECIALISE = 100_000
"""After so many, code for all sizes is compiled again for one, which unrolls its short arrays."""

MAX_CALLS_UNCHECKED = 10_000
"""The gaps between the checks of machine code's caches double, up to this."""


class Program:
    """Computes some slots of a tape, in the memory of ``code``. The tape's keys are positions.

    :param results: the slots and sizes of what is asked for, and ``others`` of what follows it.
    :param checks: False if it will only be run on inputs that pass the guards.
    :param all_held: whether it will only be run with all discrete coordinates held.
    :param approximate: as for :class:`FlatTape`.
    :param cache: has the code of the programs with which it may share.
    """

    def __init__(
        self,
        tape: Tape,
        results: Sequence[tuple[int, int]],
        others: Sequence[tuple[int, int]],
        checks: bool = True,
        all_held: bool = False,
        approximate: Collection[int] = (),
        cache: CodeCache | None = None,
    ) -> None:
        self.tape = tape
        self.outputs, self._sizes = [[pair[i] for pair in (*results, *others)] for i in (0, 1)]
        first_load = max(1, sum(self._sizes))  # there may be an outcome instead
        first_coordinate = first_load + sum(load.aval.size for load in tape.loads)
        self.code = Code(
            np.zeros(first_coordinate + sum(len(read.keys) for read in tape.reads)),
            num_results=sum(size for _, size in results),
            first_load=first_load,
            first_coordinate=first_coordinate,
        )
        needed = Tape(tape.needed_for(self.outputs), tape.slots, tape.loads)
        self._task = Task(needed, (*self.outputs,), checks, all_held, frozenset(approximate))
        self._particulars = Particulars.of(needed, self.outputs)
        cache = cache or CodeCache()
        self._structure = cache.structure_of(self._task, self._particulars)
        self._memo = cache.memo
        self._compiled: Compiled | None = None
        self._looked_at = 0  # how much of the structure's code has been found not to suit
        self.when_common: Callable[[], None] | None = None  # called once, after many calls
        self._next_review = 0  # as a number of calls to machine code
        self._may_specialise = False
        self._look_for_code()

    @functools.cached_property
    def _steps(self) -> list[Any]:
        return list(map(_prepared, self._task.tape.needed_for(self.outputs, self._task.checks)))

    @functools.cached_property
    def _calls_to_repay(self) -> float:
        tape = Tape(self._task.tape.needed_for(self.outputs, self._task.checks))
        nodes = sum(len(s.operation.function.nodes) for s in tape.steps if type(s) is Call)
        return cost.calls_to_repay_llvm(nodes, tape.cost) * repeats.share_to_compile(tape)

    def count_call(self) -> None:
        """In the interpreter. The calls of all programs with one structure count together."""
        self._look_for_code()
        if self._compiled is None:
            self._structure.calls += 1
            if self._structure.calls >= self._calls_to_repay:
                self._report_common()
                self.use_machine_code()

    def review(self) -> None:
        """The walker calls it when the machine code has run ``code.calls_to_review`` times."""
        calls = self._next_review
        self._check_caches()
        self._report_common()
        if self._may_specialise and calls >= CALLS_TO_SPECIALISE + cost.CALLS_TO_REPAY_LLVM:
            self.specialise()
        if self._may_specialise or self._executable.has_caches:
            self._review_after(min(calls, MAX_CALLS_UNCHECKED, CALLS_TO_SPECIALISE))

    def _review_after(self, calls: int) -> None:
        self.code.calls_to_review = calls
        self._next_review += calls

    def _check_caches(self) -> None:
        executable, memory = self._executable, self.code.array
        if executable.has_caches and not executable.caches_are_right(memory, sum(self._sizes)):
            raise ModelError(
                "A part of the model that was kept from an earlier evaluation came out differently "
                "when it was computed again, so the draws may be wrong. If the model has a "
                "callback, make its result depend on its arguments alone. Otherwise this is a bug "
                "in numpyro_npimcmc: please report it, and use `jit=False` meanwhile."
            )

    def _report_common(self) -> None:
        if self.when_common is not None:
            call, self.when_common = self.when_common, None
            call()

    def _look_for_code(self) -> None:
        for compiled in reversed(self._structure.compiled[self._looked_at :]):
            if self._compiled is None and compiled.pattern.suits(self._particulars):
                self._adopt(compiled)
        self._looked_at = len(self._structure.compiled)

    @collection_paused()
    def use_machine_code(self) -> bool:
        """Returns False if it is left to the interpreter."""
        self._look_for_code()
        if self._compiled is None:
            self._adopt(self._structure.compile(self._task, self._particulars))
        return bool(self.code.address)

    @collection_paused()
    def specialise(self) -> None:
        """Replaces the code for all sizes by code for its own."""
        self._adopt(self._structure.compile(self._task, self._particulars, alone=True))

    def _adopt(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self._may_specialise = bool(compiled.pattern.sizes_of(self._particulars))
        if compiled.executable is not None:
            self._executable = compiled.executable
            memory = compiled.make_memory(self._particulars, self._memo)
            self.code.adopt(compiled.executable.function, memory)
            if not self._next_review:
                self._review_after(cost.CALLS_TO_REPAY_LLVM)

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


def _prepared(step: Step) -> Any:
    """A call becomes a plain tuple, which is quicker to tell from the others."""
    if type(step) is Call:
        return step.operation.run, step.inputs, slice(step.outputs[0], step.outputs[-1] + 1)
    return Guard(step.slot, outcome(step.value)) if type(step) is Guard else step
