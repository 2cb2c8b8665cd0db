"""One function and one piece of machine code serve all sizes, and are right at each."""

from contextlib import nullcontext, suppress

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import deterministic, factor, plate, sample
from scipy.special import ndtri

from numpyro_npimcmc import ModelError
from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.ir import sizes
from numpyro_npimcmc.model import discrete
from numpyro_npimcmc.runtime import code_cache, pattern, program
from numpyro_npimcmc.target import address
from numpyro_npimcmc.tracing import lookup, symbolic
from tests.checks import mostly_slow, stock, target_of
from tests.compiler.test_primitives import FUNCTIONS
from tests.compiler.tiers import (
    assert_close,
    assert_serves_all_sizes,
    forget_operations,
    in_machine_code,
    programs_of,
    promote,
)

DATA = np.random.default_rng(0).normal(size=50)


def count(name="k"):
    return int(sample(name, dist.DiscreteUniform(0, 99)))


def at(k, **others):
    """A point with these counts."""
    x = stock(k)
    for name, value in {"k": k, **others}.items():
        x[address(name, (), True)] = ndtri((value + 0.5) / 100)
    return x


def steps():
    k = count()
    times = jnp.sort(sample("times", dist.Uniform(-3, 3).expand([k])))
    levels = sample("levels", dist.Gamma(2.0, 1.0).expand([k + 1]))
    sample("y", dist.Normal(levels[jnp.searchsorted(times, DATA)], 1), obs=DATA)
    factor("gaps", jnp.log(jnp.diff(times, prepend=-3.0, append=3.0)).mean() + k)


def mixture():
    k = count()
    weights = sample("weights", dist.Dirichlet(jnp.ones(k)))
    with plate("components", k):
        parts = dist.Normal(sample("means", dist.Normal()), sample("scales", dist.LogNormal()))
    sample("y", dist.MixtureSameFamily(dist.Categorical(weights), parts), obs=DATA)


def labels():
    k = count()
    means = sample("means", dist.Normal(jnp.linspace(-1, 1, k), 1))
    z = sample("z", dist.Categorical(logits=jax.nn.relu(means)).expand([50]))
    sample("y", dist.Normal(jax.nn.one_hot(z, k) @ means, 1), obs=DATA)


def unseen():
    n = count() + 3
    with plate("animals", n):
        logits = sample("logits", dist.Normal(sample("mean", dist.Normal()), 1))
        sample("caught", dist.Binomial(4, logits=logits), obs=np.pad([1, 3, 2], (0, n - 3)))


def regression():
    k = count()
    design = np.cos(np.outer(DATA, np.arange(k)))
    covariance = 0.5 ** np.abs(np.subtract.outer(np.arange(k), np.arange(k)))
    covariance = sample("scale", dist.HalfNormal()) * covariance
    slopes = sample("slopes", dist.MultivariateNormal(jnp.zeros(k), covariance))
    sample("y", dist.StudentT(4.0, design @ slopes.at[1:].add(slopes[:-1]) + slopes[-1]), obs=DATA)


MODELS = [steps, mixture, labels, unseen, regression]


@pytest.mark.parametrize("model", MODELS)
def test_a_further_size_is_neither_traced_nor_compiled(model, monkeypatch):
    target = assert_serves_all_sizes(model, [at(k) for k in (7, 10, 1, 2, 3, 60, 55)])
    target.gradient(at(11))  # NumPyro has validated the constants at the sizes above only once
    monkeypatch.setattr(lookup, "_make_jaxpr", None)
    monkeypatch.setattr(code_cache, "_compile", None)
    for k in (13, 22, 71):
        recorded = target.evaluate("gradient", at(k))[1]
        assert_close(target.evaluate("gradient", at(k))[1], recorded, 1e-9)
        assert [bool(each.code.address) for each in programs_of(target, "gradient")] == [True]


@pytest.mark.parametrize("name", mostly_slow(FUNCTIONS))
def test_each_kind_of_operation_at_many_sizes(name):
    def model():
        k = count()
        m = sample("m", dist.Normal(0, 1).expand([k, k + 1]))
        i = jnp.asarray(sample("i", dist.DiscreteUniform(0, 2)))
        for n, result in enumerate(FUNCTIONS[name](m, i)):
            deterministic(f"result_{n}", result)
            factor(f"use_{n}", jnp.sin(jnp.ravel(result) + jnp.arange(jnp.size(result))).sum())

    with jax.enable_x64(True):
        assert_serves_all_sizes(model, [at(k) for k in (6, 10, 2, 14)])


def asks_for_its_size(x):
    return 2 * x.sum() if x.shape == (5,) else x.sum()


def weight_of_ones(k):
    signature = ((jax.core.ShapedArray((k,), np.float32), True),)
    found = lookup.for_call(asks_for_its_size, (0.0,), (tuple, 0), signature, False)
    return found.operation.run(np.ones(k))[0], bool(found.operation.sizes)


def test_a_function_that_asks_for_its_size_is_traced_again_where_the_answer_differs():
    assert [weight_of_ones(k) for k in (4, 5, 6)] == [(4, True), (10, False), (6, True)]


def test_without_the_conditions_it_would_be_wrong(monkeypatch):
    forget_operations(monkeypatch)
    monkeypatch.setattr(symbolic.Conditions, "hold_for", lambda *_: True)
    assert weight_of_ones(5)[0] == 5


