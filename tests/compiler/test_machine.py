"""Machine code gives what the tape gives. `assert_tiers_agree` checks it on whole models too."""

import ctypes
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpyro import deterministic, factor, sample

from numpyro_npimcmc._support import special
from numpyro_npimcmc.codegen import cost, factorials, integers, vector_math
from numpyro_npimcmc.codegen.driver import compile_graph
from numpyro_npimcmc.codegen.loops import MIN_VECTORISED, Loop
from numpyro_npimcmc.codegen.views import View
from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Graph, Node, ancestors
from numpyro_npimcmc.native.jit import Polish, compile_source
from numpyro_npimcmc.runtime import code_cache, walker
from numpyro_npimcmc.runtime.blocks import RESULTS
from numpyro_npimcmc.runtime.program import Program
from numpyro_npimcmc.target import address
from numpyro_npimcmc.tracing.flat import FlatTape
from tests import known
from tests.checks import stock, target_of
from tests.compiler.test_primitives import BINARY, EDGES, FUNCTIONS, ON_FLOATS
from tests.compiler.tiers import assert_close, programs_of

LEFT_TO_JAX = {"left to JAX", "random numbers"}


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - LEFT_TO_JAX))
def test_each_kind_of_operation_on_vectors_and_strided_views(name):
    def model():
        m = sample("m", dist.Normal(0, 1).expand([12, 4])).T
        i = jnp.asarray(sample("i", dist.DiscreteUniform(0, 2)))
        for n, result in enumerate(FUNCTIONS[name](m, i)):
            deterministic(f"result_{n}", result)

    target, x = target_of(model), stock(0)
    target.weight(x)
    (block,) = target.flow.blocks
    tape, results = block.piece.tape, block.piece.results["values"]
    nodes = FlatTape(tape, [slot for slot, _ in results], True).outputs
    is_ours = [
        all(not x.op or x.op.kind is not ops.Kind.OPAQUE for x in ancestors([node]))
        and cost.suits_machine_code(ancestors([node]))
        for node in nodes
    ]
    program = Program(tape, [r for r, ours in zip(results, is_ours, strict=True) if ours], [])
    assert sum(is_ours) > 2, "more than the two sites"
    assert program.run(0, list(x.values()).__getitem__)[0] == 0
    code = program.code
    expected = code.array[: code.num_results].copy()
    assert program.use_machine_code()
    code.array[: code.num_results] = math.nan
    assert run(code, len(x)) == 0
    assert_close(code.array[: code.num_results], expected, 1e-9)


def run(code, known):
    return walker.run_code(code.address, code.memory.start, known)


def in_a_loop(op, *columns):
    count, memory = len(columns[0]), np.concatenate([*columns, columns[0]])
    places = [View.packed(first, (count,)) for first in range(0, len(memory), count)]
    loop, node = Loop((count,)), Node((), ops.FLOAT, op, (Node((), ops.FLOAT),), smooth=False)
    operands = [loop.read(place, ops.FLOAT) for place in places[:-1]]
    loop.write(places[-1], loop.compute(node, operands))
    arguments = (f"memory[{x.offset}:]" if type(x) is View else str(x) for x in loop.arguments)
    source = f"def run(memory: Memory) -> None: loop({', '.join(arguments)})"
    linked = compile_source(source, {"loop": loop.compile()}, Polish.NONE)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(linked.address)(memory.ctypes.data)
    return memory[-count:]


VECTOR_OPS = ops.ELEMENTWISE | {"log_ndtr": ops.LOG_NDTR}
ROUNDING = [ops.ROUND_AWAY, ops.ROUND_EVEN, ops.TO_SINGLE, ops.truncate(np.int32)]


