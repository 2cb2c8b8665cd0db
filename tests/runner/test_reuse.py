"""A continued run keeps its recordings if nothing can have changed, and only what it collects."""

import types

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, sample

from numpyro_npimcmc import NPHMC
from numpyro_npimcmc.runner import archive
from tests import known
from tests.checks import assert_same_draws, run

CENTRE = 0.0


def model_with(centre):
    """It looks at its datum on one branch alone, which a check at one point could miss."""

    def model(*args):
        x = sample("x", dist.Normal())
        if sample("rare", dist.Bernoulli(0.02)):
            sample("y", dist.Normal(x, 1), obs=centre(*args))

    return model


def keeps_recordings(model, change, *args):
    mcmc = run(kernel := NPHMC(model), *args, num_warmup=30, num_samples=10)
    (before,), mcmc.post_warmup_state = kernel._host.targets, mcmc.last_state
    change()
    mcmc.run(jax.random.key(1), *args)
    return kernel._host.targets == [before]


def test_they_are_kept_if_nothing_has_changed():
    data = {"values": np.zeros(2), "more": [1.0, jax.numpy.ones(2)]}
    assert keeps_recordings(model_with(lambda y: y["values"][0] + CENTRE), lambda: None, data)


def test_they_are_not_after_any_change_within_reach(monkeypatch):
    array, box, numbers = np.zeros(2), types.SimpleNamespace(y=0.0), [0.0] * 5000
    assert not keeps_recordings(model_with(lambda y: y[0]), lambda: array.fill(1), array)
    assert not keeps_recordings(model_with(lambda: box.y), lambda: setattr(box, "y", 1.0))
    assert not keeps_recordings(model_with(lambda: numbers[-1]), lambda: numbers.append(1.0))
    assert not keeps_recordings(
        model_with(lambda: CENTRE), lambda: monkeypatch.setitem(globals(), "CENTRE", 1.0)
    )


def test_they_are_not_if_a_change_could_be_out_of_sight(tmp_path):
    np.save(file := str(tmp_path / "y.npy"), 0.0)
    frame = pd.DataFrame({"y": [0.0]})
    assert not keeps_recordings(model_with(lambda: np.load(file)), lambda: None)
    assert not keeps_recordings(model_with(lambda: frame["y"][0]), lambda: None)
    with handlers.scale(scale=2.0):
        assert not keeps_recordings(model_with(lambda: 0.0), lambda: None)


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

    whole, sizes, add = fit(1), [], archive.Archive.add

    def counting(self, *args):
        sizes.append(len(self.snapshots))
        return add(self, *args)

    monkeypatch.setattr(archive.Archive, "add", counting)
    np.testing.assert_array_equal(fit(20), whole[:, 22::20])
    assert max(sizes) < 40
