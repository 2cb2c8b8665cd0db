"""Machine code for tapes, keyed by their structure: their steps, without sizes and constants.

Each chain decides by its own counts when a structure is compiled, and for which pattern. So a key
always gives the same draws. The work of compiling is then shared by the whole process.
"""

import threading
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from numpyro_npimcmc.alerts import CompilerWarning, emit
from numpyro_npimcmc.codegen import cost, integers
from numpyro_npimcmc.codegen.driver import Driver, Executable
from numpyro_npimcmc.codegen.memo import Memo
from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Node, ancestors
from numpyro_npimcmc.ir.sizes import LEAST, NotGeneric
from numpyro_npimcmc.runtime import repeats
from numpyro_npimcmc.runtime.pattern import Pattern, can_vary, content_of
from numpyro_npimcmc.tracing.flat import FlatTape, Particulars
from numpyro_npimcmc.tracing.tape import Call, Guard, Read, Tape

MAX_STRUCTURES = 4096  # of one chain
MAX_SHARED_BYTES = 32_000_000  # roughly, of the code and the data that the process keeps


class Task(NamedTuple):
    """What a function is to compute. The fields are the arguments of :class:`FlatTape`."""

    tape: Tape
    outputs: tuple[int, ...]
    checks: bool
    all_held: bool
    approximate: frozenset[int]


class Compiled(NamedTuple):
    pattern: Pattern
    executable: Executable | None  # None if only the interpreter can run it

    def make_memory(self, tape: Particulars, memo: Memo) -> np.ndarray:
        assert self.executable is not None
        arguments = self.pattern.sizes_of(tape), self.pattern.parameters_of(tape)
        return self.executable.make_memory(*arguments, memo)


class Structure:
    """What a chain knows of the tasks that have one structure."""

    def __init__(self, key: Hashable, is_pure: bool) -> None:
        self._key, self.is_pure = key, is_pure
        self._examples: list[Particulars] = []  # each showed something new that can differ
        self._widest: Pattern | None = None
        self._needs_sizes = False  # whether it has an instruction that cannot take symbols
        self.compiled: list[Compiled] = []
        self.calls = 0  # in the interpreter, since it was last compiled

    def meet(self, tape: Particulars) -> None:
        if self._examples:
            self._widest = self._widest or Pattern(self._examples)
        if self._widest is None or not self._widest.covers(tape):
            self._examples.append(tape)
            self._widest = None

    def compile(self, task: Task, tape: Particulars, alone: bool = False) -> Compiled:
        """:param alone: whether the code is for this task only, with all its sizes known."""
        if self._needs_sizes and not alone:
            self.calls = 0
            return self.compile(task, tape, alone=True)
        pattern = Pattern([tape] if alone else [tape, *self._examples])
        key = (
            (self._key, pattern.key) if self.is_pure and _bytes(tape) <= MAX_SHARED_BYTES else None
        )
        with _lock:
            compiled = _shared.get(key)
        if compiled is None:
            try:
                compiled = Compiled(pattern, _compile(task, pattern, len(pattern.sizes_of(tape))))
            except Exception as error:
                if type(error) is NotGeneric and not alone:
                    self._needs_sizes = True
                    return self.compile(task, tape)
                emit(CompilerWarning(f"The compiler made no machine code. {error!r}"))
                compiled = Compiled(pattern, None)
            if key and compiled.executable:
                with _lock:
                    _shared[key] = compiled
        if not alone:
            self.compiled.append(compiled)
            self.calls = 0
        return compiled


class CodeCache:
    """What the programs of one chain share."""

    def __init__(self) -> None:
        self.memo = Memo()
        self._structures: LRUCache[Hashable, Structure] = LRUCache(MAX_STRUCTURES)

    def structure_of(self, task: Task, tape: Particulars) -> Structure:
        key = _structure(task, tape)
        if (structure := self._structures.get(key)) is None:
            structure = self._structures[key] = Structure(key, task.tape.is_pure)
        structure.meet(tape)
        return structure

    def inherit(self, earlier: "CodeCache") -> None:
        self.memo = earlier.memo  # which the inherited programs go on using
        self._structures.update(
            (k, each) for k, each in earlier._structures.items() if each.is_pure
        )


