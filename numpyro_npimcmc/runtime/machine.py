"""Decides whether a tape gets machine code, and walks its reads and guards in order."""

from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.codegen.driver import Driver
from numpyro_npimcmc.ir.graph import ancestors
from numpyro_npimcmc.tracing.flat import FlatTape
from numpyro_npimcmc.tracing.tape import Guard, Read

MAX_GUARDED = 100  # elements


def compile_tape(tape: FlatTape) -> tuple[Any, np.ndarray] | None:
    """The function and its memory. None if only the interpreter can run it."""
    guarded = [tape.guarded(step.slot) for step in tape.steps if isinstance(step, Guard)]
    nodes = ancestors([*guarded, *tape.outputs])
    if not cost.suits_machine_code(nodes) or any(node.size > MAX_GUARDED for node in guarded):
        return None
    driver = Driver(nodes, {*guarded, *tape.outputs}, [*guarded, *tape.reported])
    driver.allocate((max(1, sum(node.size for node in tape.outputs)),))  # or an outcome
    for node in tape.inputs.values():
        driver.receive(node)
    read = passed = 0
    for step in tape.steps:
        if isinstance(step, Read):
            read += len(step.keys)
        else:
            passed += 1
            driver.require(read)
            driver.guard(tape.guarded(step.slot), step.value, passed)
    driver.require(read)
    driver.deliver(tape.outputs)
    return driver.finish()
