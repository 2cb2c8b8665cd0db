"""The loop around the compiled body of a `scan` or a `while_loop`."""

import functools
from collections.abc import Sequence

from numpyro_npimcmc.native.jit import Polish, compile_source
from numpyro_npimcmc.native.lowering import Linked

MAX_LISTED = 40  # elements that are copied without a loop

Span = tuple[int, int]  # an offset in the body's memory, and a size


@functools.lru_cache(maxsize=256)
def compile_steps(
    body: Linked, carry: Span, xs: Sequence[Span], ys: Sequence[Span], way: int
) -> Linked:
    """A function of the length, the body's memory, and the arrays of ``xs`` and ``ys``.

    :param carry: where the body takes it. It leaves the new one at the start of its memory.
    :param way: 1 or -1 for a scan, or 0 to go on while the carry's first element is true.
    """
    arrays = [f"x{i}" for i in range(len(xs))] + [f"y{i}" for i in range(len(ys))]
    lines = [f"t = {'step' if way > 0 else 'length - 1 - step'}"] if way else []
    for i, (first, size) in enumerate(xs):
        lines += _copy(f"work[{first} + {{}}] = x{i}[t * {size} + {{}}]", size)
    lines += ["body(work, 0)", *_copy(f"work[{carry[0]} + {{}}] = work[{{}}]", carry[1])]
    for i, (first, size) in enumerate(ys):
        lines += _copy(f"y{i}[t * {size} + {{}}] = work[{first} + {{}}]", size)
    parameters = ", ".join(f"{name}: Memory" for name in ["work", *arrays])
    head = "for step in range(length):" if way else f"while work[{carry[0]}] != 0.0:"
    source = "\n  ".join([f"def steps(length: int, {parameters}) -> None:\n {head}", *lines])
    return compile_source(source, {"body": body}, Polish.REGISTERS)


def _copy(statement: str, size: int) -> list[str]:
    if size > MAX_LISTED:
        return [f"for j in range({size}): {statement.format('j', 'j')}"]
    return [statement.format(j, j) for j in range(size)]
