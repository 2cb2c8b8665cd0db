"""Splits the weight among the elements of a discrete site, where its operations allow that."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from cachetools import LRUCache

from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.codegen.driver import NO_MEMO, Driver, Executable
from numpyro_npimcmc.ir.graph import Node, ancestors
from numpyro_npimcmc.ir.neighbours import Neighbourhood, Tabulating
from numpyro_npimcmc.ir.ops import INT
from numpyro_npimcmc.ir.separation import Inseparable, Separation
from numpyro_npimcmc.model.support import find_support
from numpyro_npimcmc.runtime.flow import is_from_graph
from numpyro_npimcmc.target import Conditionals, Coordinates, Path, Shares, Target
from numpyro_npimcmc.tracing.flat import FlatTape
from numpyro_npimcmc.tracing.whole import whole_tape

MAX_KEPT = 64

T = TypeVar("T")


class Splits:
    """Caches, for a path and a site, the functions with which its elements are updated.

    They are made from the path's own blocks, so they hold wherever the path does.
    """

    def __init__(self, target: Target) -> None:
        self._target = target
        self._known: LRUCache[tuple[Any, ...], Any] = LRUCache(MAX_KEPT)

    def find(self, path: Path, x: Coordinates, site: str) -> Shares | None:
        return self._made_by(_split, path, x, site)

    def localise(self, path: Path, x: Coordinates, site: str) -> Conditionals | None:
        return self._made_by(_localise, path, x, site)

    def _made_by(
        self, make: Callable[[Path, str], T], path: Path, x: Coordinates, site: str
    ) -> T | None:
        if not is_from_graph(path):  # a real run gave it, but the graph may have it by now
            path, _ = self._target.weight(x)
            if not is_from_graph(path):
                return None
        key = make, site, *[block.path for block in path.blocks]
        if key not in self._known:
            try:
                self._known[key] = make(path, site)
            except Inseparable:
                self._known[key] = None
        return cast(T | None, self._known[key])


class _CompiledShares:
    """A pickle of it holds its path and site, and compiles it again."""

    def __init__(self, path: Path, site: str, inputs: list[Node], shares: Node) -> None:
        self._source, self._size = (path, site), shares.size
        self._code, self.address, self.memory = _compile(inputs, [shares])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.memory[self._size : self._size + len(x)] = x
        self._code.run(self.memory.ctypes.data, 0)
        return self.memory[: self._size].copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return _split, self._source


class _CompiledConditionals:
    """A pickle of it holds its path and site, and compiles it again."""

    def __init__(
        self, path: Path, site: str, inputs: list[Node], values: range, local: Neighbourhood
    ) -> None:
        self._source, self.values = (path, site), values
        self.is_coupled, self.num_shared = local.is_coupled, sum(x.size for x in local.fixed)
        self.cost = cost.BLOCK + cost.compiled(ancestors([local.result]))
        self._shared_code, self.shared_address, self.shared_memory = _compile(inputs, local.fixed)
        self._code, self.address, self.memory = _compile([local.state], [local.result])

    def __reduce__(self) -> tuple[Any, ...]:
        return _localise, self._source


def _compile(inputs: list[Node], outputs: list[Node]) -> tuple[Executable, int, np.ndarray]:
    if not cost.suits_machine_code(ancestors(outputs)):
        raise Inseparable
    driver = Driver(inputs, sum(y.size for y in outputs), outputs)
    driver.deliver(outputs)
    code = driver.finish()
    return code, code.function.address, code.make_memory((), (), NO_MEMO)


def _flatten(path: Path, site: str) -> tuple[FlatTape, Node]:
    """The path's terms with all values held, and the site's coordinates. No guard may use those."""
    tape, terms = whole_tape([block.piece for block in path.blocks])
    flat = FlatTape(tape, terms, checks=True, all_held=True)
    (node,) = (flat.inputs[r.slot] for r in tape.reads if r.keys and r.keys[0].site == site)
    if node in ancestors(flat.guarded(guard.slot) for guard in tape.guards):
        raise Inseparable
    return flat, node


def _split(path: Path, site: str) -> Shares:
    flat, coordinates = _flatten(path, site)
    shares, _ = Separation(flat.graph, coordinates).split(flat.outputs)
    return _CompiledShares(path, site, [*flat.inputs.values()], shares)


def _localise(path: Path, site: str) -> Conditionals:
    flat, coordinates = _flatten(path, site)
    support, inputs = find_support(flat.outputs, coordinates), [*flat.inputs.values()]
    # The values are the input now, which spares decoding the neighbours' for each element.
    values = Node(coordinates.shape, INT)
    renamed = {x: x for x in inputs} | {support.wanted: values, support.value: values}
    Tabulating().inline(ancestors(flat.outputs, set(renamed)), renamed)
    terms = [renamed[term] for term in flat.outputs]
    if coordinates in ancestors(terms):
        raise Inseparable
    local = Neighbourhood(values, terms, support.values)
    return _CompiledConditionals(path, site, inputs, support.values, local)
