"""Skips the expensive parts of a block whose inputs are the same as in the last call.

Each array has its own place in memory, so it keeps its value between calls. Each input counts its
changes, and a part keeps the sum of those counts from when it last ran.
"""

import functools
import operator
from collections.abc import Collection, Iterable, Sequence

from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.sizes import typical

MIN_SKIPPED = 0.5  # microseconds; a cheaper part is not worth a test, or a loop of its own
MAX_COMPARED = 2000  # elements; a larger input counts as always new


class Dependencies:
    """The inputs on which each node depends, as bits.

    :param fixed: the nodes that are the same in every call.
    """

    def __init__(self, nodes: Sequence[Node], fixed: Collection[Node]) -> None:
        self.inputs = [node for node in nodes if node.op is None and node not in fixed]
        self._bits = dict.fromkeys(fixed, 0) | {node: 1 << i for i, node in enumerate(self.inputs)}
        for node in nodes:
            if node not in self._bits:
                self._bits[node] = self.of(node.inputs)
        self._all = self.of(self.inputs)
        self._untracked = self.of(x for x in self.inputs if typical(x.size) > MAX_COMPARED)

    def of(self, nodes: Iterable[Node]) -> int:
        return functools.reduce(operator.or_, map(self._bits.__getitem__, nodes), 0)

    def to_watch(self, part: Sequence[Node]) -> list[Node]:
        """Its inputs, if it pays to skip it while they stay the same."""
        bits = self.of(part)
        if (
            bits == self._all
            or bits & self._untracked
            or typical(cost.compiled(part)) < MIN_SKIPPED
        ):
            return []
        return [node for i, node in enumerate(self.inputs) if bits >> i & 1]

    def keeps_apart(self, part: Sequence[Node], node: Node) -> bool:
        """Whether one loop for both would often compute one of them in vain."""
        ours, its = self.of(part), self._bits[node]
        return bool(
            (its & ~ours and self.to_watch(part)) or (ours & ~its and self.to_watch([node]))
        )