@pytest.mark.parametrize("op", [*ON_FLOATS, *ROUNDING, ops.LOG_NDTR], ids=lambda op: op.name)
def test_the_edges_of_each_instruction(op):
    edges = EDGES * (1 if op.name in BINARY else MIN_VECTORISED // len(EDGES) + 1)
    columns = [grid.ravel() for grid in np.meshgrid(*[edges] * (1 + (op.name in BINARY)))]
    with np.errstate(all="ignore"):
        expected = op.numpy(*columns).astype(float)
    np.testing.assert_allclose(in_a_loop(op, *columns), expected, rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_the_vector_forms_are_good_to_a_few_ulp(name):
    rng = np.random.default_rng(0)
    wide = rng.uniform(-745, 709.7, 20_000)
    near = rng.normal(size=20_000) * 10 ** rng.uniform(-18, -1, 20_000)
    x = np.concatenate(
        {"exp": [wide, near], "log": [np.exp(wide), 1 + near]}.get(name, [np.exp(wide), near])
    )
    np.testing.assert_array_max_ulp(in_a_loop(ops.ELEMENTWISE[name], x), getattr(np, name)(x), 4)


@pytest.mark.parametrize("name", sorted(vector_math.FORMS.keys() - {"exp", "log", "log1p"}))
def test_the_other_vector_forms_keep_thirteen_digits(name):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000) * 10 ** rng.uniform(
        -6, 5 if name in ("sin", "cos") else 1.2, 20_000
    )
    columns = [np.abs(x) if name == "lgamma" else x]
    columns += [np.round(3 * rng.normal(size=len(x)), rng.integers(2))] * (name == "pow")
    op = VECTOR_OPS[name]
    with np.errstate(all="ignore"):
        expected = op.numpy(*columns)
    atol = 1e-13 if name == "lgamma" else 1e-300  # which is a difference, near its zeros
    np.testing.assert_allclose(in_a_loop(op, *columns), expected, 2e-13, atol)


@given(
    name=st.sampled_from(sorted(vector_math.FORMS)),
    rows=st.lists(
        st.tuples(*[st.floats(width=32, allow_subnormal=False)] * 2), min_size=1, max_size=8
    ),
)
@settings(max_examples=300)
def test_the_vector_forms_agree_with_jax_anywhere(name, rows):
    columns = np.resize(rows, (MIN_VECTORISED, 2)).T[: 1 + (name == "pow")]
    assume(name != "lgamma" or np.all(~(columns < 0) | (columns > -1e4)))  # JAX's loses its digits
    with jax.enable_x64(True):
        expected = (special.log_ndtr if name == "log_ndtr" else getattr(jax.lax, name))(*columns)
    np.testing.assert_allclose(in_a_loop(VECTOR_OPS[name], *columns), expected, 1e-9, 1e-12)


@pytest.mark.parametrize("beyond", [0, factorials.SIZE, 10**9, -(10**9)])
def test_lgamma_of_counts_agrees_with_jax_within_the_table_and_beyond(beyond):
    counts = np.array([*range(-3, MIN_VECTORISED), factorials.SIZE - 2, beyond])
    graph, node = Graph(), Node(counts.shape, ops.INT)
    argument = graph.each("add", graph.each(ops.TO_FLOAT, node, dtype=ops.FLOAT), 1.0)
    assert factorials.seems_whole(argument)
    (found,) = compile_graph([node], [graph.each("lgamma", argument)])(counts)
    with jax.enable_x64(True):
        np.testing.assert_allclose(found, jax.lax.lgamma(counts + 1.0), 1e-13, 1e-14)


def test_the_table_of_lgamma_leaves_out_what_only_seems_whole(monkeypatch):
    monkeypatch.setattr(factorials, "seems_whole", lambda _: True)
    for odd in (2.5, -2.5, math.nan, math.inf):
        x = np.append(np.arange(1.0, MIN_VECTORISED), odd)
        node = Node(x.shape, ops.FLOAT)
        (found,) = compile_graph([node], [Graph().each("lgamma", node)])(x)
        np.testing.assert_allclose(found, list(map(math.lgamma, x)), 1e-13, 1e-14)


@given(st.lists(st.sampled_from([*EDGES, 3.0, 7.0]), min_size=3, max_size=3))
@settings(max_examples=60)
def test_a_failed_factorisation_is_nan_as_in_jax(entries):
    matrix = np.array(entries)[[[0, 1], [1, 2]]]
    with jax.enable_x64(True):
        expected = np.asarray(jax.lax.linalg.cholesky(matrix, symmetrize_input=False))
    node = Node((2, 2), ops.FLOAT)
    (compiled,) = compile_graph([node], [Node((2, 2), ops.FLOAT, ops.CHOLESKY, (node,))])(matrix)
    for found in (compiled, ops.CHOLESKY.numpy(matrix)):
        assert np.isfinite(found).all() == np.isfinite(expected).all()
        assert not np.isfinite(expected).all() or np.allclose(found, expected)


def test_only_what_depends_on_a_changed_site_is_computed_again():
    calls = []

    def slow(x):
        calls.append(x)
        return np.float32(np.sin(x))

    def model():
        a, b, c = (sample(name, dist.Normal()) for name in "abc")
        wave = jnp.cos(a * np.linspace(0, 9, 2000))
        called = jax.pure_callback(slow, jax.ShapeDtypeStruct((), np.float32), b)
        factor("f", (jnp.exp(c * wave).mean() if c > 0 else wave @ wave / 2000) + called)

    target, replay, rng = target_of(model), target_of(model, jit=False), np.random.default_rng(0)
    x = {address(name): 1.0 for name in "abc"}
    for side in (-1.0, 1.0):
        assert compiled(target, "weight", x | {address("c"): side})[0].code.address
    for name in rng.choice(list("abc"), 60):
        x[address(name)], was_positive, before = rng.normal(), x[address("c")] > 0, len(calls)
        log_weight = target.weight(x)[1]
        assert name == "b" or was_positive != (x[address("c")] > 0) or len(calls) == before
        assert log_weight == pytest.approx(replay.weight(x)[1], abs=1e-4)


def test_it_asks_for_coordinates_only_as_the_guards_pass():
    def model():
        for i in range(sample("n", dist.DiscreteUniform(0, 3))):
            sample(f"x_{i}", dist.Normal())

    x = {address("n", (), True): 0.1, address("x_0"): 0.0, address("x_1"): 0.0}
    code = compiled(target_of(model), "weight", x)[0].code
    assert run(code, 0) == -1
    code.memory[1] = 0.1
    assert (run(code, 1), run(code, 3)) == (-3, 0)
    code.memory[1] = -0.1
    assert (run(code, 1), code.memory[0]) == (1, 1.0)


def compiled(target, what, x):
    for _ in range(2 + cost.CALLS_TO_REPAY_LLVM):
        target.evaluate(what, x)
    return programs_of(target, what)


@pytest.mark.parametrize("name", ["random_walk", "simplex_of_random_length", "variable_selection"])
def test_ordinary_models_get_machine_code(name):
    target, x = target_of(known.CASES[name].model), stock(0)
    for what in RESULTS:
        expected = target.evaluate(what, x)[1]
        assert [bool(program.code.address) for program in compiled(target, what, x)] == [True]
        assert_close(target.evaluate(what, x)[1], expected, 1e-9)


def test_it_leaves_a_type_that_it_lacks_to_the_interpreter():
    def model():
        factor("f", sample("x", dist.Normal()).astype(jnp.float16).astype(float))

    (program,) = compiled(target_of(model), "weight", stock(0))
    assert not program.code.address


def assert_large_products_are_exact():
    def model():
        k = (sample("x", dist.Normal()) * 1e7).astype(int)
        rest = k * 1_103_515_245 % 7
        factor("f", rest + (10.0 if (k * 1_103_515_247 + 1) % 2 else 0.0))

    with jax.enable_x64(True):
        target, replay = target_of(model), target_of(model, jit=False)
        for side in (1e-7, 2e-7):
            assert compiled(target, "weight", {address("x"): 1.01 * side})[0].code.address
        for z in np.linspace(-3, 3, 41) + 1e-3 * np.pi:  # beyond 0.8, a double loses digits
            x = {address("x"): z}
            assert target.weight(x)[1] == pytest.approx(replay.weight(x)[1]), "it is inexact"


def test_large_products_of_integers_are_exact():
    assert_large_products_are_exact()


def test_it_catches_a_product_that_loses_digits(monkeypatch):
    monkeypatch.setattr(integers, "MAX_EXACT", 2**62)
    monkeypatch.setattr(code_cache, "_shared", {})
    with pytest.raises(AssertionError, match="inexact"):
        assert_large_products_are_exact()
