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
from numpyro_npimcmc.moves.ledger import Ledger
from numpyro_npimcmc.runner import health
from tests import known
from tests.checks import mostly_slow, run, run_script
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
    message = caught(npi.NPDHMC(locked))[npi.StuckSiteWarning]
    assert "'side' never moved" in message and "roughly 50%" in message


def test_a_coin_that_the_data_decide_is_silent():
    def model():
        mean = sample("slope", dist.Normal(0, 3)) if sample("use", dist.Bernoulli(0.5)) else 0.0
        sample("y", dist.Normal(mean, 1), obs=np.full(20, 2.0))

    assert not caught(npi.NPHMC(model))


def test_a_site_that_the_search_cannot_judge_is_said_to_be_so():
    def model():
        sample("x", dist.Normal())
        factor("rule", jnp.where(sample("coin", dist.Bernoulli(0.5)), 0.0, -jnp.inf))

    assert "either the data decide it" in caught(npi.NPMH(model))[npi.StuckSiteWarning]


def test_a_chain_that_never_moved():
    found = caught(npi.NPHMC(ridge, step_size=1.0, jumps=False, adapt_mass_matrix=False))
    assert "'narrow', 'wide' never moved" in found[npi.StuckSiteWarning]


def test_few_effective_draws_name_the_slowest_site():
    kernel = npi.NPHMC(eight_schools, step_size=0.003, num_steps=1, jumps=False)
    assert "has not mixed: site '" in caught(kernel)[npi.MixingWarning]


def two_wells():
    """The log weight is the same in both."""
    sample("y", dist.Normal(sample("x", dist.Normal()) ** 2, 0.005), obs=1.0)


@pytest.mark.parametrize(
    "method", mostly_slow(["sequential", "vectorized", npi.processes(1, progress=False), jax.vmap])
)
def test_chains_that_disagree_on_a_continuous_site(method):
    kernel = npi.NPHMC(two_wells, jumps=False)
    mcmc = MCMC(kernel, num_warmup=100, num_samples=300, num_chains=2, chain_method=method)
    mcmc.progress_bar = False
    with pytest.warns(npi.MixingWarning, match=r"site 'x' has an R-hat of \d{3}") as records:
        mcmc.run(jax.random.key(0), init_params={"x": np.array([-1.0, 1.0])})
    assert [each.category for each in records].count(npi.MixingWarning) == 1


@pytest.mark.slow
def test_parallel_chains_that_disagree_on_a_continuous_site():
    run_script("""
import numpyro
numpyro.set_host_device_count(2)
from tests.runner.test_health import test_chains_that_disagree_on_a_continuous_site as check
check("parallel")
""")


@pytest.mark.slow
def test_a_mixture_whose_chains_label_it_differently_is_silent():
    y = np.repeat([-3.0, 3.0], [4, 8]) + np.linspace(-0.2, 0.2, 12)

    def model():
        mu = sample("mu", dist.Normal(0, 3).expand([2]))
        sample("y", dist.Normal(mu[sample("z", dist.Bernoulli(0.5).expand([12]))], 0.3), obs=y)

    kernel = npi.NPHMC(model, jumps=False)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=600, num_chains=2, chain_method="sequential")
    start = {"mu": np.array([[-3.0, 3], [3, -3]]), "z": 1 * np.array([y > 0, y < 0])}
    with warnings.catch_warnings(action="error", category=npi.HealthWarning):
        mcmc.run(jax.random.key(0), init_params=start)
    assert np.ptp(np.mean(mcmc.get_samples(True)["mu"][..., 0], 1)) > 5


def test_few_effective_draws_in_the_log_weight_alone():
    rng = np.random.default_rng(0)
    series = {health.LOG_WEIGHT: np.sin(np.arange(600) * np.pi / 75)}
    with pytest.warns(npi.MixingWarning, match="the log weight has about"):
        health.report([health.Findings(Ledger(600), series, {})], {"x": rng.normal(size=(1, 600))})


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
