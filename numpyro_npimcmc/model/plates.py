"""Splits the weight among the elements of a discrete site, where its operations allow that."""

from typing import Any

import numpy as np
from cachetools import LRUCache

from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.codegen.driver import NO_MEMO, Driver
from numpyro_npimcmc.ir.graph import Node, ancestors
from numpyro_npimcmc.ir.separation import Inseparable, Separation
from numpyro_npimcmc.runtime.flow import is_from_graph
from numpyro_npimcmc.target import Coordinates, Path, Shares, Target
from numpyro_npimcmc.tracing.flat import FlatTape
from numpyro_npimcmc.tracing.whole import whole_tape

MAX_KEPT = 64


class Splits:
    """Caches, for a path and a site, the function that gives each element's share of the weight.

    It is made from the path's own blocks, so it holds wherever the path does.
    """

    def __init__(self, target: Target) -> None:
        self._target = target
        self._known: LRUCache[tuple[Any, ...], Shares | None] = LRUCache(MAX_KEPT)

    def find(self, path: Path, x: Coordinates, site: str) -> Shares | None:
        if not is_from_graph(path):  # a real run gave it, but the graph may have it by now
            path, _ = self._target.weight(x)
            if not is_from_graph(path):
                return None
        key = site, *[block.path for block in path.blocks]
        if key not in self._known:
            self._known[key] = _split(path, site)
        return self._known[key]


class _CompiledShares:
    """A pickle of it holds its path and site, and compiles it again."""

    def __init__(self, path: Path, site: str, inputs: list[Node], shares: Node) -> None:
        driver = Driver(inputs, shares.size, [shares])
        driver.deliver([shares])
        self._source, self._size, self._code = (path, site), shares.size, driver.finish()
        self.address, self.memory = (
            self._code.function.address,
            self._code.make_memory((), (), NO_MEMO),
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.memory[self._size : self._size + len(x)] = x
        self._code.run(self.memory.ctypes.data, 0)
        return self.memory[: self._size].copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return _split, self._source


def _split(path: Path, site: str) -> Shares | None:
    tape, terms = whole_tape([block.piece for block in path.blocks])
    flat = FlatTape(tape, terms, checks=True, all_held=True)
    inputs = list(flat.inputs.values())
    (node,) = (flat.inputs[r.slot] for r in tape.reads if r.keys and r.keys[0].site == site)
    guarded = [flat.guarded(guard.slot) for guard in tape.guards]
    separation = Separation(flat.graph, node)
    try:
        shares, _ = separation.split(flat.outputs)
    except Inseparable:
        return None
    if any(map(separation.depends, guarded)) or not cost.suits_machine_code(ancestors([shares])):
        return None
    return _CompiledShares(path, site, inputs, shares)
