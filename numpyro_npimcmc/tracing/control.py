"""Rules for `cond`, `scan` and `while_loop`. A loop is one instruction, whose body is a graph."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from numpyro_npimcmc._support import internals
from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.codegen.driver import compile_graph
from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import RESULTS, Atoms, Body, Graph, Node, ancestors
from numpyro_npimcmc.ir.indexing import cut
from numpyro_npimcmc.ir.ops import BOOL, FLOAT, Kind, Op
from numpyro_npimcmc.tracing.rules import rule, select, stacked
from numpyro_npimcmc.tracing.translate import left_to_jax, picks, translate

MAX_UNROLLED_EQUATIONS = 200


def _has_loop(jaxpr: Any) -> bool:
    nested = (v for eqn in jaxpr.eqns for v in eqn.params.values() if hasattr(v, "eqns"))
    names = {eqn.primitive.name for eqn in jaxpr.eqns}
    return not names.isdisjoint(internals.CONTROL_FLOW) or any(map(_has_loop, nested))


@rule("cond")
def _cond(graph: Graph, eqn: Any, which: Node, *args: Node) -> Sequence[Node] | None:
    branches = eqn.params["branches"]
    if which.value is not None:
        return translate(graph, branches[int(which.value)], args)
    if eqn.effects:
        return None
    if not any(map(_has_loop, branches)):
        results = [translate(graph, branch, args) for branch in branches]
        return [select(graph, eqn, which, *cases) for cases in zip(*results, strict=True)]

    # A loop in a branch that is not taken might never end, so the branches cannot all be computed.
    # Each becomes a loop that runs once if the branch is taken, and otherwise not at all.
    def step(inner: Graph, consts: Sequence[Node], carry: Sequence[Node]) -> Sequence[Node]:
        values = carry[1:]
        for i, branch in enumerate(branches):

            def once(g: Graph, xs: Sequence[Node], _: Any, branch: Any = branch) -> Sequence[Node]:
                return [g.constant(False), *translate(g, branch, xs)]

            start = [inner.each("eq", consts[0], i), *values]
            values = _loop(inner, None, consts[1:], start, [], once)[1:]
        return [inner.constant(False), *values]

    zeros = [graph.constant(np.zeros(v.aval.shape, ops.widened(v.aval.dtype))) for v in eqn.outvars]
    return _while_or_none(
        graph, eqn, [which, *args], [graph.constant(True), *zeros], step, 1 + len(args)
    )


@rule("while")
def _while(graph: Graph, eqn: Any, *args: Node) -> Sequence[Node] | None:
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    num_tests = eqn.params["cond_nconsts"]
    num_consts = num_tests + eqn.params["body_nconsts"]
    (goes_on,) = translate(graph, test, [*args[:num_tests], *args[num_consts:]])
    if eqn.effects or goes_on.shape:  # under `vmap`, each element stops at its own time
        return None

    def step(inner: Graph, consts: Sequence[Node], carry: Sequence[Node]) -> Sequence[Node]:
        new = translate(inner, body, [*consts[num_tests:], *carry[1:]])
        return [*translate(inner, test, [*consts[:num_tests], *new]), *new]

    return _while_or_none(
        graph, eqn, args[:num_consts], [goes_on, *args[num_consts:]], step, len(args)
    )


def _while_or_none(
    graph: Graph, eqn: Any, consts: Sequence[Node], carry: Sequence[Node], step: Any, arity: int
) -> Sequence[Node] | None:
    """A loop that runs while the first of its carry is true. None if it must be left to JAX.

    :param arity: the number of the equation's operands. They are the loop's, without that flag.
    """

    def in_jax(function: Callable[..., Any], *xs: Any) -> list[Any]:
        operands = [*xs[: len(consts)], *xs[len(consts) + 1 :]][:arity]
        return [np.False_, *function(*operands)]

    with suppress(_Unsuited):
        fallback = functools.partial(in_jax, left_to_jax(eqn))
        return _loop(graph, fallback, consts, carry, [], step)[1:]
    return None


@rule("scan")
def _scan(graph: Graph, eqn: Any, *args: Node) -> Sequence[Node] | None:
    body, length, reverse = eqn.params["jaxpr"], eqn.params["length"], eqn.params["reverse"]
    if eqn.effects or not length:
        return None
    # An array that is scanned over has one more axis outside the body than inside.
    inner = getattr(body, "jaxpr", body)
    num_fixed = sum(x.shape == v.aval.shape for x, v in zip(args, inner.invars, strict=True))
    pairs = zip(eqn.outvars, inner.outvars, strict=True)
    num_carry = sum(a.aval.shape == b.aval.shape for a, b in pairs)
    consts, carry = args[: num_fixed - num_carry], args[num_fixed - num_carry : num_fixed]
    if _has_loop(body) or length * len(body.eqns) > MAX_UNROLLED_EQUATIONS:

        def step(inner: Graph, consts: Sequence[Node], others: Sequence[Node]) -> Sequence[Node]:
            return translate(inner, body, [*consts, *others])

        with suppress(_Unsuited):
            xs = args[num_fixed:]
            return _loop(graph, left_to_jax(eqn), consts, carry, xs, step, length, reverse)
        return None
    rows: list[Sequence[Node]] = [()] * length
    for i in reversed(range(length)) if reverse else range(length):
        row = [graph.reshape(cut(graph, x, 0, i, i + 1), x.shape[1:]) for x in args[num_fixed:]]
        results = tuple(translate(graph, body, [*consts, *carry, *row]))
        carry, rows[i] = results[:num_carry], results[num_carry:]
    return [*carry, *(stacked(graph, column, 0) for column in zip(*rows, strict=True))]


class _Unsuited(Exception):
    """The body has an instruction that machine code does badly or not at all."""


def _loop(
    graph: Graph,
    in_jax: Callable[..., Any] | None,
    consts: Sequence[Node],
    carry: Sequence[Node],
    xs: Sequence[Node],
    step: Callable[[Graph, Sequence[Node], Sequence[Node]], Sequence[Node]],
    length: int | None = None,
    reverse: bool = False,
) -> Sequence[Node]:
    """Adds a loop, and returns its final carry and its stacked outputs.

    :param in_jax: the same loop, for a system without machine code. None for an inner loop.
    :param step: builds one turn. Its arguments are the body's graph, the constants, and the carry
        followed by a row of each x. It returns the new carry followed by a row of each y.
    """
    operands, inner = [*consts, *carry, *xs], Graph(graph.rounds)
    varies = any(x.smooth for x in operands)
    atoms = Atoms.ANYWHERE if graph.rounds else Atoms.NONE  # only a model's own loops can clip
    fixed = [Node(x.shape, x.dtype, smooth=x.smooth, atoms=x.atoms) for x in consts]
    others = [
        Node(x.shape, x.dtype, smooth=varies and x.dtype == FLOAT, atoms=atoms) for x in carry
    ]
    others += [Node(x.shape[1:], x.dtype, smooth=x.smooth, atoms=x.atoms) for x in xs]
    outputs = step(inner, fixed, others)
    assert length is not None or outputs[0].dtype == BOOL
    body = Body(
        (*fixed, *others), tuple(outputs), len(consts), len(carry), length, reverse, graph.rounds
    )
    nodes = ancestors(outputs)
    if any(x.op and x.op.kind is Kind.OPAQUE for x in nodes) or not cost.suits_machine_code(nodes):
        raise _Unsuited
    results = [
        (y.shape if i < len(carry) else (length, *y.shape), y.dtype) for i, y in enumerate(outputs)
    ]
    signature = [(x.shape, x.dtype) for x in operands]

    @functools.cache
    def compiled() -> Callable[..., Any]:
        inputs = [Node(*each) for each in signature]
        alone = Graph()
        try:
            return compile_graph(
                inputs, picks(alone, alone.apply(op, inputs, (), RESULTS), results)
            )
        except (OSError, RuntimeError):  # compiling the block around it gives the warning
            if in_jax is None:
                raise
            return in_jax

    op = Op("loop", Kind.LOOP, lambda *xs: compiled()(*xs), body=body)
    return picks(graph, graph.apply(op, operands, (), RESULTS), results)
