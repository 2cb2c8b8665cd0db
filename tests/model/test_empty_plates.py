"""A plate whose drawn size is zero holds empty sites, and NumPyro stays as it was elsewhere."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, plate, plate_stack, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions.distribution import COERCIONS
from numpyro.infer import init_to_median, init_to_value
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

import numpyro_npimcmc as npi
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import libraries
from numpyro_npimcmc.model.handler import Mode
from numpyro_npimcmc.target import Supply
from tests.checks import assert_mean, mostly_slow, run, run_script, stock, target_of

KEY = jax.random.key(0)
ENUMERATE = {"enumerate": "parallel"}
COUNTS = np.arange(40)
slow = pytest.mark.slow


def sources():
    k = sample("k", dist.Poisson(2.0))
    with plate("sources", k):
        x = sample("x", dist.Normal(1, 1))
    sample("y", dist.Normal(x.sum(), 1), obs=1.5)


POSTERIOR = special.softmax(
    stats.poisson.logpmf(COUNTS, 2) + stats.norm.logpdf(1.5, COUNTS, np.sqrt(COUNTS + 1))
)


@pytest.mark.parametrize("kernel", mostly_slow([npi.NPHMC, npi.NPDHMC, npi.NPMH]))
def test_the_posterior_has_its_mass_at_zero(kernel):
    k = run(kernel(sources), num_samples=8000).get_samples()["k"]
    assert_mean(k, COUNTS @ POSTERIOR)
    assert_mean(k == 0, POSTERIOR[0])


PARALLEL = """
import numpyro
numpyro.set_host_device_count(2)
from numpyro_npimcmc import NPMH
from tests.checks import run
from tests.model.test_empty_plates import refuses_an_empty_plate, sources

