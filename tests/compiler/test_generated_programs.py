"""On random programs, all tiers agree with replay in weight, gradient, values and path."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro import deterministic, factor, plate, sample

from tests.compiler.tiers import assert_tiers_agree

PRIORS = {
    "normal": lambda a: dist.Normal(a, 1.5),
    "uniform": lambda a: dist.Uniform(a - 1, a + 2),
    "gamma": lambda a: dist.Gamma(1 + a * a, 2.0),
    "beta": lambda a: dist.Beta(2.0, 0.5 + a * a),
    "student": lambda a: dist.StudentT(4.0, a),
    "coin": lambda a: dist.Bernoulli(logits=a),
    "count": lambda a: dist.Poisson(1 + a * a),
}
UPDATES = {
    "add": lambda a, b: a + b,
    "mix": lambda a, b: 0.5 * a - b / (2 + a * a),
    "wave": lambda a, b: jnp.sin(a) * b,
    "soft": lambda a, b: jax.nn.softplus(a) - jnp.logaddexp(a, b * 1.0),
    "pick": lambda a, b: jnp.where(a > b, a, 0.3 * b),
    "floor": lambda a, b: a + jnp.floor(b * 1.0),
}
REDUCTIONS = {
    "sum": lambda v: v.sum(),
    "sorted": lambda v: jnp.sort(v) @ jnp.arange(len(v)),
    "scan": lambda v: jnp.cumsum(v[::-1]).sum(),
    "outer": lambda v: jnp.tanh(jnp.outer(v, jnp.linspace(-1, 1, 20))).sum(),
}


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


def execute(block, a, name):
    for kind, *args in block:
        if kind == "draw":
            a = UPDATES[args[1]](a, sample(name(), PRIORS[args[0]](a)))
        elif kind == "array" and args[1]:
            with plate(name(), sample(name(), dist.DiscreteUniform(1, 2))):
                a = REDUCTIONS[args[0]](sample(name(), dist.Normal(a, 1)))
        elif kind == "array":
            size = sample(name(), dist.DiscreteUniform(0, 2))
            a = a + REDUCTIONS[args[0]](sample(name(), dist.Normal(jnp.zeros(size), 1)))
        elif kind == "observe":
            sample(name(), dist.Normal(a, 0.7), obs=0.4)
        elif kind == "factor":
            factor(name(), -(a**2))
        elif kind == "record":
            deterministic(name(), a * jnp.ones(2))
        elif kind == "truncate":
            a = a + 0.1 * int(3 * a) + 0.1 * math.floor(2 * a)
        elif kind == "if":
            a = execute(args[0] if a > 0.1 else args[1], a, name)
        elif kind == "for":
            for _ in range(sample(name(), dist.Binomial(2, 0.5))):
                a = execute(args[0], a, name)
        elif kind == "while":
            while sample(name(), dist.Uniform(0, 1)) < 0.4:
                a = execute(args[0], a, name)
        elif sample(name(), dist.Bernoulli(0.4)):
            a = execute([*args[0], (kind, *args)], a, name)
        a = 2 * jnp.tanh(a / 2)
    return a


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
