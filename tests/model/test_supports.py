"""Distributions whose support, parts or size a shortcut would get wrong."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints, transforms
from numpyro.infer import init_to_value
from scipy import stats

from numpyro_npimcmc import NPHMC, NPMH, Predictive
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import continuous
from numpyro_npimcmc.target import address, held
from tests.checks import assert_mean, run, stock, target_of
from tests.known import N, mean_under

GRID = np.linspace(-12, 12, 24_001)
COIN = dist.Categorical(np.ones(2) / 2)


class PositiveNormal(dist.Normal):
    support = constraints.positive


class Unchecked(dist.Distribution):
    """Like many users' classes, it never looks at its support."""

    support = constraints.interval(0, 1)

    def log_prob(self, value):
        return jnp.zeros(jnp.shape(value))


def with_support(fn, support):
    fn.support = support
    return fn


def transformed(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


HALF_NORMAL = math.sqrt(2 / math.pi)
PRIORS = {
    "bounded parts": (lambda: dist.MixtureGeneral(COIN, [dist.Uniform(0, 3), dist.Uniform()]), 1.0),
    "unchecked part": (lambda: dist.MixtureGeneral(COIN, [dist.Uniform(0, 3), Unchecked()]), 1.0),
    "subclass": (PositiveNormal, HALF_NORMAL),
    "instance": (lambda: with_support(dist.Normal(), constraints.positive), HALF_NORMAL),
    "count instance": (
        lambda: with_support(dist.Poisson(1.0), constraints.positive_integer),
        1 / (1 - math.exp(-1)),
    ),
    "no density": (lambda: transformed(dist.Normal(), transforms.AbsTransform()), HALF_NORMAL),
    "domain": (
        lambda: transformed(dist.Normal(), transforms.AffineTransform(0, 1, constraints.positive)),
        HALF_NORMAL,
    ),
    "reflection": (
        lambda: transformed(
            dist.Exponential(), transforms.AffineTransform(0, -2, constraints.positive)
        ),
        -2.0,
    ),
    "shifted count": (
        lambda: transformed(dist.Poisson(3.0), transforms.AffineTransform(1, 1)),
        4.0,
    ),
    "atom among counts": (
        lambda: dist.MixtureGeneral(
            COIN, [dist.Delta(0), dist.Poisson(4.0)], support=constraints.nonnegative_integer
        ),
        2.0,
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_keeps_its_mean_without_validation(name):
    make, exact = PRIORS[name]
    with numpyro.validation_enabled(False):
        assert_mean(run(NPHMC(lambda: sample("x", make()))).get_samples()["x"], exact)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    "prior",
    [
        dist.Uniform,
        dist.LogUniform,
        lambda low, high: dist.TruncatedNormal(low=low, high=high),
        lambda low, high: dist.DiscreteUniform(jnp.floor(low).astype(int), int(high)),
    ],
)
@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_bounds_that_cross_have_no_weight(prior, jit):
    target = target_of(lambda: sample("x", prior(sample("low", dist.Normal(3.5, 1)), 3.0)), jit)
    weights = [target.weight(stock(0) | {address("low"): z} | ZEROS)[1] for z in (-1.0, 1.0)]
    assert math.isfinite(weights[0])
    assert weights[1] == -math.inf


ZEROS = {address("x", (), discrete): 0.0 for discrete in (False, True)}


@pytest.mark.parametrize("validates", [None, False])
def test_data_outside_the_support_have_no_weight_without_validation(validates):
    with numpyro.validation_enabled(False):
        for fn in dist.Uniform(validate_args=validates), Unchecked(), PositiveNormal():
            assert target_of(lambda fn=fn: sample("y", fn, obs=-0.5)).weight({})[1] == -math.inf


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("fn", [dist.Bernoulli(1.0), dist.Categorical(np.array([0.0, 1.0]))])
def test_a_held_value_of_chance_zero_has_no_weight(fn, jit):
    target = target_of(lambda: sample("n", fn), jit)
    (key,) = target.weight(stock(0))[0].addresses
    assert target.weight({key: held(0)})[1] == -math.inf
    assert target.weight({key: held(1)})[1] == pytest.approx(0, abs=1e-6)


def test_a_held_value_that_leaves_its_support_has_no_weight_without_validation():
    def model():
        t = sample("t", dist.Uniform(0, 5))
        k = sample("k", dist.DiscreteUniform(0, jnp.floor(t).astype(int)))
        sample("y", dist.Normal(k), obs=3.0)
        sample("coin", dist.Bernoulli(sample("p", dist.Beta(2, 2))))

    exact = mean_under(
        N[:5] + 0.5, [np.log(stats.norm.pdf(3, N[: f + 1]).mean()) for f in range(5)]
    )
    with numpyro.validation_enabled(False):
        assert_mean(run(NPHMC(model), num_samples=3000).get_samples()["t"], exact)


def spike_and(*others):
    return dist.MixtureGeneral(COIN, [*others, dist.Normal()], support=constraints.real)


@pytest.mark.parametrize(
    "make",
    [
        lambda: spike_and(dist.Delta(0.0)),
        lambda: spike_and(dist.Poisson(1.0)),
        lambda: spike_and(spike_and(dist.HurdleGamma(0.5, 1.0, 1.0))),
        lambda: transformed(spike_and(dist.Delta(0.0)), transforms.ExpTransform()),
        lambda: dist.MixtureSameFamily(COIN, dist.Delta(np.zeros(2))),
    ],
)
def test_an_atom_inside_a_continuous_site_is_refused_with_the_cure(make):
    with pytest.raises(ModelError, match=r"'effect'.*`if`"):
        target_of(lambda: sample("effect", make())).weight(stock(0))


def test_a_part_beyond_the_support_of_its_mixture_gets_a_warning():
    fn = dist.MixtureGeneral(COIN, [dist.Uniform(), dist.Uniform(0, 3)])
    with pytest.warns(UserWarning, match="'x' reaches beyond the support"):
        x = run(NPHMC(lambda: sample("x", fn))).get_samples()["x"]
    assert_mean(x, 0.5)


def test_a_scaled_count_gets_a_warning():
    fn = transformed(dist.Poisson(3.0), transforms.AffineTransform(0, 2))
    with pytest.warns(UserWarning, match="'x' has a Jacobian"):
        assert_mean(run(NPMH(lambda: sample("x", fn))).get_samples()["x"], 6.0)


def test_a_shifted_count_takes_an_initial_value_and_sizes_predictions():
    def model():
        if sample("coin", dist.Bernoulli(0.5)):
            deterministic("length", len(range(sample("n", PRIORS["shifted count"][0]()))))

    kernel = NPHMC(model, init_strategy=init_to_value(values={"coin": 1, "n": 9}))
    samples = run(kernel, num_warmup=0, num_samples=50).get_samples()
    again = Predictive(model, samples)(jax.random.key(0))
    np.testing.assert_array_equal(again["length"], samples["n"])


@pytest.mark.parametrize(
    ("low", "high"), [(0, np.array([1, 5])), (np.array([-1, 3]), np.array([1, 4]))]
)
def test_enumerated_elements_keep_their_own_bounds(low, high):
    def model():
        mean = sample("mean", dist.Normal())
        with plate("rows", 2):
            shift = sample(
                "shift", dist.DiscreteUniform(low, high), infer={"enumerate": "parallel"}
            )
            sample("y", dist.Normal(mean + shift), obs=np.array([4.0, 4.0]))

    rows = [np.arange(a, b + 1) for a, b in np.broadcast(low, high)]
    exact = sum(np.log(stats.norm.pdf(4, 0.3 + row).mean()) for row in rows)
    assert target_of(model).weight({address("mean"): 0.3})[1] == pytest.approx(exact, rel=1e-5)
    draws = Predictive(model, {"mean": np.zeros(50)}, infer_discrete=True)(jax.random.key(0))
    assert all(
        set(column.tolist()) <= set(row) for column, row in zip(draws["shift"].T, rows, strict=True)
    )


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    "fn",
    [dist.DiscreteUniform(0, 10**8), dist.Poisson(1e8), dist.Binomial(10**9, 0.3)],
    ids=lambda fn: type(fn).__name__,
)
def test_large_counts_keep_their_last_digit(fn, jit):
    target = target_of(lambda: deterministic("odd", sample("k", fn) % 2), jit)
    assert_mean([target.evaluate("values", stock(seed))[1][1] for seed in range(400)], 0.5)


def test_padding_that_would_round_a_large_count_says_so():
    def model():
        if sample("coin", dist.Bernoulli(0.5)):
            sample("k", dist.DiscreteUniform(0, 10**8))

    with pytest.warns(UserWarning, match="'k' are padded.*enable_x64"):
        run(NPMH(model), num_warmup=0, num_samples=100)


@pytest.mark.filterwarnings("ignore:A proposal passed the largest count")
def test_a_count_under_a_vague_rate_does_not_saturate():
    def model():
        n = sample("n", dist.Poisson(jnp.exp(sample("log_rate", dist.Normal(0, 10)))))
        sample("y", dist.Binomial(n, 0.5), obs=10)

    exact = mean_under(
        GRID, stats.norm.logpdf(GRID, 0, 10) + stats.poisson.logpmf(10, np.exp(GRID) / 2)
    )
    assert_mean(run(NPHMC(model), num_warmup=1000).get_samples()["log_rate"], exact)


@pytest.mark.parametrize(
    "model",
    [
        lambda: sample("n", dist.Poisson(1e10)),
        lambda: scan(lambda c, _: (sample("n", dist.Poisson(1e7)), None), 0, None, length=2),
    ],
)
def test_a_count_too_large_to_hold_is_refused_with_the_cure(model):
    with pytest.raises(ModelError, match=r"'n'.*enable_x64"):
        target_of(model).weight(stock(0))
    with jax.enable_x64(True):
        assert math.isfinite(target_of(model).weight(stock(0))[1])


def test_a_chance_may_reach_zero():
    def model():
        sample("coin", dist.Bernoulli(1 - sample("k", dist.DiscreteUniform(0, 10)) * 0.1))

    assert_mean(run(NPHMC(model)).get_samples()["coin"], 0.5)


def test_a_latent_delta_counts_its_density_in_every_row():
    def model():
        with plate("rows", 3):
            sample("x", dist.Delta(1.0, log_density=-2.0))

    assert target_of(model).weight({})[1] == -6.0


# The checks at run time


def test_a_wrong_shortcut_stops_the_run_and_names_the_site(monkeypatch):
    wrong = continuous._TRANSPORTS[dist.Normal]
    monkeypatch.setitem(continuous._TRANSPORTS, dist.Logistic, wrong)
    with pytest.raises(ModelError, match=r"'effect'.*Logistic"):
        run(NPHMC(lambda: sample("effect", dist.Logistic(jnp.zeros(7), 1.0))))


def test_a_value_outside_its_own_support_stops_the_run():
    def model():
        fn = dist.Uniform(0.0, 1.0)
        fn._support = constraints.interval(0.0, 0.01)
        sample("effect", fn)

    with pytest.raises(ModelError, match=r"'effect'.*outside its support"):
        run(NPHMC(model))


@pytest.mark.parametrize(
    "fn",
    [dist.Gamma(1e-3, 1e-3), dist.Beta(1e-2, 1e-2), dist.Normal(1e6, 1e-3), dist.Gamma(1e7, 1.0)],
)
def test_the_check_raises_no_false_alarm_where_values_run_out_of_digits(fn):
    mcmc = run(NPMH(lambda: sample("x", fn.expand([5]))), num_warmup=20, num_samples=20)
    assert np.isfinite(mcmc.get_samples()["x"]).all()
