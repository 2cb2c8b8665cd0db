"""A continued run samples the model as it is now, reuses code, and keeps only what it collects."""

import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, sample

from numpyro_npimcmc import NPHMC, NPMH
from numpyro_npimcmc.runner import archive
from numpyro_npimcmc.runtime import flow, form
from numpyro_npimcmc.target import address
from tests import known
from tests.checks import assert_same_draws, run, stock, target_of
from tests.compiler.tiers import promote
from tests.joins.models import JOIN, coin, fit


def in_a_submodule(monkeypatch):
    study = types.ModuleType("study")
    study.config = types.ModuleType("study.config")
    study.config.LIMIT = 1.0
    monkeypatch.setitem(sys.modules, "study", study)
    return lambda: __import__("study").config.LIMIT, lambda: setattr(study.config, "LIMIT", 2.0)


def in_reloaded_code(_):
    def limit():
        return 1.0

    return limit, lambda: setattr(limit, "__code__", (lambda: 2.0).__code__)


def in_an_array(_):
    array = np.ones(2)
    return lambda: array[0], lambda: array.fill(2.0)


def in_a_table(_):
    table = pd.DataFrame({"limit": [1.0]})
    return lambda: table["limit"][0], lambda: table.replace(1.0, 2.0, inplace=True)


def values_after_a_change(setting, monkeypatch):
    """The setting matters on one branch alone, and there only for some values."""
    limit, change = setting(monkeypatch)

    def model():
        x = sample("x", dist.Normal(0, 2))
        if sample("branch", dist.Bernoulli(0.3)):
            deterministic("clipped", jax.numpy.minimum(x, limit()))

    mcmc = run(NPMH(model), num_warmup=20, num_samples=200)
    change()
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(jax.random.key(1))
    return mcmc.get_samples()


@pytest.mark.parametrize("setting", [in_a_submodule, in_reloaded_code, in_an_array, in_a_table])
def test_it_samples_the_model_as_it_is_now(setting, monkeypatch):
    samples = values_after_a_change(setting, monkeypatch)
    x, clipped = (samples[name][samples["branch"] == 1] for name in ("x", "clipped"))
    assert x.max() > 1.5
    np.testing.assert_allclose(clipped, np.minimum(x, 2.0), 1e-6)


def test_that_fails_if_code_is_reused_whatever_its_constants(monkeypatch):
    monkeypatch.setattr(form, "is_same", lambda *_: True)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        test_it_samples_the_model_as_it_is_now(in_an_array, monkeypatch)


@pytest.mark.parametrize("model", [known.random_length_loop, JOIN["enclosing_variables"]])
def test_it_records_again_and_inherits_the_code(model):
    earlier, target = target_of(model), target_of(model)
    weights = [earlier.weight(stock(seed))[1] for seed in range(60)]
    target.inherit(earlier)
    assert not target.flow.blocks
    assert [target.weight(stock(seed))[1] for seed in range(50, 60)] == pytest.approx(weights[50:])
    forms = [{block.form for block in each.flow.blocks} for each in (target, earlier)]
    assert forms[0] and forms[0] <= forms[1]


def test_only_a_block_that_is_repeated_exactly_keeps_its_first_check(monkeypatch):
    step = [0.1]

    def model():
        total = 0.0
        for j in range(9):
            total += step[0] if coin(j) else 0.0
        fit(total)

    def unchecked_when_added(target):
        found = []

        def note(self, block, require=flow.Flow._require_check):
            require(self, block)
            found.append(block.unchecked)

        with monkeypatch.context() as patch:
            patch.setattr(flow.Flow, "_require_check", note)
            for seed in range(40):
                target.weight(stock(seed))
        return sum(found)

    earlier, same, changed = (target_of(model) for _ in range(3))
    assert unchecked_when_added(earlier) >= 18
    same.inherit(earlier)
    assert unchecked_when_added(same) == 0
    step[0] = 0.2
    changed.inherit(same)
    assert unchecked_when_added(changed) >= 9


def test_a_continued_chain_inherits_and_a_new_warm_up_does_not():
    mcmc = run(kernel := NPHMC(known.random_length_loop), num_warmup=30, num_samples=10)
    for state in (mcmc.last_state, None):
        before = {block.form for block in kernel._host.targets[0].flow.blocks}
        mcmc.post_warmup_state = state
        mcmc.run(jax.random.key(1))
        after = {block.form for block in kernel._host.targets[0].flow.blocks}
        assert before.isdisjoint(after) == (state is None)


@pytest.mark.parametrize("is_guarded", [False, True])
def test_no_result_of_a_callback_is_inherited(is_guarded):
    factor = [1.0]

    def scaled(x):
        return x * np.float32(factor[0])

    def model():
        x, y = sample("x", dist.Normal()), sample("y", dist.Normal())
        if is_guarded:  # the compiler then knows the argument, and calls back only once
            sign = jnp.sign(x).astype(int)
            x = sign * 1.0
            y *= int(sign)
        deterministic("z", jax.pure_callback(scaled, jax.ShapeDtypeStruct((), x.dtype), x) + y)

    earlier, target, x = target_of(model), target_of(model), {address("x"): 1.0, address("y"): 0.0}
    for _ in range(2):
        earlier.evaluate("values", x)
    promote(earlier, "values")
    assert earlier.evaluate("values", x)[1][-1] == 1.0
    factor[0] = 2.0
    target.inherit(earlier)
    assert [target.evaluate("values", x)[1][-1] for _ in range(2)] == [2.0, 2.0]
    promote(target, "values")
    assert target.evaluate("values", x)[1][-1] == 2.0


@pytest.mark.parametrize("name", ["polynomial_degree", "random_walk"])
def test_a_key_gives_the_same_draws_whatever_was_recorded(name):
    mcmc = run(NPHMC(known.CASES[name].model), num_warmup=200, num_samples=10)
    mcmc.post_warmup_state, mcmc.num_samples, draws = mcmc.last_state, 100, []
    for seed in (1, 2, 1):
        mcmc.run(jax.random.key(seed))
        draws.append(mcmc.get_samples())
    assert_same_draws(draws[0], draws[2])


@pytest.mark.parametrize("progress_bar", [False, True])
@pytest.mark.parametrize("options", [{}, {"num_chains": 2, "chain_method": "vectorized"}])
def test_thinned_draws_are_not_kept(monkeypatch, options, progress_bar):
    def fit(thinning):
        mcmc = run(NPHMC(known.random_shape), num_warmup=0, num_samples=1, **options)
        mcmc.num_warmup, mcmc.num_samples = 50, 203
        mcmc.thinning, mcmc.progress_bar = thinning, progress_bar
        mcmc._set_collection_params()
        mcmc.run(jax.random.key(0))
        return mcmc.get_samples(group_by_chain=True)["n"]

    whole, sizes, add = fit(1), [], archive.Archive.add_rows

    def counting(self, *args):
        sizes.append(len(self.snapshots))
        return add(self, *args)

    monkeypatch.setattr(archive.Archive, "add_rows", counting)
    np.testing.assert_array_equal(fit(20), whole[:, 22::20])
    assert max(sizes) < 40
