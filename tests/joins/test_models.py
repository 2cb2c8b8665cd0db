"""A joined path that was never recorded has the weight, gradient, sites and values of replay."""

import functools
import linecache
import math

import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_npimcmc import NPHMC, Predictive, log_likelihood, processes
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import scribe
from numpyro_npimcmc.model.compiled import CompiledTarget
from numpyro_npimcmc.runtime import overhead
from numpyro_npimcmc.runtime.program import Program
from numpyro_npimcmc.tracing.joins import source
from tests.checks import assert_same_draws, mostly_slow, run, stock, target_of
from tests.compiler.tiers import assert_close
from tests.joins.models import CARRIERS, JOIN, TRAPS, carrying, coin, fit, normal


def assert_same_results(target, replay, make_point, results=("gradient", "values")):
    for what in results:
        x, oracle = make_point(), make_point()
        path, found = target.evaluate(what, x)
        expected_path, expected = replay.evaluate(what, oracle)
        assert list(x) == list(oracle) or target.corrections
        assert [site[:2] for site in path.sites] == [site[:2] for site in expected_path.sites]
        keep = 1 if what == "gradient" and expected_path.blind else None
        assert_close(found[:keep], expected[:keep], 1e-4, what)


def assert_gradient_as_written(target, x):
    _, found = target.evaluate("gradient", x)
    recording = target.scribe.as_written(x)
    expected = recording.evaluate("gradient")
    keep = 1 if recording.path.blind else None
    assert_close(found[:keep], expected[:keep], 1e-4, "gradient")


def assert_agrees_with_replay(model, recorded=120, compared=12):
    """Returns how many of the paths that were compared took a recording."""
    target, replay = target_of(model), target_of(model, jit=False)
    for seed in range(recorded):
        target.gradient(stock(seed))
    before = target.flow.recordings
    for seed in range(recorded, recorded + compared):
        make_point = functools.partial(stock, seed)
        if seed % 3 == 0:
            assert_same_results(target, replay, make_point)
        else:  # replay's gradient takes most of the time
            assert_same_results(target, replay, make_point, ("weight", "values"))
            assert_gradient_as_written(target, make_point())
    return target.flow.recordings - before, target


@pytest.mark.parametrize("name", mostly_slow(JOIN))
def test_paths_join(name):
    recordings, target = assert_agrees_with_replay(JOIN[name])
    assert target.scribe.lessons.active, target.scribe.lessons.retired
    assert recordings <= 3 and not target.corrections


@pytest.mark.parametrize("runs", [(30, 5), pytest.param((60, 12), marks=pytest.mark.slow)], ids=str)
@pytest.mark.parametrize("name", mostly_slow(TRAPS))
def test_a_trap_changes_no_result(name, runs):
    assert_agrees_with_replay(TRAPS[name], *runs)


@pytest.mark.parametrize("name", CARRIERS)
def test_an_object_is_described_exactly_or_prevents_the_join(name):
    """A partial key would be found out by a check, which would leave a correction."""
    model = carrying(CARRIERS[name])
    target = target_of(model)
    for seed in range(40):
        target.weight(stock(seed))
    assert target.scribe.lessons.active and not target.corrections


def test_code_that_is_not_rewritten_changes_an_array_in_place():
    def model():
        heads, stock = 0, np.zeros(2)
        for j in range(9):
            heads += 1 if coin(j) else 0
        list(map(add_to, [stock] * 2, [0.1 * heads] * 2))  # `map` calls it as it is written
        fit(stock[0])

    def add_to(stock, inflow):
        stock += inflow

    _, target = assert_agrees_with_replay(model, recorded=40, compared=2)
    assert target.scribe.lessons.active and not target.corrections


def test_a_name_that_two_branches_share_is_an_error_when_both_are_taken():
    def model():
        for j in range(9):
            if coin(j, 0.1 if j in (0, 8) else 0.5):
                normal(j % 8)

    target = target_of(model)
    with pytest.raises(ModelError, match="'x_0' is used twice"):
        for seed in range(2000):
            target.weight(stock(seed))