mcmc = run(NPMH(sources), num_warmup=0, num_samples=200, num_chains=2, chain_method="parallel")
assert not mcmc.get_samples(group_by_chain=True)["k"].min(1).any()
assert refuses_an_empty_plate()
"""


@slow
def test_parallel_chains_visit_zero():
    run_script(PARALLEL)


def all_kinds_of_site(k):
    with numpyro.plate("p", k) as i:
        x = sample("x", dist.Normal(1.0 * i))
        deterministic("twice", 2 * x)
        z = sample("z", dist.Bernoulli(0.3))
        sample("seen", dist.Normal(x, 9), obs=jnp.ones(2)[i])
        sample("listed", dist.Normal(x, 9), obs=[1.0, 2.0][:k])
        sample("partly", dist.Normal(x, 9), obs=jnp.ones(2)[i], obs_mask=i > 0)
        factor("f", 8 - 0.1 * x**2)  # makes up for the observations
    return x.sum() + jnp.arange(2)[z].sum()


def multivariate(k):
    with plate("p", k):
        x = sample("x", dist.Dirichlet(jnp.ones(3)))
        sample("normal", dist.MultivariateNormal(x, jnp.eye(3)))
        sample("factor", dist.LKJCholesky(2))
        sample("counts", dist.Multinomial(3, x))
        sample("seen", dist.Dirichlet(x + 1), obs=jnp.ones((k, 3)) / 3)
    return x.sum()


def nested(k):
    with plate("outer", 2, dim=-1), plate("inner", size=k, dim=-3):
        x = sample("x", dist.Normal())
    with plate_stack("stack", [2, k]):
        sample("stacked", dist.Beta(2.0, 2.0))
    with plate("rows", k + 1), plate("columns", 0):
        assert sample("never", dist.Normal()).shape == (0, k + 1)
    with plate("p", k), handlers.reparam(config={"centred": LocScaleReparam(0)}):
        sample("centred", dist.Normal(1.0, 2.0))
    return x.sum()


def enumerated(k):
    with plate("p", k):
        z = sample("z", dist.Bernoulli(0.3), infer=ENUMERATE)
        x = sample("x", dist.Normal(z))
        sample("seen", dist.Normal(x + z, 9), obs=jnp.ones(k))
    factor("balance", 3.0 * k)  # each observation costs about that, so both sizes stay likely
    return x.sum()


def enumerated_outside(k):
    z = sample("z", dist.Bernoulli(0.3), infer=ENUMERATE)
    with plate("p", k):
        x = sample("x", dist.Normal(z))
        sample("seen", dist.Normal(x + z, 9), obs=jnp.ones(k))
    factor("balance", 3.0 * k)
    return x.sum()


def scanned(k):
    def step(total, _):
        with plate("p", k):
            return sample("x", dist.Normal(total)).sum(), None

    return scan(step, 0.0, None, length=2)[0]


def none_or_two(body):
    def model():
        k = 2 * sample("pairs", dist.Bernoulli(0.5))
        sample("y", dist.Normal(body(k), 9), obs=1.0)

    return model


BODIES = [all_kinds_of_site, enumerated, multivariate, nested, scanned, enumerated_outside]


@pytest.mark.parametrize("body", mostly_slow(BODIES))
def test_empty_sites_add_nothing_to_the_weight(body):
    for jit in (True, False):
        path, weight = target_of(none_or_two(body), jit).weight(Supply(lambda _: -1.0))
        assert [address.site for address in path.addresses] == ["pairs"]
        assert weight == pytest.approx(stats.norm.logpdf(1, 0, 9), rel=1e-5)


@pytest.mark.parametrize("body", [BODIES[0], *(pytest.param(b, marks=slow) for b in BODIES[1:])])
def test_results_can_be_read_where_sites_are_empty(body):
    model = none_or_two(body)
    mcmc = run(npi.NPHMC(model), num_warmup=20, num_samples=200)
    samples = mcmc.get_samples()
    is_empty = np.asarray(samples["pairs"] == 0)
    assert 0 < is_empty.mean() < 1
    np.testing.assert_array_equal(np.isnan(samples["x"]).reshape(200, -1).all(1), is_empty)
    assert npi.get_draws(mcmc)[int(is_empty.argmax())].sites["x"].size == 0
    np.testing.assert_allclose(npi.summary(mcmc).sites["x"]["present"], 1 - is_empty.mean())
    if body in (enumerated, enumerated_outside):
        z = npi.Predictive(model, samples, infer_discrete=True)(KEY)["z"]
        is_absent = np.isnan(z).reshape(200, -1).all(1)
        np.testing.assert_array_equal(is_absent, is_empty & (body is enumerated))
        samples = samples | {"z": z}
    pointwise = npi.log_likelihood(model, samples)
    np.testing.assert_allclose(pointwise["y"][is_empty], stats.norm.logpdf(1, 0, 9), rtol=1e-5)
    prior = npi.Predictive(model, num_samples=20)(KEY)
    np.testing.assert_array_equal(np.isnan(prior["x"]).reshape(20, -1).all(1), prior["pairs"] == 0)
    if body in (all_kinds_of_site, multivariate):
        np.testing.assert_array_equal(np.isnan(pointwise["seen"]).all(1), is_empty)
        assert len(npi.to_arviz(mcmc).observed_data["seen"]) == 2


@slow
def test_paths_join_around_empty_plates():
    def model():
        total = 0.0
        for i in range(8):
            if sample(f"use_{i}", dist.Bernoulli(0.5)):
                with plate(f"p_{i}", sample(f"k_{i}", dist.DiscreteUniform(0, 1))):
                    total += sample(f"x_{i}", dist.Normal()).sum()
        sample("y", dist.Normal(total), obs=1.0)

    compiled, replay = target_of(model), target_of(model, jit=False)
    for seed in range(40):
        found, expected = (target.weight(stock(seed))[1] for target in (compiled, replay))
        assert found == pytest.approx(expected, rel=1e-5)
    assert compiled.scribe.lessons.active


@slow
@pytest.mark.parametrize("jit", [True, False])
def test_a_chain_can_start_with_an_empty_plate(jit, recwarn):
    start = init_to_value(values={"k": 0, "x": jnp.zeros(0)})
    kernel = npi.NPMH(sources, init_strategy=start, jit=jit)
    assert run(kernel, num_warmup=0, num_samples=15).get_samples()["k"].max() > 0
    assert not any("initial values" in str(warning.message) for warning in recwarn)


def test_a_strategy_is_not_asked_for_an_empty_site():
    def model():
        with plate("p", 0):
            sample("x", dist.Dirichlet(jnp.ones(2)))
        sample("other", dist.Normal())

    mcmc = run(npi.NPMH(model, init_strategy=init_to_median), num_warmup=0, num_samples=3)
    assert mcmc.get_samples()["x"].shape == (3, 0, 2)


@pytest.mark.parametrize("infer", [{}, ENUMERATE])
@pytest.mark.parametrize("jit", [True, False])
def test_a_negative_size_is_refused(jit, infer):
    def model():
        sample("z", dist.Bernoulli(0.5), infer=infer)
        with plate("p", sample("k", dist.DiscreteUniform(-2, -2))):
            sample("x", dist.Normal())

    with pytest.raises(ModelError, match="Plate 'p' has the negative size -2"):
        target_of(model, jit).weight(stock(0))


def test_data_are_not_dropped_by_an_empty_plate():
    def model():
        with plate("p", 0):
            sample("y", dist.Normal(), obs=np.ones(3))

    with pytest.raises(ModelError, match=r"'y' has no elements.*shape \(3,\)"):
        target_of(model).weight(stock(0))


def refuses_an_empty_plate():
    try:
        plate("p", 0)
    except AssertionError:
        return True
    return False


@pytest.mark.parametrize("fails", [False, True])
def test_numpyro_is_unchanged_on_other_threads_and_afterwards(fails):
    def model():
        assert not refuses_an_empty_plate()
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(refuses_an_empty_plate).result()
        if fails:
            raise KeyboardInterrupt

    before = dict(vars(plate)), list(COERCIONS)
    with pytest.raises(KeyboardInterrupt) if fails else nullcontext():
        target_of(model).weight(stock(0))
    assert (dict(vars(plate)), COERCIONS) == before
    assert refuses_an_empty_plate()


def test_threads_may_leave_in_any_order():
    first, second = libraries.adapted_libraries(Mode()), libraries.adapted_libraries(Mode())
    before = dict(vars(plate))
    with ThreadPoolExecutor(1) as pool:
        first.__enter__()
        pool.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert refuses_an_empty_plate()
        assert not pool.submit(refuses_an_empty_plate).result()
        pool.submit(second.__exit__, None, None, None).result()
    assert dict(vars(plate)) == before


def test_without_the_override_the_model_fails(monkeypatch):
    monkeypatch.setattr(libraries, "allowing_empty_plates", nullcontext)
    with pytest.raises(AssertionError, match="size of plate"):
        target_of(sources).weight(Supply(lambda _: -3.0))
