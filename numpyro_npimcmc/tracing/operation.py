"""JAX functions, traced and compiled once for each signature and shared by all tapes."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

import numpyro_npimcmc.tracing.complex  # noqa: F401 (it adds rules)
from numpyro_npimcmc._support.leniency import leniency
from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.ir.gradient import NoDerivative, pull_back
from numpyro_npimcmc.ir.graph import Atoms, Graph, Node, ancestors
from numpyro_npimcmc.ir.interpreter import Source
from numpyro_npimcmc.ir.marks import MarkedGraph
from numpyro_npimcmc.ir.ops import FLOAT, ROUND_WHERE, Kind, widened
from numpyro_npimcmc.tracing import control  # noqa: F401 (it adds rules)
from numpyro_npimcmc.tracing.translate import translate

Signature = tuple[tuple[Any, bool], ...]
"""For each argument, JAX's abstract value and whether the argument is smooth."""


class Operation:
    """A pure function from arrays to a pytree of arrays, at one signature.

    ``run`` takes and returns Python scalars for arrays without axes, and 64-bit NumPy arrays.

    :param rounds: as for :class:`Graph`. A model's own arithmetic on discrete draws needs it, for
        ``1 - 10 * 0.1`` is zero in 32 bits and in 64, but not with a 32-bit constant in 64.
    :param atoms: for each argument, :attr:`Node.atoms`. By default there are none.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        signature: Signature,
        rounds: bool = False,
        atoms: tuple[Atoms, ...] = (),
    ) -> None:
        self.signature, self._rounds = signature, rounds
        self._x64 = jax.dtypes.canonicalize_dtype(float) == FLOAT
        shapes = [
            jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
            for aval, _ in signature
        ]
        with jax.core.eval_context():
            self.jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
        if any(isinstance(const, jax.core.Tracer) for const in self.jaxpr.consts):
            raise TypeError("an operation must receive all its tracers as arguments")
        self.structure: Any = jax.tree.structure(results)
        self._translate(atoms or (Atoms.NONE,) * len(signature))
        pairs = zip(self.jaxpr.out_avals, self.outputs, strict=True)
        self.results: Signature = tuple((aval, node.smooth) for aval, node in pairs)
        self.avals = self.jaxpr.out_avals
        self.gives_coin = bool(self.outputs) and self.outputs[0].made_by("bool_to_int")
        self._variants = {self._atoms: (self, self._atoms_of_results())}

    @classmethod
    def from_nodes(
        cls, signature: Signature, inputs: list[Node], outputs: list[Node], avals: list[Any]
    ) -> "Operation":
        """One that a tape can call, but that the recorder never sees. It has no jaxpr."""
        self = cls.__new__(cls)
        self.signature, self.inputs, self.outputs, self.avals = signature, inputs, outputs, avals
        self.results = tuple((aval, y.smooth) for aval, y in zip(avals, outputs, strict=True))
        self.nodes = ancestors(outputs)
        return self

    def _translate(self, atoms: tuple[Atoms, ...]) -> None:
        self._atoms = atoms
        self.inputs = [
            Node(aval.shape, widened(aval.dtype), smooth=smooth, atoms=its)
            for (aval, smooth), its in zip(self.signature, atoms, strict=True)
        ]
        graph = MarkedGraph(self._rounds)
        self._marked = translate(graph, self.jaxpr, self.inputs)  # the outputs, to differentiate
        self.outputs = graph.without_marks(self._marked)
        self.nodes = ancestors(self.outputs)
        self._pullbacks: dict[tuple[int, ...], Operation | None] = {}

    def with_atoms(self, atoms: tuple[Atoms, ...]) -> tuple["Operation", list[Atoms]]:
        """The operation for arguments that have these atoms, and the atoms of its results.

        It is this very one unless it must round more, so that tapes still share their code.
        """
        if atoms not in self._variants:
            variant = copy.copy(self)
            for name in ("cost", "run"):
                vars(variant).pop(name, None)
            variant._translate(atoms)
            has_loop = any(node.made_by("loop") for node in self.nodes)
            differs = has_loop or variant._count_roundings() != self._count_roundings()
            self._variants[atoms] = variant if differs else self, variant._atoms_of_results()
        return self._variants[atoms]

    def _count_roundings(self) -> int:
        return sum(node.op is ROUND_WHERE for node in self.nodes)

    def _atoms_of_results(self) -> list[Atoms]:
        return [node.atoms for node in self.outputs]

    @property
    def is_cheap(self) -> bool:
        """Whether ``run`` gets by without JAX."""
        return not any(node.op and node.op.kind is Kind.OPAQUE for node in self.nodes)

    @functools.cached_property
    def cost(self) -> float:
        return cost.compiled(self.nodes)

    @functools.cached_property
    def run(self) -> Callable[..., Sequence[Any]]:
        source = Source()
        parameters = [source.parameter(node) for node in self.inputs]
        return source.finish(parameters, f"[{', '.join(map(source.value, self.outputs))}]")

    def inline(self, graph: Graph, args: Sequence[Node]) -> list[Node]:
        renamed = dict(zip(self.inputs, args, strict=True))
        graph.inline(self.nodes, renamed)
        return [renamed[node] for node in self.outputs]

    def pullback(self, used: tuple[int, ...]) -> "Operation | None":
        """Maps the arguments and the cotangents of the ``used`` results to those of the smooth
        arguments. None if there is no derivative.
        """
        if used not in self._pullbacks:
            with leniency()(), jax.enable_x64(self._x64):
                self._pullbacks[used] = self._differentiate(used)
        return self._pullbacks[used]

    def _differentiate(self, used: tuple[int, ...]) -> "Operation | None":
        cotangents = [
            Node(y.shape, y.dtype, smooth=True, atoms=Atoms.NONE)
            for y in (self.outputs[i] for i in used)
        ]
        seeds = [(self._marked[i], g) for i, g in zip(used, cotangents, strict=True)]
        try:
            outputs = pull_back(Graph(self._rounds), self.inputs, seeds)
        except NoDerivative:
            return None
        signature = self.signature + tuple(self.results[i] for i in used)
        avals = [aval for aval, smooth in self.signature if smooth]
        return Operation.from_nodes(signature, [*self.inputs, *cotangents], outputs, avals)


@functools.lru_cache(maxsize=1024)
def identity(aval: Any, smooth: bool) -> Operation:
    with jax.enable_x64(True):
        return Operation(lambda x: x, ((aval, smooth),))


@functools.lru_cache(maxsize=1024)
def addition(aval: Any) -> Operation:
    with jax.enable_x64(True):
        return Operation(jnp.add, ((aval, True), (aval, True)))
