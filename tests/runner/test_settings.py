"""Under JAX's transformations and settings, a run works in full or is refused."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.infer import MCMC

from numpyro_npimcmc import NPHMC, NPMH, log_likelihood
from tests import known
from tests.checks import assert_same_draws, run

MODEL = known.random_length_loop


def make(**options):
    return MCMC(NPHMC(MODEL), num_warmup=20, num_samples=30, progress_bar=False, **options)


@pytest.mark.parametrize("options", [{}, {"num_chains": 2, "chain_method": "vectorized"}])
def test_draws_come_out_of_jit_whole(options):
    def draws(key):
        mcmc = make(**options)
        mcmc.run(key)
        return mcmc.get_samples(), mcmc.get_samples(group_by_chain=True)

    jitted = jax.jit(draws)
    for key in map(jax.random.key, (0, 1)):
        for ours, expected in zip(jitted(key), draws(key), strict=True):
            assert type(ours) is dict
            assert_same_draws(ours, expected)


def test_reading_a_site_under_jit_is_refused_with_the_cure():
    def mean(key):
        mcmc = make()
        mcmc.run(key)
        return mcmc.get_samples()["q"].mean()

    with pytest.raises(TypeError, match="return all of it"):
        jax.jit(mean)(jax.random.key(0))


@pytest.mark.parametrize("function", [jax.numpy.mean, lambda x: x - 1])
def test_mapping_over_draws_under_jit_is_refused(function):
    def mapped(key):
        mcmc = make()
        mcmc.run(key)
        return jax.tree.map(function, mcmc.get_samples())

    with pytest.raises(TypeError, match="return all of it"):
        jax.jit(mapped)(jax.random.key(0))


def test_a_postprocess_fn_is_refused_with_the_cure():
    with pytest.raises(TypeError, match=r"postprocess_fn.*get_samples"):
        make(postprocess_fn=lambda z: jax.tree.map(abs, z)).run(jax.random.key(0))


def test_another_default_platform_is_refused_unless_the_cpu_is_selected(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with pytest.raises(RuntimeError, match=r"GPU.*set_platform"):
        make().run(jax.random.key(0))
    with jax.default_device(jax.devices("cpu")[0]):
        assert len(run(NPMH(MODEL), num_warmup=0, num_samples=3).get_samples()["q"]) == 3


@pytest.mark.parametrize("kernel", [NPMH, NPHMC])
def test_jaxs_search_for_nan_changes_nothing(kernel):
    expected = run(kernel(MODEL), num_warmup=20, num_samples=50).get_samples()
    with jax.debug_nans(True):
        samples = run(kernel(MODEL), num_warmup=20, num_samples=50).get_samples()
        assert np.isfinite(log_likelihood(MODEL, samples)["y"]).all()
    assert_same_draws(samples, expected)


@pytest.mark.parametrize("jit", [True, False])
def test_forbidding_rank_promotion_changes_nothing(jit):
    def model():
        sample("z", dist.Categorical(np.full((2, 3), 1 / 3)).expand([4, 2]))
        sample("x", dist.Gamma(np.ones(2), np.ones(2)).expand([4, 2]))

    def draws():
        return run(NPHMC(model, jit=jit, num_steps=1), num_warmup=0, num_samples=3).get_samples()

    with jax.numpy_rank_promotion("raise"):
        samples = draws()
    assert_same_draws(samples, draws())