def test_counting_the_runs_of_a_model_does_not_stop_its_joins():
    def model():
        model.runs += 1
        fit(sum(normal(j) for j in range(14) if coin(j)))

    model.runs, target = 0, target_of(model)
    for seed in range(2000):
        target.weight(stock(seed))
    assert model.runs < 250


def test_a_file_that_has_changed_is_not_taken_for_the_source(monkeypatch):
    text = "def f(x):\n    return x + 1\n"
    exec(compile(text, "<cell>", "exec"), namespace := {})
    for now, found in [(text, True), (text.replace("+", "-"), False)]:
        monkeypatch.setitem(linecache.cache, "<cell>", (0, None, now.splitlines(True), "<cell>"))
        assert bool(source.definition_of(namespace["f"].__code__, {})) == found


CELL = """
import numpyro.distributions as dist
from numpyro import sample
def model():
    total = 0
    for j in range(25):
        if sample(f"coin_{j}", dist.Bernoulli(0.5)):
            total += j
    sample("y", dist.Normal(total, 10.0), obs=100.0)
"""


def test_a_model_from_a_notebook_joins_in_workers_too(monkeypatch):
    monkeypatch.setitem(linecache.cache, "<cell 1>", (0, None, CELL.splitlines(True), "<cell 1>"))
    exec(compile(CELL, "<cell 1>", "exec"), namespace := {"__name__": "__main__"})
    options = {"num_warmup": 100, "num_samples": 50, "num_chains": 2}
    kernel = NPHMC(namespace["model"])
    here = run(kernel, chain_method="sequential", **options)
    assert kernel._host.targets[-1].scribe.lessons.active
    there = run(NPHMC(namespace["model"]), chain_method=processes(2, progress=False), **options)
    assert_same_draws(there.get_samples(), here.get_samples())  # warm-up differs without joins


def test_predictions_and_likelihoods_join_too(monkeypatch):
    model = JOIN["lists"]
    samples = run(NPHMC(model), num_warmup=100, num_samples=600).get_samples()
    recordings, record = [], scribe.Scribe.record
    monkeypatch.setattr(scribe.Scribe, "record", lambda *a: recordings.append(0) or record(*a))
    latents = {name: x for name, x in samples.items() if name != "value"}
    again = Predictive(model, latents, return_sites=["value"])(np.zeros(2, np.uint32))
    np.testing.assert_allclose(again["value"], samples["value"], atol=1e-4)
    expected = -0.5 * ((samples["value"] - 0.7) / 1.5) ** 2 - np.log(1.5 * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(log_likelihood(model, latents)["y"], expected, atol=1e-4)
    assert len(recordings) < 300


@pytest.mark.parametrize(
    "work", [(scribe.Taping, "finish"), (Program, "run"), (Program, "use_machine_code")], ids=str
)
def test_a_model_that_does_not_join_is_told_where_and_why_once(work, monkeypatch):
    """The clock stands still, except while the model is recorded, interpreted or compiled."""
    now, messages, do_work = [0.0], [], getattr(*work)

    def slowly(*args):
        now[0] += 11.0
        return do_work(*args)

    def model():
        fit(math.fsum(1 for j in range(5) if coin(j)))

    monkeypatch.setattr(overhead, "clock", lambda: now[0])
    monkeypatch.setattr(scribe, "MANY_RECORDINGS", 40)
    target = CompiledTarget(model, messages.append)
    for seed in range(30):
        target.weight(stock(seed))
    assert not messages
    monkeypatch.setattr(*work, slowly)
    for seed in [*range(30, 50), *[0] * 200]:
        target.weight(stock(seed))
    (message,) = map(str, messages)
    assert "test_models.py:" in message and "generator" in message and "jnp.where" in message


def test_a_recursion_that_branches_on_its_way_back_joins_at_each_return():
    def model():
        def grow(at):
            if len(at) == 5 or not coin(at, 0.7):
                return normal(at)
            adds, left, right = coin(at + "+"), grow(at + "l"), grow(at + "r")
            return left + right if adds else jnp.tanh(left * right)

        fit(grow("t"))

    _, target = assert_agrees_with_replay(model, recorded=40, compared=2)
    assert max(len(block.outcomes) for block in target.flow.blocks) <= 2 and not target.corrections
