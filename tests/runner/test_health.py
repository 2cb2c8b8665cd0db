"""A run that went badly says so when it ends, and no other run does."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from numpyro.infer import MCMC

import numpyro_npimcmc as npi
from tests import known
from tests.checks import run
from tests.kernels.test_drop_in import eight_schools


def caught(kernel, num_warmup=300, num_samples=600, **options):
    """The messages, by category."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        run(kernel, num_warmup=num_warmup, num_samples=num_samples, **options)
    ours = [each for each in records if issubclass(each.category, npi.SamplerWarning)]
    assert len({each.category for each in ours}) == len(ours), "one of each at most"
    assert all(each.filename.endswith("checks.py") for each in ours), "at the caller's line"
    return {each.category: str(each.message) for each in ours}


def locked():
    """All three would have to change at once, and the rest must stay."""
    sample("y", dist.Normal(sample("z", dist.Normal().expand([3])), 0.01), obs=0.0)
    side = sample("side", dist.Bernoulli(0.5))
    sample("w", dist.Normal(sample("x", dist.Normal(0, 2).expand([8])), 0.01), obs=2.0 * side - 1)


def ridge():
    narrow = sample("narrow", dist.Normal().expand([2]))
    sample("y", dist.Normal(narrow[0] - narrow[1], 0.01), obs=0.0)
    sample("wide", dist.Normal())


def indefinite():
    """The factorisation fails wherever the correlation passes one."""
    r = sample("r", dist.Normal())
    covariance = jnp.eye(30) + r * (jnp.eye(30, k=15) + jnp.eye(30, k=-15))
    factor("y", 0.01 * jnp.linalg.cholesky(covariance).sum())


def with_fixed_sites():
    """Nothing here is stuck: the priors allow one value, or a sibling moves."""
    sample("one", dist.DiscreteUniform(3, 3))
    sample("sure", dist.Bernoulli(1.0))
    sample("point", dist.Delta(2.0))
    sample("whole", dist.Dirichlet(jnp.ones(1)))
    factor("decided", -100.0 * sample("use_0", dist.Bernoulli(0.5)))
    sample("use_1", dist.Bernoulli(0.5))


@pytest.mark.parametrize(
    "model", [eight_schools, with_fixed_sites, known.CASES["random_shape"].model]
)
def test_a_healthy_run_is_silent(model):
    assert not caught(npi.NPHMC(model), num_chains=2, chain_method="sequential")


@pytest.mark.parametrize("model", [locked, indefinite])
def test_a_trial_run_is_silent(model):
    assert not caught(npi.NPHMC(model), num_warmup=50, num_samples=100)


def test_a_discrete_site_that_never_moved():
    assert "'side' never moved" in caught(npi.NPDHMC(locked))[npi.StuckSiteWarning]


def test_a_chain_that_never_moved():
    found = caught(npi.NPHMC(ridge, step_size=1.0, jumps=False, adapt_mass_matrix=False))
    assert "'narrow', 'wide' never moved" in found[npi.StuckSiteWarning]


def test_few_effective_draws_in_the_log_weight_name_the_slowest_site():
    kernel = npi.NPHMC(eight_schools, step_size=0.003, num_steps=1, jumps=False)
    message = caught(kernel)[npi.MixingWarning]
    assert "the log weight has about" in message and "The slowest site is" in message


@pytest.mark.parametrize("method", ["sequential", "vectorized", npi.processes(1, progress=False)])
def test_chains_that_disagree_on_a_count(method):
    kernel = npi.NPDHMC(locked)
    mcmc = MCMC(kernel, num_warmup=100, num_samples=400, num_chains=2, chain_method=method)
    mcmc.progress_bar = False
    start = {"side": np.array([0, 1]), "x": np.array([[-1.0] * 8, [1.0] * 8])}
    with pytest.warns(npi.HealthWarning) as records:
        mcmc.run(jax.random.key(0), init_params=start)
    (mixing,) = (each for each in records if each.category is npi.MixingWarning)
    (stuck,) = (each for each in records if each.category is npi.StuckSiteWarning)
    assert "site 'side'" in str(mixing.message) and "chain 0, 1" in str(stuck.message)


def test_many_divergences():
    def model():
        sample("mu", dist.Normal())
        factor("cliff", -1e4 * jnp.maximum(sample("theta", dist.Normal()) - 1, 0) ** 2)

    message = caught(npi.NPHMC(model, step_size=0.5, adapt_mass_matrix=False))[
        npi.DivergenceWarning
    ]
    assert "site 'theta'" in message and "target_accept_prob" in message


def test_trajectories_at_their_cap():
    message = caught(npi.NPHMC(ridge, dense_mass=False, max_tree_depth=3))[npi.TrajectoryCapWarning]
    assert "cap of 7 steps" in message and "'narrow'" in message
    assert not caught(npi.NPHMC(ridge, max_tree_depth=6))


def test_many_nan_weights():
    message = caught(npi.NPHMC(indefinite))[npi.NaNWarning]
    assert "site 'y'" in message and "enable_x64" in message


def test_a_category_can_be_filtered():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", npi.HealthWarning)
        assert len(run(npi.NPDHMC(locked), num_samples=400).get_samples()["side"]) == 400
