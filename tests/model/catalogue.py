"""Arguments for every distribution of NumPyro."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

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
