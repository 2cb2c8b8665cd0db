"""JAX functions, traced and compiled once for each signature and shared by all tapes."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_npimcmc._support.leniency import leniency
from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.ir.graph import Atoms, Graph, Node, ancestors
from numpyro_npimcmc.ir.interpreter import Source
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

    def _translate(self, atoms: tuple[Atoms, ...]) -> None:
        self._atoms = atoms
        self.inputs = [
            Node(aval.shape, widened(aval.dtype), smooth=smooth, atoms=its)
            for (aval, smooth), its in zip(self.signature, atoms, strict=True)
        ]
        self.outputs = translate(Graph(self._rounds), self.jaxpr, self.inputs)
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
        arguments. JAX derives it, so custom derivatives hold. None if JAX has no derivative.
        """
        if used not in self._pullbacks:
            with leniency()(), jax.enable_x64(self._x64):
                self._pullbacks[used] = self._differentiate(used)
        return self._pullbacks[used]

    def _differentiate(self, used: tuple[int, ...]) -> "Operation | None":
        count = len(self.signature)
        smooth = [i for i, (_, is_smooth) in enumerate(self.signature) if is_smooth]

        def pull(*args: Any, forward: bool) -> Any:
            def function(*varied: Any) -> list[Any]:
                replaced = dict(zip(smooth, varied, strict=True))
                operands = [replaced.get(i, args[i]) for i in range(count)]
                results = jax.core.eval_jaxpr(self.jaxpr.jaxpr, self.jaxpr.consts, *operands)
                return [results[i] for i in used]

            def projection(*varied: Any) -> Any:
                return sum(map(jnp.vdot, function(*varied), args[count:]))

            primals = [args[i] for i in smooth]
            if forward:
                return jax.jacfwd(projection, tuple(range(len(smooth))))(*primals)
            return jax.vjp(function, *primals)[1](list(args[count:]))

        signature = self.signature + tuple(self.results[i] for i in used)
        atoms = self._atoms + (Atoms.NONE,) * len(used)
        for forward in (False, True):  # `lax.while_loop` has only forward derivatives
            try:
                return Operation(
                    functools.partial(pull, forward=forward), signature, self._rounds, atoms
                )
            except (NotImplementedError, TypeError, ValueError):
                continue
        return None


@functools.lru_cache(maxsize=1024)
def identity(aval: Any, smooth: bool) -> Operation:
    with jax.enable_x64(True):
        return Operation(lambda x: x, ((aval, smooth),))


@functools.lru_cache(maxsize=1024)
def addition(aval: Any) -> Operation:
    with jax.enable_x64(True):
        return Operation(jnp.add, ((aval, True), (aval, True)))
