"""Every distribution of NumPyro, as a latent site."""

import inspect
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.distributions import constraints
from scipy import special

from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import sites
from numpyro_npimcmc.model.wrappers import unwrap
from numpyro_npimcmc.target import Supply
from tests.checks import MAX_Z, MIN_ESS, mostly_slow, stock, target_of
from tests.model.catalogue import ARGUMENTS, ELSEWHERE, REFUSED, make


def test_no_distribution_is_left_out():
    classes = {name for name in dist.__all__ if inspect.isclass(getattr(dist, name))}
    distributions = {name for name in classes if issubclass(getattr(dist, name), dist.Distribution)}
    assert distributions == {*ARGUMENTS, *REFUSED, *ELSEWHERE}


def weighted_draws(fn, count):
    target = target_of(lambda: sample("x", fn))
    rng = np.random.default_rng(0)
    log_weights, values = [], []
    for _ in range(count):
        x = Supply(lambda _: rng.normal())
        _, log_weight = target.weight(x)
        log_weights.append(log_weight)
        values.append(target.evaluate("values", x)[1])
    return np.array(log_weights), np.array(values)


@pytest.mark.parametrize("name", mostly_slow(ARGUMENTS))
def test_weighted_coordinates_follow_the_prior(name):
    fn, count = make(name), 5000
    log_weights, values = weighted_draws(fn, count)
    weights = np.exp(log_weights)
    assert weights.sum() ** 2 / (weights**2).sum() > MIN_ESS
    # The mass must be one, or a site that comes and goes would tilt the posterior.
    assert abs(weights.mean() - 1) < MAX_Z * weights.std() / count**0.5 + 1e-4
    reference = np.reshape(
        jax.jit(lambda key: fn.sample(key, (count,)))(jax.random.key(0)), (count, -1)
    )
    for threshold in np.quantile(reference, [0.2, 0.5, 0.8], axis=0) + 1e-3:
        share = np.mean(reference < threshold, 0)
        errors = weights[:, None] * ((values < threshold) - share)
        tolerance = MAX_Z * np.sqrt((errors.var(0) + share * (1 - share) + 1e-3) / count)
        np.testing.assert_array_less(np.abs(errors.mean(0)), tolerance)


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("name", [*ARGUMENTS, *REFUSED])
def test_an_observation_has_numpyros_density_inside_and_outside_the_support(name):
    fn = make(name)
    inside = np.asarray(fn.support.feasible_like(np.zeros(fn.shape(), np.float32)))
    values = np.stack([inside, inside - 1.5, inside + 2.5]).astype(inside.dtype)
    for value, expected in zip(values, jax.jit(lambda v: fn.log_prob(v))(values), strict=True):
        _, (log_weight,) = target_of(partial(sample, "y", fn, obs=value)).evaluate("weight", {})
        if name == "ProjectedNormal":  # the one that never looks at its support
            expected = np.where(fn.support(value), expected, -np.inf)
        if not np.isnan(expected).any():
            np.testing.assert_allclose(log_weight, expected.sum(), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", REFUSED)
def test_a_distribution_without_a_density_is_refused_by_name(name):
    with pytest.raises(ModelError, match=f"'x' cannot be latent.*{name}"):
        target_of(lambda: sample("x", make(name))).weight(stock(0))


@pytest.mark.parametrize(
    "name",
    [
        "Beta",
        "CategoricalLogits",
        "Dirichlet",
        "Gamma",
        "HalfNormal",
        "LKJCholesky",
        "MultinomialProbs",
        "MultivariateNormal",
        "Poisson",
        "StudentT",
        "TransformedDistribution",
    ],
)
def test_a_value_maps_to_coordinates_and_back(name):
    fn = make(name)
    value, target = fn.sample(jax.random.key(1)), target_of(lambda: sample("x", fn))
    addresses = target.weight(stock(0))[0].addresses
    x = dict(
        zip(addresses, sites.coordinates_of(unwrap(fn).base, value).ravel().tolist(), strict=True)
    )
    np.testing.assert_allclose(target.evaluate("values", x)[1], value.ravel(), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["Exponential", "Gamma", "HalfCauchy", "Laplace", "Poisson", "Weibull"]
)
def test_the_far_tails_keep_their_order_and_their_weight(name):
    target = target_of(lambda: sample("x", make(name)))
    addresses = target.weight(stock(0))[0].addresses
    points = [dict.fromkeys(addresses, z) for z in (10.0, 11.0, 12.0, 25.0)]
    assert np.all(np.diff([target.evaluate("values", x)[1] for x in points], axis=0) > 0)
    assert all(np.isfinite(target.weight(x)[1]) for x in points)


def test_a_category_that_the_prior_all_but_excludes_keeps_its_exact_mass():
    logits = np.array([0.0, -500.0, 0.0])
    target = target_of(lambda: sample("x", dist.Categorical(logits=logits)))
    x = dict.fromkeys(target.weight(stock(0))[0].addresses, 0.0)
    _, log_weight = target.weight(x)
    _, low, high, _ = target.intervals(x)
    log_mass = np.log(special.ndtr(high) - special.ndtr(low))
    assert log_weight + log_mass == pytest.approx(special.log_softmax(logits)[1], abs=1e-3)


def test_a_users_subclass_keeps_its_own_density():
    class Tilted(dist.Normal):
        support = constraints.real

        def log_prob(self, value):
            return super().log_prob(value - 0.5)

    log_weights, values = weighted_draws(Tilted(), 3000)
    errors = np.exp(log_weights) * (values[:, 0] - 0.5)
    assert abs(errors.mean()) < MAX_Z * errors.std() / len(errors) ** 0.5
