"""On random programs, all tiers agree with replay in weight, gradient, values and path."""

import itertools

import numpyro.distributions as dist
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro import sample

from tests.compiler.tiers import assert_tiers_agree
from tests.programs import PRIORS, REDUCTIONS, UPDATES, execute


def one_of(options):
    return st.sampled_from(sorted(options))


simple = st.one_of(
    st.tuples(st.just("draw"), one_of(PRIORS), one_of(UPDATES)),
    st.tuples(st.just("array"), one_of(REDUCTIONS), st.booleans()),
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


def model_of(block):
    def model():
        names = (f"s{i}" for i in itertools.count())
        a = execute(block, sample("first", dist.Normal(0, 1)), names.__next__)
        sample("last", dist.Normal(a, 1), obs=0.5)

    return model


@settings(max_examples=20)
@given(blocks)
@example([("draw", "beta", "add"), ("observe",), ("array", "sorted", False)])
def test_cheap_tiers_agree_with_replay_across_paths(block):
    assert_tiers_agree(model_of(block), seeds=(0, 1, 2, 0), xla=False)


@settings(max_examples=12)
@given(blocks, st.integers(0, 1000))
def test_xla_agrees_with_replay(block, seed):
    assert_tiers_agree(model_of(block), seeds=(seed,))
