"""The turns of a long loop share their recordings, and lists of all lengths share their steps."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, plate, sample

from numpyro_npimcmc.model import joining
from numpyro_npimcmc.tracing.formulas import Formulas
from numpyro_npimcmc.tracing.joins.lessons import COUNTING
from numpyro_npimcmc.tracing.tape import Call
from tests.checks import stock, target_of
from tests.joins.models import UNSEEN, coin, fit, normal
from tests.joins.test_generated_programs import assert_shares_add_up
from tests.joins.test_models import assert_agrees_with_replay, assert_same_results

TURNS = 14
DATA = np.random.default_rng(1).normal(size=(TURNS, 2))


@pytest.fixture(autouse=True)
def patches_from_the_start(monkeypatch):
    monkeypatch.setattr(joining, "WHOLE_RUNS", 0)


def restaurant(data=DATA[:, 0]):
    counts, means = [], []
    for i, y in enumerate(data):
        table = int(sample(f"z_{i}", dist.Categorical(jnp.array([*counts, 0.5]) / (i + 0.5))))
        if table == len(counts):
            counts.append(0)
            means.append(normal(table))
        counts[table] += 1
        sample(f"y_{i}", dist.Normal(means[table], 1), obs=y)


def trained(model, recorded=12, compared=4):
    """A target whose weights and values agree with replay on paths that it had not seen."""
    target, replay = target_of(model), target_of(model, jit=False)
    for seed in range(recorded):
        target.weight(stock(seed))
    for seed in range(recorded, recorded + compared):
        assert_same_results(target, replay, functools.partial(stock, seed), ("weight", "values"))
    return target


def test_most_blocks_of_a_long_loop_take_no_real_run():
    data = np.random.default_rng(0).normal(size=40)
    target = trained(functools.partial(restaurant, data), recorded=30, compared=0)
    assert len(target.flow.blocks) > 200 and target.flow.recordings < 25
    for seed in range(28, 31):
        _, found = target.evaluate("gradient", x := stock(seed))
        np.testing.assert_allclose(
            found, target.scribe.as_written(x).evaluate("gradient"), atol=1e-4
        )
    assert not target.corrections and target.scribe.joining._counts_late


@pytest.mark.slow
def test_a_patch_counts_from_the_first_turn_if_a_number_of_that_turn_stays_live():
    def model():
        total = 0.0
        for i, y in enumerate(DATA[:, 0]):
            if i == 1:
                early = y
            if i > 10 and sample(f"z_{i}", dist.Poisson(0.5)) > 1:
                total += normal(i, early)
            elif coin(i):
                total += 0.1
        fit(total + early)

    target = trained(model, recorded=30)
    joining = target.scribe.joining
    assert not (joining._counts_late or target.corrections) and joining._failed_patches < 5


# In each of these, what happens on a branch depends on the turn, in a way that a template must
# either follow or notice.


def arithmetic(i, y, total):
    return (
        total + normal(2 * i + 1, y) * math.exp(y) / (i + 1) + DATA[i, 1] * jnp.asarray(DATA)[i, 0]
    )


def conditions(i, y, total):
    return total + (normal(i) if i % 3 and y > 0 else 1.0 if jnp.sin(y) > 0.5 else 2.0)


def exceptions(i, y, total):
    try:
        return total + 1 / (i - 9) + [1, 2.5, normal(i), *range(8)][i]
    except (ZeroDivisionError, IndexError):
        return total - 1


def shapes(i, y, total):
    return (
        total
        + sample(f"v_{i}", dist.Normal().expand([i % 3 + 1])).sum()
        + jnp.ones(i % 2 + 1).sum()
    )


def handlers_that_read_names(i, y, total):
    with handlers.condition(data={"x_5": 0.5, "x_11": -1.0}):
        return total + normal(i)


def names_that_are_read(i, y, total):
    name = "x_" + str(i)
    return total + deterministic("d_{}".format(i), normal(name) * name.count("1"))  # noqa: UP032


def partly_observed(i, y, total):
    return total + sample(f"p_{i}", dist.Normal(), obs=y, obs_mask=jnp.array(False))


def a_concentration_of_one(i, y, total):
    return total + sample(f"g_{i}", dist.Gamma(abs(i - 9) or 2, 1.0))


def data_that_change(i, y, total):
    own = DATA[:, 0].copy()
    first = own[i]
    own *= 2
    return total + first - own[i - 1]


BODIES = {
    body.__name__: body
    for body in (
        *(arithmetic, conditions, exceptions, handlers_that_read_names, names_that_are_read),
        *(shapes, a_concentration_of_one, partly_observed, data_that_change),
    )
}


def looping(body):
    def model():
        total = 0.0
        for i, y in zip(range(TURNS), DATA[:, 0], strict=True):
            if coin(i, 0.25):
                total = body(i, y, total)
        fit(0.1 * total)

    return model


def assert_right_at_all_turns(body):
    target = trained(looping(body))
    assert target.scribe.lessons.active
    assert not target.corrections, "a check had to correct the joins"


@pytest.mark.parametrize(
    "name",
    ["conditions", *(pytest.param(n, marks=pytest.mark.slow) for n in BODIES if n != "conditions")],
)
def test_a_turn_that_was_never_recorded_agrees_with_replay(name):
    assert_right_at_all_turns(BODIES[name])


@pytest.mark.slow
def test_a_template_that_forgets_its_conditions_is_caught(monkeypatch):
    monkeypatch.setattr(Formulas, "observe", lambda self, term: term.value)
    with pytest.raises(AssertionError, match="had to correct"):
        assert_right_at_all_turns(conditions)


def test_unseen_state_that_differs_between_turns_ends_only_the_templates():
    def model():
        UNSEEN.put(0)
        for i in range(TURNS):
            UNSEEN.put(UNSEEN.get() + 1)
            factor(f"f_{i}", 0.1 * UNSEEN.get() if coin(i) else 0.0)

    target = trained(model)
    assert target.scribe.lessons.active and target.scribe.lessons.barred == {COUNTING}


def sticks():
    left, weights, means = 1.0, [], []
    while left > 0.01:
        share = sample(f"share_{len(means)}", dist.Beta(1.0, 1.0))
        weights.append(left * share)
        means.append(normal(len(means)))
        left = left * (1 - share)
    parts = dist.Normal(jnp.stack(means), 1)
    mixture = dist.MixtureSameFamily(dist.Categorical(jnp.stack(weights) / (1 - left)), parts)
    sample("y", mixture, obs=np.linspace(-2, 2, 200))


@pytest.mark.slow
def test_a_costly_loop_joins_and_its_lists_are_loaded_as_arrays():
    _, target = assert_agrees_with_replay(sticks, recorded=25, compared=1)
    pieces = [block.packed for block in target.flow.blocks if block.onward is None]
    longer = [piece for piece in pieces if any(load.aval.size > 1 for load in piece.loads)]
    wirings = {
        tuple(step.inputs for step in piece.tape.steps if type(step) is Call) for piece in longer
    }
    assert len(longer) > 3 and len(wirings) == 1 and not target.corrections


def test_a_cheap_loop_stays_in_one_block():
    def model():
        count = 0
        while coin(count, 0.85):
            count += 1
        fit(count)

    target = target_of(model)
    for seed in range(30):
        target.weight(stock(seed))
    assert not target.scribe.lessons.active


@pytest.mark.slow
def test_a_plate_is_split_after_lists_that_were_stored_as_arrays():
    def model():
        levels = [normal("a"), normal("b"), normal("c")]
        for i in range(9):
            if coin(i):
                levels[sample(f"z_{i}", dist.DiscreteUniform(0, 2))] = normal(i)
        with plate("rows", 16):
            z = sample("rows_z", dist.Bernoulli(logits=jnp.tanh(levels[0])))
            sample("y", dist.Normal(z * jnp.stack(levels).sum(), 1), obs=np.linspace(-1, 1, 16))

    target, replay = target_of(model), target_of(model, jit=False)
    for seed in range(20):
        target.weight(stock(seed))
    assert any(
        register.aval.size == 3 for b in target.flow.blocks for register, _ in b.packed.stores
    )
    assert target.shortcut.split(target.weight(stock(0))[0], stock(0), "rows_z")
    assert_shares_add_up(target, replay, 0)
