"""What one step of a tape calls: a function, with values for its sizes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import jax

from numpyro_npimcmc.ir.graph import Atoms, Node
from numpyro_npimcmc.ir.sizes import substitute
from numpyro_npimcmc.tracing.function import Function, Translated

Signature = tuple[tuple[Any, bool], ...]
"""For each argument, JAX's abstract value and whether the argument is smooth."""

Retrace = Callable[[Sequence[int]], Translated]
"""Traces a function anew for the given sizes alone."""

shaped = functools.lru_cache(maxsize=4096)(jax.core.ShapedArray)

_in_use: WeakValueDictionary[tuple[Function, tuple[int, ...]], "Operation"] = WeakValueDictionary()


class Operation:
    """There is one for each function and sizes, so tapes compare them by identity. See :func:`at`.

    ``run`` takes and returns Python scalars for arrays without axes, and 64-bit NumPy arrays.
    """

    def __init__(self, function: Function, sizes: tuple[int, ...], retrace: Retrace | None) -> None:
        self.function, self.sizes, self._retrace = function, sizes, retrace
        self.results = self._typed(function.outputs, function.out_avals)
        self.gives_coin = bool(function.outputs) and function.outputs[0].made_by("bool_to_int")
        self._variants: dict[tuple[Atoms, ...], tuple[Operation | None, list[Atoms]]] = {}
        self._pullbacks: dict[tuple[int, ...], Operation | None] = {}

    def _typed(self, nodes: Sequence[Node], avals: Sequence[Any]) -> Signature:
        if self.sizes:
            avals = [
                shaped(substitute(node.shape, self.sizes), aval.dtype, weak_type=aval.weak_type)
                for node, aval in zip(nodes, avals, strict=True)
            ]
        return tuple((aval, node.smooth) for node, aval in zip(nodes, avals, strict=True))

    @functools.cached_property
    def signature(self) -> Signature:
        return self._typed(self.function.inputs, self.function.in_avals)

    @functools.cached_property
    def cost(self) -> float:
        return substitute(self.function.cost, self.sizes)

    @functools.cached_property
    def run(self) -> Callable[..., Sequence[Any]]:
        return self.function.for_sizes(*self.sizes)

    def with_atoms(self, atoms: tuple[Atoms, ...]) -> tuple["Operation", list[Atoms]]:
        """As :meth:`Translated.with_atoms`."""
        if atoms not in self._variants:
            assert isinstance(self.function, Translated)
            function, of_results = self.function.with_atoms(atoms)
            is_same = function is self.function
            other = None if is_same else at(function, self.sizes, self._retrace)
            self._variants[atoms] = other, of_results
        other, of_results = self._variants[atoms]
        return other or self, of_results

    def pullback(self, used: tuple[int, ...]) -> "Operation | None":
        """As :meth:`Translated.pullback`, but None only if there is no derivative."""
        if used not in self._pullbacks:
            assert isinstance(self.function, Translated)
            function, sizes = self.function.pullback(used), self.sizes
            if function is None and sizes and self._retrace:
                alone, _ = self._retrace(sizes).with_atoms(self.function.atoms)
                function, sizes = alone.pullback(used), ()
            self._pullbacks[used] = at(function, sizes) if function else None
        return self._pullbacks[used]


def at(
    function: Function, sizes: tuple[int, ...] = (), retrace: Retrace | None = None
) -> Operation:
    found = _in_use.get((function, sizes))
    return found or _in_use.setdefault((function, sizes), Operation(function, sizes, retrace))
