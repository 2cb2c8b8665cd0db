"""Machine code gives what the tape gives. `assert_tiers_agree` checks it on whole models too."""

import ctypes
import functools
import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, sample

from numpyro_npimcmc import walk
from numpyro_npimcmc.compiler import cost, ops
from numpyro_npimcmc.compiler.flat import FlatTape
from numpyro_npimcmc.compiler.graph import Node, ancestors
from numpyro_npimcmc.compiler.machine import elements
from numpyro_npimcmc.compiler.machine.loops import MIN_VECTORISED, Loop
from numpyro_npimcmc.compiler.program import Program
from numpyro_npimcmc.native.jit import Polish, compile_source
from numpyro_npimcmc.target import address
from tests import known
from tests.checks import stock, target_of
from tests.compiler.test_primitives import BINARY, EDGES, FUNCTIONS, ON_FLOATS
from tests.compiler.tiers import assert_close, programs_of

LEFT_TO_JAX = {"linear algebra", "long scan", "loops", "random numbers"}


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - LEFT_TO_JAX))
def test_each_kind_of_operation_on_vectors_and_strided_views(name):
    def model():
        m = sample("m", dist.Normal(0, 1).expand([12, 4])).T
        i = jnp.asarray(sample("i", dist.DiscreteUniform(0, 2)))
        for n, result in enumerate(FUNCTIONS[name](m, i)):
            deterministic(f"result_{n}", result)

    target, x = target_of(model), stock(0)
    target.weight(x)
    (stretch,) = target.flow.stretches
    tape, results = stretch.piece.tape, stretch.piece.results["values"]
    nodes = FlatTape(tape, [slot for slot, _ in results], True).outputs
    lags = [sum(map(cost.lag, ancestors([node]))) for node in nodes]
    program = Program(tape, [r for r, lag in zip(results, lags, strict=True) if lag < math.inf], [])
    assert sum(map(math.isfinite, lags)) > 2, "more than the two sites"
    assert program.run(0, list(x.values()).__getitem__)[0] == 0
    code = program.code
    expected = code.array[: code.num_results].copy()
    assert program.use_machine_code()
    code.array[: code.num_results] = math.nan
    assert run(code, len(x)) == 0
    assert_close(code.array[: code.num_results], expected, 1e-9)


def run(code, known):
    return walk._run_code(code.address, code.memory.start, known)


def in_a_loop(op, *columns):
    count, memory = len(columns[0]), np.concatenate([*columns, columns[0]])
    places = np.arange(len(memory)).reshape(-1, count)
    loop, node = Loop((count,)), Node((), ops.FLOAT, op, smooth=False)
    operands = [loop.read(place, ops.FLOAT) for place in places[:-1]]
    loop.write(places[-1], loop.assign(elements.expression(node, operands)))
    source = f"def run(memory: Memory) -> None: loop({', '.join(loop.arguments)})"
    linked = compile_source(source, {"loop": loop.compile()}, Polish.NONE)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(linked.address)(memory.ctypes.data)
    return memory[-count:]


ROUNDING = [ops.ROUND_AWAY, ops.ROUND_EVEN, ops.TO_SINGLE, ops.truncate(np.int32)]


@pytest.mark.parametrize("op", [*ON_FLOATS, *ROUNDING, ops.LOG_NDTR], ids=lambda op: op.name)
def test_the_edges_of_each_instruction(op):
    edges = EDGES * (1 if op.name in BINARY else MIN_VECTORISED // len(EDGES) + 1)
    columns = [grid.ravel() for grid in np.meshgrid(*[edges] * (1 + (op.name in BINARY)))]
    with np.errstate(all="ignore"):
        expected = op.numpy(*columns).astype(float)
    if op.name == "lgamma":
        expected[columns[0] == -math.inf] = math.inf  # as in C and JAX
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
    for what in walk.RESULTS:
        expected = target.evaluate(what, x)[1]
        assert [bool(program.code.address) for program in compiled(target, what, x)] == [True]
        assert_close(target.evaluate(what, x)[1], expected, 1e-9)


DECLINED = {
    "no rule": lambda x: jnp.linalg.slogdet(x * jnp.eye(3))[1],
    "more digits than a double": lambda x: (x.astype(int) * 1_103_515_245) % 7,
    "quicker in XLA": lambda x: jnp.tanh(x * np.linspace(0, 1, 50_000)).sum(),
}


@pytest.mark.parametrize("reason", DECLINED)
def test_it_leaves_some_paths_to_other_tiers(reason):
    def model(use):
        factor("f", use(sample("x", dist.Normal())))

    (program,) = compiled(target_of(functools.partial(model, DECLINED[reason])), "weight", stock(0))
    assert not program.code.address
