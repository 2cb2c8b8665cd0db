"""Every operation agrees with eager JAX on exact ties and special values, in each tier."""

import functools
import math

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_npimcmc.codegen.loops import MIN_VECTORISED
from numpyro_npimcmc.ir import ops, ties
from numpyro_npimcmc.ir.graph import Atoms
from numpyro_npimcmc.runtime import walker
from numpyro_npimcmc.runtime.program import Program
from numpyro_npimcmc.tracing import lookup, rules, translate
from numpyro_npimcmc.tracing.tape import Load, Tape
from tests.compiler.operations import CASES

UNROLLED = 4  # elements


def as_operation(function, args):
    """As the recorder makes it, for floats that may have atoms anywhere."""
    signature = tuple((jax.typeof(x), x.dtype.kind == "f") for x in args)
    operation = lookup.alone(function, signature, rounds=True)
    return operation.with_atoms((Atoms.ANYWHERE,) * len(args))[0]


def in_tier(tier, function, args):
    """A function from such arguments to all elements of the results."""
    operation, tape = as_operation(function, args), Tape()
    assert operation.function.is_cheap, "JAX would judge itself"
    tape.loads = [Load(tape.new_slot(), *each) for each in operation.signature]
    slots = tape.call(operation, [load.slot for load in tape.loads])
    program = Program(
        tape, [(s, a.size) for s, (a, _) in zip(slots, operation.results, strict=True)], []
    )
    code = program.code
    if tier == "machine code":
        assert program.use_machine_code()

    def run(*args):
        code.array[: code.first_load] = math.pi
        code.array[code.first_load : code.first_coordinate] = flat(args)
        if tier == "machine code":
            assert walker.run_code(code.address, code.memory.start, 0) == 0
        else:
            assert program.run(0, None)[0] == 0
        return code.array[: code.num_results].copy()

    return run


def flat(arrays):
    return np.concatenate([np.ravel(x).astype(float) for x in jax.tree.leaves(arrays)])


def in_32_bits(x):
    """Huge and tiny values stay huge and tiny."""
    if x.dtype.kind != "f":
        return x
    for old, new in [(1e300, 1e30), (1e-300, 1e-30)]:
        x = np.where(np.abs(x) == old, np.copysign(new, x), x)
    return x.astype(np.float32)


def assert_agrees(name, bits, tiers):
    case = CASES[name]
    with jax.enable_x64(bits == 64), np.errstate(all="ignore"):
        args = [np.asarray(jnp.asarray(x if bits == 64 else in_32_bits(x))) for x in case.args]
        results = jax.tree.leaves(case.function(*map(jnp.asarray, args)))
        assert max(x.size for x in args) >= MIN_VECTORISED
        for tier in tiers:
            assert_same(in_tier(tier, case.function, args)(*args), results, case, bits, tier)
            if case.elementwise:
                found = in_small_pieces(tier, case.function, args)
                assert_same(found, results, case, bits, f"{tier}, unrolled")


def in_small_pieces(tier, function, args):
    run, size = in_tier(tier, function, [x[:UNROLLED] for x in args]), len(args[0])
    pieces = np.resize(np.arange(size), (math.ceil(size / UNROLLED), UNROLLED))
    found = [run(*(x[piece] for x in args)).reshape(-1, UNROLLED) for piece in pieces]
    return np.hstack(found)[:, :size].ravel()


def assert_same(found, results, case, bits, tier):
    """A result with few digits is one that a model can tie with, so it must always be exact."""
    expected, real = flat(results), np.finfo(f"float{bits}")
    agrees = (found == expected) | (np.isnan(found) & np.isnan(expected))
    agrees |= (expected == 0) & (np.abs(found) < real.tiny)  # XLA has no subnormal numbers
    if not case.exact:
        is_short = (expected * 1024 % 1 == 0) & (np.abs(expected) <= 1024)
        agrees |= np.isclose(found, expected, 1000 * real.eps, 0) & ~is_short
        agrees |= (found == 0) & (expected != 0) & (np.abs(expected) <= 4 * real.eps)  # lgamma(2)
    if case.elementwise:
        is_float = flat([np.full(y.shape, y.dtype.kind == "f") for y in results]) == 1
        agrees &= ~(is_float & (expected == 0)) | (np.signbit(found) == np.signbit(expected))
    operands = case.args if case.elementwise else ()
    wrong = [
        np.array([found[i], expected[i], i, *(x[i % len(x)] for x in operands)]).tolist()
        for i in np.flatnonzero(~agrees)[:5]
    ]
    assert not wrong, f"{tier} differs; (found, expected, index, *arguments): {wrong}"


@pytest.mark.parametrize("name", CASES)
def test_machine_code_agrees_with_eager_jax(name):
    assert_agrees(name, 64, ["machine code"])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_interpreter_and_32_bits_agree_with_eager_jax(name):
    assert_agrees(name, 64, ["interpreter"])
    assert_agrees(name, 32, ["interpreter", "machine code"])


WITHOUT_A_CASE = {
    *("dim_as_value", "size_as_value"),  # only in code for all sizes, which has its own tests
    *("closed_call", "copy_p", "core_call", "pjit", "stage"),  # calls and copies in some versions
    *("one_minus_square", "polynomial"),  # some versions' names for sums and products
}


def primitives_in(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for inner in jax.extend.core.jaxprs_in_params(eqn.params):
            yield from primitives_in(inner)


def test_every_rule_and_instruction_has_a_case(monkeypatch):
    factories = {name for name, x in vars(ops).items() if hasattr(x, "cache_info")} - {"pick"}
    instructions = {x for x in vars(ops).values() if isinstance(x, ops.Op)}
    missing = {*rules.RULES, *factories} - WITHOUT_A_CASE
    instructions.update(ops.ELEMENTWISE.values())
    instructions -= {ops.JOIN, ops.REAL, ops.IMAG}  # they only pass values between operations

    def call(name, factory, *args):
        missing.discard(name)
        return factory(*args)

    for name in factories:
        monkeypatch.setattr(ops, name, functools.partial(call, name, getattr(ops, name)))
    for case in CASES.values():
        operation = as_operation(case.function, list(map(in_32_bits, case.args)))
        missing -= set(primitives_in(operation.function.jaxpr.jaxpr))
        instructions -= {node.op for node in operation.function.nodes}
    assert sorted(missing) + [op.name for op in instructions] == []


@pytest.mark.parametrize(
    ("name", "tier"),
    [
        ("pow", "machine code"),
        ("scan", "machine code"),
        ("share of a scalar", "machine code"),
    ],
)
def test_it_catches_a_tier_that_ignores_ties(monkeypatch, name, tier):
    monkeypatch.setattr(ties, "needing_every_bit", lambda *_: set())
    with pytest.raises(AssertionError, match=f"{tier} differs"):
        assert_agrees(name, 64, [tier])


def test_it_catches_64_bit_arithmetic_on_32_bit_numbers(monkeypatch):
    monkeypatch.setattr(translate, "rounded", lambda graph, eqn, result, *_: result)
    with pytest.raises(AssertionError, match="machine code differs"):
        assert_agrees("no fused multiply-add", 32, ["machine code"])
