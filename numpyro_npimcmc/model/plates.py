"""Splits the weight among the elements of a discrete site, where its operations allow that."""

import numpy as np
from cachetools import LRUCache

from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.codegen.driver import compile_graph
from numpyro_npimcmc.ir.graph import ancestors
from numpyro_npimcmc.ir.separation import Inseparable, Separation
from numpyro_npimcmc.runtime.flow import Recorded
from numpyro_npimcmc.target import Coordinates, Path, Shares, Target
from numpyro_npimcmc.tracing.flat import FlatTape
from numpyro_npimcmc.tracing.recording import concatenate

MAX_KEPT = 64


class Splits:
    """The shares are made from a path's own blocks, so they hold wherever the path does."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._known: LRUCache[tuple[bytes, str], tuple[Path, Shares | None]] = LRUCache(MAX_KEPT)

    def find(self, path: Path, x: Coordinates, site: str) -> Shares | None:
        if not _is_from_graph(path):  # it is that of a real run, which the graph may have by now
            path, _ = self._target.weight(x)
            if not _is_from_graph(path):
                return None
        key = path.packed, site  # the entry keeps the blocks alive, and so their addresses
        if key not in self._known:
            self._known[key] = path, _split(path, site)
        return self._known[key][1]


def _is_from_graph(path: Path) -> bool:
    return bool(path.blocks) and isinstance(path.blocks[0], Recorded)


def _split(path: Path, site: str) -> Shares | None:
    tape, weight = concatenate([block.piece for block in path.blocks])
    flat = FlatTape(tape, [weight], checks=True, all_held=True)
    inputs = list(flat.inputs.values())
    (node,) = (flat.inputs[r.slot] for r in tape.reads if r.keys and r.keys[0].site == site)
    guarded = [flat.guarded(guard.slot) for guard in tape.guards]
    separation = Separation(flat.graph, node, [*flat.outputs, *guarded])
    try:
        shares = separation.shares(*flat.outputs)
    except Inseparable:
        return None
    if any(map(separation.depends, guarded)) or not cost.suits_machine_code(ancestors([shares])):
        return None
    function, ends = compile_graph(inputs, [shares]), np.cumsum([x.size for x in inputs]).tolist()
    spans = [(slice(end - x.size, end), x.shape) for x, end in zip(inputs, ends, strict=True)]
    return lambda vector: function(*(vector[span].reshape(shape) for span, shape in spans))[0]
