"""Splits the weight among the elements of a discrete site, where its operations allow that."""

from collections.abc import Callable

import numpy as np
from cachetools import LRUCache

from numpyro_npimcmc.compiler import cost
from numpyro_npimcmc.compiler.flat import FlatTape
from numpyro_npimcmc.compiler.graph import ancestors
from numpyro_npimcmc.compiler.machine.driver import compile_graph
from numpyro_npimcmc.compiler.recording import Recording
from numpyro_npimcmc.compiler.separation import Inseparable, Separation
from numpyro_npimcmc.target import Coordinates, Path, Shares

MAX_KEPT = 64


class Splits:
    def __init__(self, record: Callable[[Coordinates], Recording]) -> None:
        self._record = record
        self._known: LRUCache[tuple[object, str], tuple[Path, Shares | None]] = LRUCache(MAX_KEPT)

    def find(self, path: Path, x: Coordinates, site: str) -> Shares | None:
        # A path's stretches fix the outcome of every guard. The entry keeps them alive.
        key = path.packed or id(path), site
        if key not in self._known:
            self._known[key] = path, _split(self._record(x), site)
        return self._known[key][1]


def _split(recording: Recording, site: str) -> Shares | None:
    if recording.holds_for is not None or not recording.complete:
        return None
    flat = FlatTape(recording.tape, [recording.weight], checks=True, all_held=True)
    reads, inputs = recording.tape.reads, list(flat.inputs.values())
    (node,) = (flat.inputs[read.slot] for read in reads if read.keys and read.keys[0].site == site)
    guarded = [flat.guarded(guard.slot) for guard in recording.tape.guards]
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
