"""Scripts written for NUTS keep working, and give its answers."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, infer, plate, sample

from numpyro_npimcmc import NPHMC
from tests import known
from tests.checks import (
    assert_case,
    assert_mean,
    assert_same_draws,
    mostly_slow,
    run,
    run_script,
    standard_error,
)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(100, 3))
LABELS = RNG.random(100) < 1 / (1 + np.exp(-X @ [1.0, -2.0, 0.0]))
GRID = np.linspace(-1, 1, 15)
CURVE = np.sin(3 * GRID) + 0.2 * RNG.normal(size=15)


def eight_schools():
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("schools", 8):
        theta = deterministic("theta", mu + tau * sample("offset", dist.Normal()))
        noise = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
        sample("y", dist.Normal(theta, noise), obs=np.array([28.0, 8, -3, 7, -1, 1, 18, 12]))


def logistic_regression():
    beta = sample("beta", dist.Normal(0, 2).expand([3]).to_event(1))
    sample("y", dist.Bernoulli(logits=sample("intercept", dist.StudentT(3)) + X @ beta), obs=LABELS)


def gaussian_process():
    variance, length, noise = (
        sample(name, dist.LogNormal(-1, 1)) for name in ("variance", "length", "noise")
    )
    kernel = variance * jnp.exp(-0.5 * ((GRID[:, None] - GRID) / length) ** 2)
    sample("y", dist.MultivariateNormal(0, kernel + (noise + 1e-4) * jnp.eye(15)), obs=CURVE)


@pytest.mark.parametrize(
    "model", mostly_slow([eight_schools, logistic_regression, gaussian_process])
)
def test_it_agrees_with_nuts(model):
    ours, theirs = (run(k(model), num_samples=3000).get_samples() for k in (NPHMC, infer.NUTS))
    assert {name: x.shape for name, x in ours.items()} == {
        name: x.shape for name, x in theirs.items()
    }
    for name in ours:
        for a, b in zip(*(np.reshape(s[name], (3000, -1)).T for s in (ours, theirs)), strict=True):
            for f in (np.arcsinh, lambda x, b=b: np.abs(x - np.median(b)) < np.std(b)):
                assert_mean(f(a), f(b).mean(), standard_error(f(b)))
    assert infer.log_likelihood(model, ours)["y"].shape[0] == 3000
    assert "y" in infer.Predictive(model, ours)(jax.random.key(0))


def regression(x, y, options=None, link="identity"):
    mean = sample("slope", dist.Normal(0, options["width"] if options else 1.0)) * x
    if link == "identity" and sample("has_intercept", dist.Bernoulli(0.5)):
        mean = mean + sample("intercept", dist.Normal())
    sample("y", dist.Normal(mean), obs=y)


def fit(*args, **options):
    return run(NPHMC(regression), *args, num_warmup=20, num_samples=20, **options).get_samples()


def test_the_type_of_the_arguments_does_not_matter():
    expected = fit(GRID, CURVE)
    frame = pd.DataFrame({"x": GRID, "y": CURVE})
    assert_same_draws(fit(jnp.array(GRID), jnp.array(CURVE), {"width": 1.0}, "identity"), expected)
    assert_same_draws(fit(GRID, CURVE.tolist(), None), expected)
    assert_same_draws(fit(frame["x"], frame["y"]), expected)
    assert_same_draws(fit(GRID, CURVE, jit_model_args=True), expected)


@pytest.mark.parametrize("options", [{}, {"jit_model_args": True}])
@pytest.mark.parametrize("progress_bar", [False, True])
def test_new_or_changed_data_are_never_stale(options, progress_bar):
    y, closed_over = CURVE.copy(), GRID.copy()
    mcmc = infer.MCMC(
        NPHMC(lambda y: regression(closed_over, y)), num_warmup=20, num_samples=20, **options
    )
    mcmc.progress_bar = progress_bar
    mcmc.run(jax.random.key(0), y)
    y += 1
    closed_over *= 2
    mcmc.run(jax.random.key(0), y)
    assert_same_draws(mcmc.get_samples(), fit(2 * GRID, CURVE + 1))
    mcmc.run(jax.random.key(0), -y)
    assert_same_draws(mcmc.get_samples(), fit(2 * GRID, -CURVE - 1))


def test_64_bit_mode():
    def model():
        sample("y", dist.Normal(sample("x", dist.Normal(1e9, 1)), 1), obs=1e9 + 1)

    with jax.enable_x64(True):
        x = run(NPHMC(model)).get_samples()["x"]
        assert x.dtype == np.float64
        assert_mean(x - 1e9, 0.5)
        case = known.CASES["simplex_of_random_length"]
        assert_case(case, NPHMC(case.model), num_samples=3000)


def first_draw(init_params=None, **options):
    def model():
        k = sample("k", dist.Poisson(2.0))
        sample("rates", dist.Gamma(2.0, 1.0).expand([k]))

    kernel = NPHMC(model, step_size=1e-5, num_steps=1, jumps=False, **options)
    mcmc = infer.MCMC(kernel, num_warmup=0, num_samples=1, progress_bar=False)
    mcmc.run(jax.random.key(0), init_params=init_params)
    return mcmc.get_samples()["rates"][0]


def test_initial_values():
    rates = np.linspace(0.1, 20, 9)
    strategy = infer.init_to_value(values={"k": 9, "rates": rates})
    np.testing.assert_allclose(first_draw(init_strategy=strategy), rates, rtol=1e-3)
    np.testing.assert_allclose(first_draw({"k": 9, "rates": np.log(rates)}), rates, rtol=1e-3)
    np.testing.assert_allclose(
        first_draw({"k": 2}, init_strategy=infer.init_to_mean), [2, 2], rtol=1e-3
    )
    assert (
        np.abs(np.log(first_draw({"k": 9}, init_strategy=infer.init_to_uniform(radius=0.1)))).max()
        < 0.11
    )
    assert math.isfinite(first_draw({"k": 1}, init_strategy=infer.init_to_median())[0])
    with pytest.warns(UserWarning, match=r"\['kk'\] were not used"):
        first_draw({"kk": 1})


def test_a_pickle_continues_in_a_fresh_process_as_the_original_does(tmp_path):
    mcmc = run(
        NPHMC(known.polynomial_degree, momentum_refresh=0.5), num_warmup=100, num_samples=100
    )
    first = mcmc.get_samples()
    (tmp_path / "in").write_bytes(pickle.dumps(mcmc))
    script = """
import pickle, sys, jax
mcmc = pickle.load(open(sys.argv[1] + "/in", "rb"))
first = mcmc.get_samples()
mcmc.post_warmup_state = mcmc.last_state
mcmc.run(jax.random.key(5))
pickle.dump((first, mcmc.get_samples()), open(sys.argv[1] + "/out", "wb"))
"""
    run_script(script, str(tmp_path))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(jax.random.key(5))
    for theirs, ours in zip(
        pickle.loads((tmp_path / "out").read_bytes()), (first, mcmc.get_samples()), strict=True
    ):
        assert_same_draws(theirs, ours)
