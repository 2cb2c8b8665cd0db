"""Every distribution of NumPyro, as a latent site."""

import inspect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.distributions import constraints, transforms
from scipy import special

from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import sites
from numpyro_npimcmc.model.wrappers import unwrap
from numpyro_npimcmc.target import Supply
from tests.checks import MAX_Z, MIN_ESS, stock, target_of

VECTOR = np.array([0.5, -1.0], np.float32)
COVARIANCE = np.array([[1.5, 0.4], [0.4, 0.8]], np.float32)
TRIL = np.linalg.cholesky(COVARIANCE)
PROBS = np.array([0.2, 0.5, 0.3], np.float32)

ARGUMENTS = {
    "AsymmetricLaplace": (1.0, 2.0, 0.7),
    "AsymmetricLaplaceQuantile": (1.0, 2.0, 0.3),
    "BernoulliLogits": (np.array([-1.0, 2.0]),),
    "BernoulliProbs": (0.3,),
    "Beta": (np.array([0.5, 6.0]), np.array([0.7, 2.0])),
    "BetaBinomial": (2.0, 3.0, 9),
    "BetaNegativeBinomial": (8.0, 3.0, 4.0),
    "BetaProportion": (0.3, 5.0),
    "BinomialLogits": (2.0, 30),
    "BinomialProbs": (0.3, np.array([1, 7])),
    "CAR": (VECTOR, 0.5, 2.0, np.array([[0.0, 1], [1, 0]])),
    "CategoricalLogits": (np.log([PROBS, PROBS[::-1]]),),
    "CategoricalProbs": (np.array([0.4, 0.0, 0.6]),),
    "Cauchy": (1.0, 2.0),
    "Chi2": (3.0,),
    "CirculantNormal": lambda: dist.CirculantNormal(jnp.zeros(3), jnp.array([2.0, 0.5, 0.5])),
    "Dagum": (2.0, 3.0, 1.5),
    "Dirichlet": (np.array([0.4, 1.0, 5.0]),),
    "DirichletMultinomial": (6 * PROBS, 5),
    "DiscreteUniform": (-2, 3),
    "DoublyTruncatedPowerLaw": (-1.5, 1.0, 9.0),
    "EulerMaruyama": lambda: dist.EulerMaruyama(
        jnp.arange(2.0), lambda x, t: (-0.5 * x, 1.0 + 0 * x), dist.Normal()
    ),
    "ExpandedDistribution": (dist.Normal(VECTOR[:, None], 2), (2, 2)),
    "Exponential": (2.0,),
    "FoldedDistribution": (dist.Normal(1.0, 1.0),),
    "Gamma": (np.array([0.2, 1.0, 30.0]), 2.0),
    "GammaPoisson": (3.0, 0.5),
    "GaussianCopula": lambda: dist.GaussianCopula(
        dist.Exponential(), jnp.array([[1, 0.5], [0.5, 1]])
    ),
    "GaussianRandomWalk": (0.7, 2),
    "GaussianStateSpace": lambda: dist.GaussianStateSpace(
        2, jnp.eye(1) / 2, covariance_matrix=jnp.eye(1)
    ),
    "GeometricLogits": (-2.0,),
    "GeometricProbs": (0.6,),
    "Gompertz": (0.5, 2.0),
    "Gumbel": (1.0, 2.0),
    "HalfCauchy": (2.0,),
    "HalfNormal": (2.0,),
    "HurdleLogits": lambda: dist.HurdleLogits(dist.Poisson(2.0), -1.0),
    "HurdlePoisson": (0.3, 2.0),
    "HurdleProbs": lambda: dist.HurdleProbs(dist.Poisson(2.0), 0.3),
    "Independent": (dist.Laplace(VECTOR, 2), 1),
    "InverseGamma": (3.0, 2.0),
    "InverseWishart": (5.0, COVARIANCE),
    "InverseWishartCholesky": (5.0, COVARIANCE),
    "Kumaraswamy": (2.0, 3.0),
    "LKJ": (3, 2.0),
    "LKJCholesky": (3, 2.0),
    "Laplace": (1.0, 2.0),
    "LeftTruncatedDistribution": (dist.Normal(1000.0, 2.0), 1001.0),
    "LeftTruncatedGamma": (dist.Gamma(2.0, 1.0), 1.0),
    "Levy": (1.0, 2.0),
    "LogNormal": (1.0, 0.5),
    "LogUniform": (0.1, 50.0),
    "Logistic": (1.0, 2.0),
    "LowRankMultivariateNormal": (VECTOR, TRIL[:, :1], np.ones(2)),
    "LowerTruncatedPowerLaw": (-3.0, 2.0),
    "MaskedDistribution": (dist.Normal(1.0, 2.0), True),
    "MatrixNormal": (np.ones((2, 1)), TRIL, np.eye(1)),
    "MixtureGeneral": (
        dist.Categorical(PROBS),
        [dist.Normal(-2, 1), dist.Laplace(), dist.Normal(3, 1)],
    ),
    "MixtureSameFamily": (dist.Categorical(PROBS), dist.Poisson(np.array([1.0, 4, 9]))),
    "MultinomialLogits": (np.log(PROBS), 4),
    "MultinomialProbs": (PROBS, np.array([3, 20])),
    "MultivariateNormal": (VECTOR, COVARIANCE),
    "MultivariateStudentT": (5.0, VECTOR, TRIL),
    "NegativeBinomial2": (4.0, 2.0),
    "NegativeBinomialLogits": (3, 0.5),
    "NegativeBinomialProbs": (3, 0.4),
    "Normal": (1000.0, 2.0),
    "OrderedLogistic": (0.3, np.array([-1.0, 1.0])),
    "Pareto": (2.0, 3.0),
    "Poisson": (np.array([0.1, 3.0, 500.0]),),
    "ProjectedNormal": (VECTOR,),
    "RelaxedBernoulliLogits": (0.8, 0.5),
    "RightTruncatedDistribution": (dist.Logistic(), 1.0),
    "RightTruncatedGamma": (dist.Gamma(2.0, 1.0), 3.0),
    "SineBivariateVonMises": (0.5, -0.5, 2.0, 1.0, 0.4),
    "SineSkewed": (dist.VonMises(np.zeros(1), 1.0).to_event(1), np.array([0.5])),
    "SoftLaplace": (1.0, 2.0),
    "StudentT": (1.5, 50.0, 2.0),
    "TransformedDistribution": (dist.Normal(VECTOR, 1), transforms.OrderedTransform()),
    "TruncatedPolyaGamma": (),
    "TwoSidedTruncatedDistribution": (dist.Cauchy(), -1.0, 4.0),
    "TwoSidedTruncatedGamma": (dist.Gamma(2.0, 1.0), 1.0, 3.0),
    "Uniform": (-1.0, 3.0),
    "VonMises": (2.5, 1.5),
    "Weibull": (2.0, 1.5),
    "Wishart": (4.0, COVARIANCE),
    "WishartCholesky": (4.0, COVARIANCE),
    "ZeroInflatedLogits": (dist.Poisson(4.0), 0.0),
    "ZeroInflatedPoisson": (0.3, 4.0),
    "ZeroInflatedProbs": (dist.Binomial(6, 0.7), 0.3),
    "ZeroSumNormal": (2.0, (3,)),
}
REFUSED = {
    "HurdleGamma": (0.3, 2.0, 1.0),
    "HurdleLogNormal": (0.3, 0.0, 1.0),
    "IntervalCensoredDistribution": (dist.Normal(), False, True),
    "LeftCensoredDistribution": (dist.Normal(), True),
    "RightCensoredDistribution": (dist.Normal(), True),
}
# These have no draws to compare with: the first two by nature, the last without TensorFlow.
ELSEWHERE = {"Distribution", "Unit", "Delta", "ImproperUniform", "GaussianCopulaBeta"}


