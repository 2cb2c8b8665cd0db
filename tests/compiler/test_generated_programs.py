"""On random programs, all tiers agree with replay in weight, gradient, values and path."""

import itertools

import jax
import numpyro.distributions as dist
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro import sample

from numpyro_npimcmc.ir import ties
from numpyro_npimcmc.tracing import translate
from tests.checks import stock
from tests.compiler.tiers import (
    assert_caches_change_nothing,
    assert_serves_all_sizes,
    assert_tiers_agree,
    forget_operations,
)
from tests.programs import CURVES, PRIORS, REDUCTIONS, TIES, UPDATES, execute


def one_of(options):
    return st.sampled_from(sorted(options))


simple = st.one_of(
    st.tuples(st.just("draw"), one_of(PRIORS), one_of(UPDATES)),
    st.tuples(st.just("array"), one_of(REDUCTIONS), st.booleans()),
    st.tuples(st.just("tie"), one_of(TIES), st.sampled_from([1, 48])),
    st.tuples(st.sampled_from(["observe", "factor", "record", "truncate"])),
)
blocks = st.recursive(
    st.lists(simple, min_size=1, max_size=3),
    lambda block: st.lists(
        simple
        | st.tuples(st.just("if"), block, block)
        | st.tuples(st.sampled_from(["for", "while", "recurse"]), block),
        min_size=1,
        max_size=3,
    ),
    max_leaves=4,
)
ALL_TIES = [("tie", name, size) for name in TIES for size in (1, 48)]


def model_of(block):
    def model():
        names = (f"s{i}" for i in itertools.count())
        a = execute(block, sample("first", dist.Normal(0, 1)), names.__next__)
        sample("last", dist.Normal(a, 1), obs=0.5)

    return model


@settings(max_examples=20)
@given(blocks, st.booleans())
@example([("draw", "beta", "add"), ("observe",), ("array", "sorted", False)], False)
@example(ALL_TIES, False)
@example(ALL_TIES, True)
def test_the_tiers_agree_with_replay_across_paths(block, x64):
    with jax.enable_x64(x64):
        assert_tiers_agree(model_of(block), seeds=(0, 1, 2, 0))


@settings(max_examples=8)
@given(st.lists(simple, max_size=2), one_of(REDUCTIONS), st.lists(simple, max_size=2))
def test_code_for_all_sizes_agrees_with_code_for_each(before, reduction, after):
    model = model_of([*before, ("long array", reduction), *after])
    assert_serves_all_sizes(model, list(map(stock, range(6))))


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(simple, max_size=1), one_of(CURVES), st.lists(simple, max_size=1))
def test_kept_components_agree_with_replay_and_with_cold_caches(before, curve, after):
    target = assert_tiers_agree(model_of([*before, ("components", curve), *after]))
    assert_caches_change_nothing(target, stock(0), steps=6)


@pytest.mark.parametrize(("tie", "x64"), [("share", True), ("titre", True), ("decimal", False)])
def test_the_programs_catch_a_broken_tie(monkeypatch, tie, x64):
    forget_operations(monkeypatch)
    if x64:
        monkeypatch.setattr(ties, "needing_every_bit", lambda *_: set())
    else:
        monkeypatch.setattr(translate, "rounded", lambda graph, eqn, result, *_: result)
    with jax.enable_x64(x64), pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_tiers_agree(model_of([("tie", tie, 48)]))
