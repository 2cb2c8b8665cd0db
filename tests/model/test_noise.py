"""A recording would freeze any randomness that is not a site, so all of it must be caught."""

import os
import random
import types

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import stats

from numpyro_npimcmc import NPHMC
from numpyro_npimcmc.errors import ModelError
from tests.checks import assert_mean, run

GENERATOR, PYTHONS = np.random.default_rng(0), random.Random(0)
HOLDER = types.SimpleNamespace(parts={"rng": np.random.RandomState(0)})

SOURCES = {
    "a generator": lambda: GENERATOR.normal(),
    "a coin that seldom falls": lambda: 1.0 * (GENERATOR.random() < 0.2),
    "Python's": lambda: PYTHONS.random(),
    "one in a container": lambda: HOLDER.parts["rng"].rand(),
    "SciPy's": lambda: stats.norm.rvs(),
    "a new generator": lambda: np.random.default_rng().normal(),
    "the system": lambda: int.from_bytes(os.urandom(4)) / 2**32,
}


@pytest.mark.parametrize("source", SOURCES)
def test_noise_on_a_path_that_the_start_does_not_take_is_refused(source):
    noise = SOURCES[source]

    def model():
        if sample("k", dist.Poisson(2.0)) == 5:
            factor("noise", -noise())

    with pytest.raises(ModelError, match=r"numpyro\.sample"):
        run(NPHMC(model), num_samples=500)


def test_noise_that_only_sets_a_threshold_is_refused():
    def model():
        if sample("x", dist.Normal()) > 1e-3 * np.random.default_rng().normal():
            factor("f", -1.0)

    with pytest.raises(ModelError, match=r"numpyro\.sample"):
        run(NPHMC(model))


def test_a_generator_that_changes_nothing_is_allowed():
    def model():
        GENERATOR.normal()
        sample("x", dist.Normal(np.random.default_rng(0).random()))

    assert_mean(run(NPHMC(model)).get_samples()["x"], np.random.default_rng(0).random())