def make(name):
    arguments = (ARGUMENTS | REFUSED)[name]
    return arguments() if callable(arguments) else getattr(dist, name)(*arguments)


def test_no_distribution_is_left_out():
    classes = {name for name in dist.__all__ if inspect.isclass(getattr(dist, name))}
    distributions = {name for name in classes if issubclass(getattr(dist, name), dist.Distribution)}
    assert distributions == {*ARGUMENTS, *REFUSED, *ELSEWHERE}


def weighted_draws(fn, count):
    target, path = target_of(lambda: sample("x", fn)), None
    rng = np.random.default_rng(0)
    log_weights, values = [], []
    for _ in range(count):
        x = Supply(lambda _: rng.normal())
        path, log_weight = target.weight(x, path)
        log_weights.append(log_weight)
        values.append(target.evaluate("values", x, path)[1])
    return np.array(log_weights), np.array(values)


@pytest.mark.parametrize("name", ARGUMENTS)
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
        _, (log_weight,) = target_of(partial(sample, "y", fn, obs=value)).evaluate(
            "weight", {}, None
        )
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
    np.testing.assert_allclose(
        target.evaluate("values", x, None)[1], value.ravel(), rtol=1e-3, atol=1e-6
    )


@pytest.mark.parametrize(
    "name", ["Exponential", "Gamma", "HalfCauchy", "Laplace", "Poisson", "Weibull"]
)
def test_the_far_tails_keep_their_order_and_their_weight(name):
    target = target_of(lambda: sample("x", make(name)))
    addresses = target.weight(stock(0))[0].addresses
    points = [dict.fromkeys(addresses, z) for z in (10.0, 11.0, 12.0, 25.0)]
    assert np.all(np.diff([target.evaluate("values", x, None)[1] for x in points], axis=0) > 0)
    assert all(np.isfinite(target.weight(x)[1]) for x in points)


def test_a_category_that_the_prior_all_but_excludes_keeps_its_exact_mass():
    logits = np.array([0.0, -500.0, 0.0])
    target = target_of(lambda: sample("x", dist.Categorical(logits=logits)))
    x = dict.fromkeys(target.weight(stock(0))[0].addresses, 0.0)
    path, log_weight = target.weight(x)
    _, low, high, _ = target.cells(x, path)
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
