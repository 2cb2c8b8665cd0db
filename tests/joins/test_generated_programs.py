"""On generated programs, joined paths, plates and continued runs all agree with replay."""

import functools
import random

import jax
import numpy as np
import pytest

from numpyro_npimcmc.model import joining, plates
from numpyro_npimcmc.model.compiled import CompiledTarget
from numpyro_npimcmc.moves.plates.move import large_discrete_sites
from numpyro_npimcmc.target import Supply, held
from numpyro_npimcmc.tracing.joins import generators, hosted, loops, state
from tests.checks import mostly_slow, seeds, stock, target_of
from tests.joins import programs
from tests.joins.test_models import assert_agrees_with_replay, assert_same_results
from tests.joins.test_trails import assert_trails_agree


def on_rare_branches(seed):
    """Takes half of the branches whose prior is 1%."""
    usual = stock(seed)
    return Supply(lambda a: 3.0 if a.site.endswith("rare") and usual[a] > 0 else usual[a])


def assert_shares_add_up(target, replay, seed):
    """At three points that differ only in what `max` and `sorted` are given."""
    x = stock(seed)
    discrete = target.weight(x)[0].discrete
    x.update(zip(discrete, map(held, target.integers(x)), strict=True))
    for risk in (-3.0, 0.0, 3.0):
        x.update({address: risk for address in x if address.site.endswith("risk")})
        path, _ = target.weight(x)
        for site, span in large_discrete_sites(path)[:1]:
            shares, rng = target.shortcut.split(path, x, site), random.Random(seed)
            if shares is None:  # a refusal is never wrong
                continue
            new = Supply(x.extend, x | {a: held(rng.randrange(2)) for a in path.addresses[span]})
            before, after = (shares(np.array([p[a] for a in path.addresses])) for p in (x, new))
            change = replay.weight(new)[1] - replay.weight(x)[1]
            assert np.sum(after - before) == pytest.approx(change, abs=1e-3), "the shares"


def assert_right(text, monkeypatch, has_traps=False):
    namespace = programs.load(text, monkeypatch)
    _, target = assert_agrees_with_replay(model := namespace["model"], recorded=60, compared=3)
    replay, results = target_of(model, jit=False), ("weight", "values")
    for seed in range(100, 106):
        assert_same_results(target, replay, functools.partial(on_rare_branches, seed), results)
    assert_trails_agree(target, steps=12)
    if "sweep(f" in text:
        assert_shares_add_up(target, replay, 0)
    excused = {joining.UNSEEN_STATE} if has_traps else set()
    assert excused.issuperset(target.corrections), "a check had to correct the joins"
    assert has_traps or not target.scribe.lessons.retired
    if "* SETTING" in text:
        namespace["SETTING"][0] = 0.5
        (continued := target_of(model)).inherit(target)
        for seed in range(3):
            assert_same_results(continued, replay, functools.partial(stock, seed), results)
        assert excused.issuperset(continued.corrections), "a check had to correct the joins"


@pytest.mark.parametrize("traps", [False, True])
@pytest.mark.parametrize("seed", seeds(1, 20))
def test_paths_never_recorded_agree_with_replay(seed, traps, monkeypatch):
    monkeypatch.setattr(loops, "MIN_TURNS", 2 if seed % 2 == 0 else 100)
    with jax.enable_x64(seed % 3 == 2):
        assert_right(programs.generate(seed, traps), monkeypatch, traps)


def omit_from_keys(kind):
    def put_back(monkeypatch):
        def inside(self, value, place, describe=state.State._inside):
            self._key.append(kind) if isinstance(value, kind) else describe(self, value, place)

        monkeypatch.setattr(state.State, "_inside", inside)

    return put_back


def drop_the_dtype(monkeypatch):
    monkeypatch.setattr(hosted, "is_already_array", lambda x, *_: type(x) is hosted.Hosted)


def list_the_items_as_they_end_up(monkeypatch):
    monkeypatch.setattr(generators, "as_consumed", lambda function, item: item)


def split_the_run_as_written(monkeypatch):
    def find(self, path, x, site, find=plates.Splits.find):
        recording = self._target.scribe.as_written(x)
        whole = recording.tape, recording.results["terms"]
        monkeypatch.setattr(plates, "whole_tape", lambda _: whole)
        return find(self, path, x, site)

    monkeypatch.setattr(plates.Splits, "find", find)


def keep_the_recordings(monkeypatch):
    monkeypatch.setattr(CompiledTarget, "inherit", lambda self, old: vars(self).update(vars(old)))


FAULTS = {
    "mask": (programs.RARE["mask"], omit_from_keys(np.ma.MaskedArray), "had to correct"),
    "partial": (programs.RARE["partial"], omit_from_keys(jax.tree_util.Partial), "had to correct"),
    "dtype": (programs.RARE["dtype"], drop_the_dtype, "had to correct"),
    "generator": (programs.RARE["generator"], list_the_items_as_they_end_up, "had to correct"),
    "plate": (programs.SWEEPS[0], split_the_run_as_written, "the shares"),
    "setting": (programs.SETTING, keep_the_recordings, "Not equal|had to correct"),
}


@pytest.mark.parametrize("name", mostly_slow(FAULTS))
def test_a_fault_that_is_put_back_is_caught(name, monkeypatch):
    """Where a check at run time corrects it, the results have agreed with replay nonetheless."""
    statement, put_back, message = FAULTS[name]
    put_back(monkeypatch)
    with pytest.raises(AssertionError, match=message):
        assert_right(programs.generate(0, False, statement), monkeypatch)