def _structure(task: Task, tape: Particulars) -> Hashable:
    steps = tuple(
        (step.operation.function, *step.inputs, step.outputs[0])
        if isinstance(step, Call)
        else (type(step), step.slot)
        for step in task.tape.steps
    )
    loads = tuple((slot, aval.dtype, smooth) for slot, aval, smooth in task.tape.loads)
    ranks = tuple((i, *[min(n, LEAST) for n in shape]) for i, shape in tape.sizes.items() if shape)
    constants = tuple(
        (slot, np.asarray(x).dtype if can_vary(x) else content_of(x))
        for slot, x in tape.constants.items()
    )
    return steps, loads, ranks, constants, task[1:]


def _compile(task: Task, pattern: Pattern, num_sizes: int) -> Executable | None:
    given, parameters = pattern.generic()
    tape = FlatTape(*task, given)
    guarded = {step.slot: tape.guarded(step.slot) for step in tape.steps if type(step) is Guard}
    tests = {slot: _differs(tape, node, tape.expected[slot]) for slot, node in guarded.items()}
    found = {slot: node for slot, node in guarded.items() if not node.shape}
    roots = [*tests.values(), *found.values(), *tape.outputs]
    if not cost.suits_machine_code(nodes := ancestors(roots), checks_integers=True):
        return None
    overflows: dict[int | None, Node] = {}  # for each guard, and under None for the outputs
    if integers.need_checks(nodes):
        seen = set[Node]()
        for slot, needed in [*((i, [test]) for i, test in tests.items()), (None, tape.outputs)]:
            overflows[slot] = integers.any_too_large(tape.graph, ancestors(needed, seen))
        roots += overflows.values()
    num_outputs = sum(node.size for node in tape.outputs) or 1  # there may be an outcome instead
    reported = [*guarded.values(), *tape.reported]
    inputs = [*tape.inputs.values()]
    driver = Driver(inputs, num_outputs, roots, reported, parameters, num_sizes, has_memo=True)
    read = passed = 0
    for step in tape.steps:
        if isinstance(step, Read):
            read += tape.inputs[step.slot].size
        else:
            passed += 1
            driver.require(read)
            if overflows:  # a guard without an outcome hands the block to the interpreter
                driver.guard(overflows[step.slot], None, 1)
            driver.guard(tests[step.slot], found.get(step.slot), passed)
    driver.require(read)
    if overflows:
        driver.guard(overflows[None], None, 1)
    splits, results = {step.outputs[0] for step in repeats.splits(task.tape)}, list[Node]()
    for slot, nodes in tape.results.items():
        results += nodes
        if slot in splits:
            driver.catch_up(results)
            results.clear()
    driver.deliver(tape.outputs)
    return driver.finish()


def _differs(tape: FlatTape, node: Node, expected: Node) -> Node:
    graph = tape.graph
    unequal = graph.each("ne", node, graph.reshape(expected, node.shape))
    if node.size in (0, 1):
        return graph.reshape(unequal, ()) if node.size else graph.constant(False)
    return graph.apply(ops.reduce("or", tuple(range(len(node.shape)))), [unequal], ())


def _bytes(tape: Particulars) -> int:
    """Of its code. That keeps its constants, and about as much again that is computed from them."""
    return 100_000 + 2 * sum(getattr(value, "nbytes", 0) for value in tape.constants.values())


_shared: LRUCache[Hashable, Compiled] = LRUCache(
    MAX_SHARED_BYTES, lambda compiled: _bytes(compiled.pattern.first)
)
_lock = threading.Lock()
