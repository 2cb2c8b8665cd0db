"""Missing and infinite data are named in an error, unless the model has a use for them."""

import math
import random

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import factor, handlers, sample
from numpyro.infer import init_to_sample

from numpyro_npimcmc import ModelError
from numpyro_npimcmc.model import bad_data, start
from tests.checks import mostly_slow, stock, target_of

Y = np.array([1.0, 2.0, 3.0])
MISSING = {
    "None in a list": [1, None, 3],
    "NA among integers": pd.Series([1, None, 3], dtype="Int64"),
    "NA among booleans": pd.Series([True, None, False], dtype="boolean"),
    "NA among categories": pd.Series([1, None, 3], dtype="category"),
    "None among objects": np.array([1, None, 3]),
    "NaN": np.array([1, np.nan, 3]),
}
INFINITE = np.array([1, np.inf, 3])


def find_start(use, jit=True):
    target = target_of(lambda: use(sample("b", dist.Normal())), jit)
    return start.find_start(target, random.Random(0), init_to_sample, {})


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("form", MISSING)
def test_a_missing_observation_is_an_error_in_the_first_run(form, jit):
    def model():
        sample("y", dist.Normal(sample("b", dist.Normal())), obs=MISSING[form])

    with pytest.raises(ModelError, match=r"site 'y' hold a missing.*None, NA.* index \[1\].*mask"):
        target_of(model, jit).weight(stock(0))


@pytest.mark.parametrize("form", MISSING)
def test_a_mask_hides_a_missing_observation(form):
    def weight(y):
        def model():
            with handlers.mask(mask=np.array([True, False, True])):
                sample("y", dist.Poisson(jnp.exp(sample("b", dist.Normal()))), obs=y)

        return target_of(model).weight(stock(0))[1]

    filled = [1, 0, 0 if "booleans" in form else 3]
    assert weight(MISSING[form]) == pytest.approx(weight(filled))


OBSERVED, PARAMETER = r"site 'y' hold .* at index \[1\]", r"of site 'y' .* index \[1\].*None, NA"
BAD = {
    "inf observed": (lambda b: sample("y", dist.Normal(b), obs=INFINITE), OBSERVED),
    "NaN in a JAX array": (
        lambda b: sample("y", dist.Normal(b), obs=jnp.array([1, np.nan, 3])),
        OBSERVED,
    ),
    "NA as a parameter": (
        lambda b: sample("y", dist.Normal(MISSING["NA among integers"]), obs=b),
        PARAMETER,
    ),
    "NA in a covariate": (
        lambda b: sample("y", dist.Normal(b * MISSING["NA among booleans"]), obs=Y),
        PARAMETER,
    ),
    "inf in a covariate": (lambda b: sample("y", dist.Normal(b * INFINITE), obs=Y), PARAMETER),
    "inf under a link": (
        lambda b: sample("y", dist.Poisson(jnp.exp(b * INFINITE)), obs=Y),
        PARAMETER,
    ),
    "None behind a latent site": (
        lambda b: sample(
            "y", dist.Normal(sample("z", dist.Normal(b * MISSING["None among objects"]))), obs=Y
        ),
        PARAMETER,
    ),
}


@pytest.mark.parametrize("jit", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", mostly_slow(BAD))
def test_the_search_for_a_start_ends_early_and_names_the_data(name, jit, monkeypatch):
    use, message = BAD[name]
    searches, original = [], start.Search
    monkeypatch.setattr(start, "Search", lambda *a: searches.append(original(*a)) or searches[0])
    with pytest.raises(ModelError, match=message):
        find_start(use, jit)
    assert searches[0].attempts <= start.ATTEMPTS_BEFORE_BLAMING_DATA


def test_without_the_diagnosis_the_error_is_vague(monkeypatch):
    monkeypatch.setattr(bad_data, "refuse_common_cause", lambda _: None)
    with pytest.raises(ModelError, match="The log weight is NaN"):
        find_start(BAD["NA in a covariate"][0])


def censored(b):
    fn = dist.IntervalCensoredDistribution(dist.Normal(b), np.zeros(3, bool), np.isinf(INFINITE))
    sample("y", fn, obs=np.stack([Y - 1, INFINITE], 1))


def far_in_the_tail(b):
    factor("constraint", jnp.where(b > 11, 0.0, -math.inf))


def bounded(b):
    sample("y", dist.TruncatedNormal(low=12 - b, high=math.inf), obs=np.ones(3))


@pytest.mark.parametrize(
    "use",
    mostly_slow(
        [
            bounded,
            lambda b: [censored(b), far_in_the_tail(b)],
            lambda b: censored(b) if b > 3.5 else sample("y", dist.Normal(b), obs=INFINITE),
            lambda b: sample("y", dist.Poisson(jnp.exp(1e4 * b)), obs=Y),
        ]
    ),
)
def test_a_hard_start_is_not_blamed_on_a_proper_use_of_inf(use):
    assert find_start(use)
