"""Every block is compared with the model as written, and a fault costs only its own shortcut."""

import functools
import json
import math
import warnings

import numpy as np
import pytest
from numpyro import factor

from numpyro_npimcmc import NPMH, ModelError, ModelWarning, Predictive
from numpyro_npimcmc.model import joining, oracle
from numpyro_npimcmc.runtime.walker import Abandoned
from numpyro_npimcmc.target import Supply, address
from numpyro_npimcmc.tracing.joins import branchless
from numpyro_npimcmc.tracing.joins.lessons import Technique
from tests.checks import run, stock, target_of
from tests.joins.models import JOIN, UNSEEN, coin, fit, normal
from tests.joins.test_models import assert_same_results


@pytest.fixture(autouse=True)
def patches_from_the_start(monkeypatch):
    """A whole run would notice most of these faults by not repeating a known block."""
    monkeypatch.setattr(joining, "WHOLE_RUNS", 0)


def switches():
    total = 0.0
    for j in range(9):
        if coin(j):
            total += 0.1
    return total


def with_unseen_state(chance=0.01, only_together=False):
    total = switches()
    UNSEEN.put(1 if coin("rare", chance) else 0)
    total += 0.1 if coin("between") else 0.0
    if coin("last") or not only_together:
        total += UNSEEN.get()
    fit(total)


def point(seed, **coins):
    """With these coins fixed."""
    fixed = {address(f"coin_{name}", (), True): 6.0 * x - 3 for name, x in coins.items()}
    return Supply(stock(seed).__getitem__, fixed)


def trained(model):
    """A target that has joined all paths but those through the rare branch."""
    target = target_of(model)
    for seed in range(80):
        target.weight(point(seed, rare=0))
    assert target.scribe.lessons.active and not target.corrections
    return target


def assert_right_on_the_rare_branch(target, model, **coins):
    replay = target_of(model, jit=False)
    for seed in range(3):
        for rare in (1, 0):
            make_point = functools.partial(point, seed, rare=rare, **coins)
            assert_same_results(target, replay, make_point, ["weight", "values"])


def test_a_wrong_patch_retires_only_the_joins_that_hide_the_state():
    target = trained(with_unseen_state)
    assert_right_on_the_rare_branch(target, with_unseen_state)
    lessons = target.scribe.lessons
    assert lessons.active
    assert lessons.barred == {(Technique.JOIN, "coin_between"), (Technique.JOIN, "coin_last")}


def test_that_patch_gives_wrong_results_if_it_is_not_checked(monkeypatch):
    target = trained(with_unseen_state)
    monkeypatch.setattr(oracle.Oracle, "confirms", lambda *_: True)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_right_on_the_rare_branch(target, with_unseen_state)


def test_a_block_from_an_abandoned_run_is_checked_before_it_is_used():
    def model():
        with_unseen_state()
        normal("end")

    def give_up(_):
        raise Abandoned

    target, x = trained(model), point(0, rare=1)
    target_of(model, jit=False).weight(x)
    del x[address("x_end")]
    with pytest.raises(Abandoned):
        target.weight(Supply(give_up, x))
    assert any(block.unchecked for block in target.flow.blocks)
    assert_right_on_the_rare_branch(target, model)


def test_a_check_at_zero_weight_does_not_count():
    def model():
        total = switches()
        UNSEEN.put(1 if coin("rare", 0.01) else 0)
        factor("f", UNSEEN.get() if coin("allowed") else -math.inf)
        factor("g", total)

    target = trained(model)
    assert target.weight(point(0, rare=1, allowed=0))[1] == -math.inf
    assert_right_on_the_rare_branch(target, model, allowed=1)


def test_a_fault_that_the_first_check_cannot_see_is_found_by_a_later_one():
    model = functools.partial(with_unseen_state, only_together=True)
    target = trained(model)
    target.weight(point(0, rare=1, last=0))
    assert not target.corrections
    for seed in range(100):
        target.weight(point(seed, rare=1, last=1))
    assert_right_on_the_rare_branch(target, model, last=1)


def test_a_wrong_traced_form_is_barred_at_its_own_call(monkeypatch):
    def model():
        total = switches()
        total = min(total, 0.5)
        fit(max(total, 2.0) if coin("rare", 0.01) else total)

    monkeypatch.setitem(branchless.FORMS, max, branchless.FORMS[min])
    target = trained(model)
    assert_right_on_the_rare_branch(target, model)
    ((kind, _),) = target.scribe.lessons.barred
    assert kind is Technique.CALL and target.scribe.lessons.active


def test_a_failure_of_the_rewritten_model_keeps_one_value_in_the_keys():
    def model():
        heads = 0
        for j in range(9):
            heads += 1 if coin(j) else 0
        fit(len(json.dumps({"heads": 5 * heads})))

    target, replay = target_of(model), target_of(model, jit=False)
    for seed in range(40):
        target.weight(stock(seed))
    assert_same_results(target, replay, functools.partial(stock, 40), ["weight"])
    assert target.scribe.lessons.active and not target.corrections
    assert {kind for kind, _ in target.scribe.lessons.barred} == {Technique.VALUE}


def test_rounding_to_32_bits_is_no_disagreement():
    def model():
        factor("f", 50 * np.sin(3e4 * np.float64(1) * float(normal("x"))))

    target = target_of(model)
    for seed in range(300):
        target.weight(stock(seed))
    assert target.scribe.lessons.active and not target.corrections


def test_a_chain_corrects_its_joins_in_warm_up_without_a_word():
    model = functools.partial(with_unseen_state, 0.3)
    mcmc = run(kernel := NPMH(model), num_warmup=100, num_samples=50)
    assert kernel._host.targets[-1].corrections and not kernel._warnings
    samples = mcmc.get_samples()
    heads = sum(samples[f"coin_{name}"] for name in (*range(9), "between"))
    np.testing.assert_allclose(samples["value"], 0.1 * heads + samples["coin_rare"], atol=1e-6)


def test_a_correction_after_warm_up_is_never_silent():
    model = functools.partial(with_unseen_state, 0.3)
    as_errors = warnings.catch_warnings(action="error", category=ModelWarning)
    with as_errors, pytest.raises((ModelError, ModelWarning), match="draws so far may be wrong"):
        run(NPMH(model), num_warmup=0, num_samples=100)


def test_predictions_are_checked_too():
    coins = np.random.default_rng(0).integers(2, size=(11, 300))
    samples = dict(zip((f"coin_{j}" for j in (*range(9), "between", "last")), coins, strict=True))
    samples["coin_rare"] = 1 * (np.arange(300) % 100 == 99)
    values = Predictive(with_unseen_state, samples, return_sites=["value"])(np.zeros(2, np.uint32))
    expected = 0.1 * coins[:10].sum(0) + samples["coin_rare"]
    np.testing.assert_allclose(values["value"], expected, atol=1e-6)


def test_checks_grow_rare(monkeypatch):
    target, runs, run_once = trained(JOIN["enclosing_variables"]), [], oracle.Oracle._run
    monkeypatch.setattr(oracle.Oracle, "_run", lambda *args: runs.append(0) or run_once(*args))
    x = stock(0)
    for _ in range(20_000):
        target.weight(x)
    assert 0 < len(runs) < 10
