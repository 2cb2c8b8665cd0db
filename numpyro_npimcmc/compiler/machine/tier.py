"""Decides whether a path gets machine code, and walks its reads and guards in order."""

import math

import numpy as np

from numpyro_npimcmc.compiler import ops
from numpyro_npimcmc.compiler.flat import FlatTape
from numpyro_npimcmc.compiler.graph import Node, ancestors
from numpyro_npimcmc.compiler.machine import elements
from numpyro_npimcmc.compiler.machine.driver import Driver
from numpyro_npimcmc.compiler.ops import INT, PLAIN
from numpyro_npimcmc.compiler.tape import Guard, Read
from numpyro_npimcmc.target import MachineCode

MAX_NODES, MAX_ELEMENTS, MAX_GUARDED = 20_000, 400_000, 100
MAX_LAG = 40.0  # microseconds that XLA would save; it takes about as long to get there and back


def compile_tape(tape: FlatTape) -> MachineCode | None:
    """None if another tier does it better, or is the only one that can."""
    guarded = [tape.guarded(step.slot) for step in tape.steps if isinstance(step, Guard)]
    nodes = ancestors([*guarded, *tape.outputs])
    if len(nodes) > MAX_NODES or sum(map(lag, nodes)) > MAX_LAG:
        return None
    if any(node.size > MAX_GUARDED for node in guarded):
        return None
    driver = Driver(nodes, {*guarded, *tape.outputs})
    results = driver.allocate((max(1, sum(node.size for node in tape.outputs)),))  # or an outcome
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
    return driver.finish(len(results)) if driver.size <= MAX_ELEMENTS else None


def lag(node: Node) -> float:
    """Roughly how many microseconds longer a node takes here than in XLA."""
    if node.dtype not in PLAIN or node.size > MAX_ELEMENTS:
        return math.inf
    if node.op is None:
        return 0.0
    name, first = node.op.name, node.inputs[0]
    if name == "cumlogsumexp" or (name == "mul" and any(map(_is_large_integer, node.inputs))):
        return math.inf
    if name == "argsort":
        return 5e-4 * node.size * max(node.shape[node.op.axes[0]] - 50, 0)
    if node.op is ops.MATMUL and len(first.shape) > 1 < len(node.inputs[1].shape):
        return 1e-4 * node.size * first.shape[-1]
    return 0.01 * (node.size - 1) * (name in elements.CALLS and name != "lgamma")


def _is_large_integer(node: Node) -> bool:
    """A product with it may have more digits than a double."""
    return node.dtype == INT and node.value is not None and bool(np.any(abs(node.value) > 2**22))
