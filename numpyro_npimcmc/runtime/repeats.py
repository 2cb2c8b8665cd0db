"""Finds where to split the loops of a long tape, so that equal turns share their machine code.

A Python loop without sites is unrolled, and so is another tape for each number of turns. If all its
operations were fused, LLVM would compile every turn of every such tape. So a fused loop ends after
each large step that recurs. The loops are then the same in all turns, and are compiled once.
"""

from collections import Counter

from numpyro_npimcmc.codegen.driver import MAX_UNROLLED
from numpyro_npimcmc.tracing.tape import Call, Tape

MIN_NODES = 20  # of a large step; a loop over fewer is not worth its own pass through memory
MIN_REPEATS = 2
MIN_REPEATED_NODES = 300  # in a whole tape; fewer are compiled quickly enough
SHARE_LEFT = 0.2  # of the time to compile a tape, once the loops of its turns exist


def splits(tape: Tape) -> list[Call]:
    """The steps after which a fused loop ends. They are the same whatever the tape's sizes."""
    large = [step for step in tape.steps if type(step) is Call and _is_large(step)]
    counts = Counter(step.operation.function for step in large)
    repeated = [step for step in large if counts[step.operation.function] >= MIN_REPEATS]
    pays = sum(len(step.operation.function.nodes) for step in repeated) >= MIN_REPEATED_NODES
    return repeated if pays else []


def share_to_compile(tape: Tape) -> float:
    """How long it takes to compile, relative to a tape of the same length without repeats."""
    sizes = (aval.size for step in splits(tape) for aval, _ in step.operation.results)
    return SHARE_LEFT if max(sizes, default=0) > MAX_UNROLLED else 1.0


def _is_large(step: Call) -> bool:
    has_axes = any(aval.shape for aval, _ in step.operation.results)
    return has_axes and len(step.operation.function.nodes) >= MIN_NODES
