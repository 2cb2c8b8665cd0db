"""A pure function from arrays to arrays, as a graph that may serve many sizes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

import numpyro_npimcmc.tracing.complex  # noqa: F401 (it adds rules)
from numpyro_npimcmc._support.leniency import leniency
from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.ir.gradient import NoDerivative, pull_back
from numpyro_npimcmc.ir.graph import Atoms, Graph, Node, ancestors
from numpyro_npimcmc.ir.interpreter import as_python
from numpyro_npimcmc.ir.marks import MarkedGraph
from numpyro_npimcmc.ir.ops import FLOAT, ROUND_WHERE, Kind, widened
from numpyro_npimcmc.ir.sizes import Dim, NotGeneric
from numpyro_npimcmc.tracing import control  # noqa: F401 (it adds rules)
from numpyro_npimcmc.tracing.symbolic import from_jax
from numpyro_npimcmc.tracing.translate import translate


class Function:
    """:param in_avals: JAX's types for the inputs, and ``out_avals`` for the outputs.
    :param num_sizes: the number of symbols in the graph.
    """

    def __init__(
        self,
        inputs: Sequence[Node],
        outputs: Sequence[Node],
        in_avals: Sequence[Any],
        out_avals: Sequence[Any],
        num_sizes: int,
    ) -> None:
        self.inputs, self.outputs, self.nodes = inputs, outputs, ancestors(outputs)
        self.in_avals, self.out_avals, self.num_sizes = in_avals, out_avals, num_sizes
        kinds = {node.op.kind for node in self.nodes if node.op}
        self.is_cheap = Kind.OPAQUE not in kinds  # whether it runs without JAX
        if num_sizes and not kinds.isdisjoint([Kind.OPAQUE, Kind.LOOP]):
            raise NotGeneric("loops and calls to JAX are made for their sizes")

    @functools.cached_property
    def cost(self) -> Any:
        return cost.compiled(self.nodes)

    @functools.cached_property
    def for_sizes(self) -> Callable[..., Callable[..., list[Any]]]:
        return as_python(self.inputs, self.outputs, self.num_sizes)

    def inline(self, graph: Graph, args: Sequence[Node], sizes: Sequence[Dim]) -> list[Node]:
        renamed = dict(zip(self.inputs, args, strict=True))
        graph.inline(self.nodes, renamed, sizes)
        return [renamed[node] for node in self.outputs]


class Translated(Function):
    """A jaxpr as a function.

    :param smooth: whether each argument is.
    :param rounds: as for :class:`Graph`. A model's own arithmetic on discrete draws needs it, for
        ``1 - 10 * 0.1`` is zero in 32 bits and in 64, but not with a 32-bit constant in 64.
    :param atoms: for each argument, :attr:`Node.atoms`. By default there are none.
    """

    def __init__(
        self,
        jaxpr: Any,
        smooth: Sequence[bool],
        rounds: bool,
        num_sizes: int,
        atoms: tuple[Atoms, ...] = (),
    ) -> None:
        self.jaxpr, self._smooth, self._rounds = jaxpr, smooth, rounds
        self._x64 = jax.dtypes.canonicalize_dtype(float) == FLOAT
        self.atoms = atoms or (Atoms.NONE,) * len(smooth)
        inputs = [
            Node(from_jax(aval.shape), widened(aval.dtype), smooth=is_smooth, atoms=its)
            for aval, is_smooth, its in zip(jaxpr.in_avals, smooth, self.atoms, strict=True)
        ]
        graph = MarkedGraph(rounds)
        self._marked = translate(graph, jaxpr, inputs)  # the outputs, to differentiate
        outputs = graph.without_marks(self._marked)
        super().__init__(inputs, outputs, jaxpr.in_avals, jaxpr.out_avals, num_sizes)
        self._variants = {self.atoms: (self, [node.atoms for node in outputs])}
        self._pullbacks: dict[tuple[int, ...], Function | None] = {}

    def with_atoms(self, atoms: tuple[Atoms, ...]) -> tuple["Translated", list[Atoms]]:
        """The function for arguments that have these atoms, and the atoms of its results.

        It is this very one unless it must round more, so that tapes still share their code.
        """
        if atoms not in self._variants:
            variant = Translated(self.jaxpr, self._smooth, self._rounds, self.num_sizes, atoms)
            has_loop = any(node.made_by("loop") for node in self.nodes)
            differs = has_loop or variant._count_roundings() != self._count_roundings()
            self._variants[atoms] = variant if differs else self, variant._variants[atoms][1]
        return self._variants[atoms]

    def _count_roundings(self) -> int:
        return sum(node.op is ROUND_WHERE for node in self.nodes)

    def pullback(self, used: tuple[int, ...]) -> Function | None:
        """Maps the arguments and the cotangents of the ``used`` results to those of the smooth
        arguments. None if there is no derivative, or none that serves all sizes.
        """
        if used not in self._pullbacks:
            try:
                with leniency()(), jax.enable_x64(self._x64):
                    self._pullbacks[used] = self._differentiate(used)
            except Exception as error:
                if not (self.num_sizes or isinstance(error, NoDerivative)):
                    raise
                self._pullbacks[used] = None
        return self._pullbacks[used]

    def _differentiate(self, used: tuple[int, ...]) -> Function:
        cotangents = [
            Node(y.shape, y.dtype, smooth=True, atoms=Atoms.NONE)
            for y in (self.outputs[i] for i in used)
        ]
        seeds = [(self._marked[i], g) for i, g in zip(used, cotangents, strict=True)]
        return Function(
            [*self.inputs, *cotangents],
            pull_back(Graph(self._rounds), self.inputs, seeds),
            [*self.in_avals, *(self.out_avals[i] for i in used)],
            [aval for aval, smooth in zip(self.in_avals, self._smooth, strict=True) if smooth],
            self.num_sizes,
        )