def test_an_empty_array_may_have_other_axes_of_any_size():
    def model():
        table = sample("table", dist.Normal().expand([count(), count("columns")]))
        row = sample("row", dist.Normal().expand([table.shape[1]]))
        factor("f", jnp.sin(jnp.concatenate([table, row[None]]).sum(0) + table.sum(0)).sum())

    assert_serves_all_sizes(model, [at(0, columns=n) for n in (3, 5, 4)])


def mixed_count():
    """Its mean cannot be traced with a symbol for the number of parts, but its density can."""
    coin, parts = dist.Categorical(np.array([0.5, 0.5])), [dist.Poisson(1.0), dist.Poisson(9.0)]
    sample("x", dist.MixtureGeneral(coin, parts, support=dist.constraints.nonnegative_integer))


@pytest.mark.parametrize("hides_it", [False, True])
def test_an_error_that_a_symbol_causes_is_never_suppressed(hides_it, monkeypatch):
    forget_operations(monkeypatch)
    if hides_it:
        monkeypatch.setattr(discrete, "unless_it_fails", lambda: suppress(Exception))
    with pytest.raises(AssertionError) if hides_it else nullcontext():
        assert_serves_all_sizes(mixed_count, list(map(stock, range(3))))


def two_counts():
    a, b = (sample(name, dist.Normal().expand([count(f"{name}_k")])) for name in "ab")
    factor("f", jnp.sin(jnp.outer(a, b)).sum() * (3.0 if len(a) > 20 else 2.0))


IN_STEP_AND_THEN_NOT = [(4, 6), (7, 9), (8, 5), (25, 3)]


def test_sizes_and_constants_that_only_seemed_tied_get_new_code():
    assert_serves_all_sizes(two_counts, [at(0, a_k=a, b_k=b) for a, b in IN_STEP_AND_THEN_NOT])


def test_it_catches_code_that_is_given_to_a_tape_that_it_does_not_cover(monkeypatch):
    forget_operations(monkeypatch)
    points = [at(0, a_k=a, b_k=b) for a, b in [(4, 6), (7, 9), (25, 27)]]
    monkeypatch.setattr(pattern, "is_same", lambda a, b: type(a) is float or np.array_equal(a, b))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_serves_all_sizes(two_counts, points)


def test_a_second_chain_compiles_nothing(monkeypatch):
    points = [at(k) for k in (7, 10)]
    assert_serves_all_sizes(mixture, points)
    monkeypatch.setattr(code_cache, "_compile", None)
    target = target_of(mixture)
    for x in points:
        for _ in range(2):
            target.gradient(x)
        promote(target, "gradient")
        assert programs_of(target, "gradient")[0].code.address


def with_code_for_all_sizes(model):
    target = target_of(model)
    for k in (7, 10, 7, 10):
        target.weight(at(k))
        promote(target, "weight")
    return target


def test_a_size_that_is_used_much_gets_code_of_its_own(monkeypatch):
    monkeypatch.setattr(program, "CALLS_TO_SPECIALISE", 10)
    target, x, addresses = with_code_for_all_sizes(steps), at(4), []
    expected = target.weight(x)[1]
    for _ in range(cost.CALLS_TO_REPAY_LLVM + 20):
        assert target.weight(x)[1] == pytest.approx(expected, 1e-12)
        addresses.append(programs_of(target, "weight")[0].code.address)
    assert 0 != addresses[0] != addresses[-1]


def test_code_for_all_sizes_is_tried_only_once(monkeypatch):
    forget_operations(monkeypatch)
    compile_it, attempts = code_cache._compile, []

    def needs_sizes(task, pattern, num_sizes):
        if num_sizes:
            attempts.append(pattern)
            raise sizes.NotGeneric
        return compile_it(task, pattern, num_sizes)

    monkeypatch.setattr(code_cache, "_compile", needs_sizes)
    target = target_of(steps)
    for k in (7, 10, 8, 9):
        in_machine_code(target, "weight", at(k))
        assert programs_of(target, "weight")[0].code.address
    assert len(attempts) == 1


def test_randomness_at_one_size_is_found_though_that_size_is_never_compiled():
    ticks = iter(range(10**6))

    def model():
        k = count()
        factor("f", sample("x", dist.Normal().expand([k])).sum() * (next(ticks) if k > 30 else k))

    target = with_code_for_all_sizes(model)
    for k in range(11, 15):  # the first few recordings are all repeated at once
        target.weight(at(k))
    with pytest.raises(ModelError, match="same"):
        for _ in range(cost.CALLS_TO_REPAY_LLVM + 2):
            target.weight(at(31))


polynomials = st.recursive(
    st.sampled_from(["s0", "s1"]) | st.integers(-3, 3).map(str),
    lambda part: st.tuples(part, st.sampled_from("+-*"), part).map("({0[0]} {0[1]} {0[2]})".format),
)


@given(polynomials, st.integers(2, 9), st.integers(2, 9))
def test_sizes_follow_the_arithmetic_of_integers(text, a, b):
    size, values = eval(text, {"s0": sizes.symbol(0), "s1": sizes.symbol(1)}), {"s0": a, "s1": b}
    expected = eval(text, values)
    assert sizes.substitute(size, [a, b]) == eval(repr(size), values) == expected
    assert expected >= 0 or not sizes.is_natural(size)
