"""Bad input ends in an error that names the cause and the cure, and loses nothing."""

import itertools
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, plate, sample
from numpyro.infer import MCMC, init_to_value

from numpyro_npimcmc import NPDHMC, NPHMC, NPMH
from tests.checks import assert_mean, assert_same_draws, run


def normal(name="x"):
    return sample(name, dist.Normal())


def endless_loop():
    for i in itertools.count():
        normal(f"x_{i}")


def endless_recursion(i=0):
    return normal(f"x_{i}") + endless_recursion(i + 1)


def loop_without_draws():
    x = normal()
    while x < 10:
        x = x - 1


def subsampling():
    with plate("data", 10, subsample_size=3):
        normal()


BAD = {
    "loop": (endless_loop, "x_10000.*run forever.*max_dim"),
    "loop without draws": (loop_without_draws, r"test_bad_input.py:\d+.*run forever"),
    "np.random on a rare path": (
        lambda: factor("f", np.random.rand() if normal() > 2.5 else 0.0),
        "random by other means",
    ),
    "recursion": (endless_recursion, "recurse forever.*setrecursionlimit"),
    "no weight": (
        lambda: sample("y", dist.Uniform(0, jnp.tanh(normal()) + 1.5), obs=3.0),
        "No trace with positive.*'y'",
    ),
    "NaN data": (lambda: sample("y", dist.Normal(normal()), obs=np.array([1, np.nan])), "'y'.*NaN"),
    "NaN weight": (lambda: factor("root", jnp.sqrt(normal() + 2)), "NaN at site 'root'"),
    "NaN on a branch": (lambda: factor("f", np.nan if normal() > 2 else 0.0), "NaN at site 'f'"),
    "negative scale": (lambda: sample("y", dist.Normal(0, 2 + normal())), "NaN at site 'y'"),
    "twice": (lambda: normal() + normal(), "'x' is used twice.*own name"),
    "no latents": (lambda: sample("y", dist.Normal(), obs=0.0), "no latent sites"),
    "subsampling": (subsampling, "'data' subsamples.*Remove"),
    "np.random": (
        lambda: factor("f", normal() * np.random.default_rng().random()),
        "np.random.*numpyro.sample",
    ),
    "np.random in a name": (lambda: normal(f"x_{np.random.default_rng().random()}"), "np.random"),
    "not an array": (lambda: deterministic("name", "ab"[int(normal() > 0)]), "'name' is a str"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_model_gets_a_clear_error_and_the_kernel_lives_on(name):
    bad, message = BAD[name]
    mcmc = MCMC(
        NPHMC(lambda good: normal() if good else bad()),
        num_warmup=0,
        num_samples=500,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), True)
    before = mcmc.get_samples()
    with pytest.raises(ValueError, match=message):
        mcmc.run(jax.random.key(0), False)
    assert_same_draws(mcmc.get_samples(), before)
    mcmc.run(jax.random.key(0), True)
    assert_same_draws(mcmc.get_samples(), before)


@pytest.mark.parametrize("progress_bar", [False, True])
@pytest.mark.parametrize("options", [{}, {"num_chains": 2, "chain_method": "vectorized"}])
def test_the_models_exception_arrives_with_its_traceback(options, progress_bar):
    def fails_late():
        if normal() > 2.5:
            return {}["missing"]

    mcmc = MCMC(NPHMC(fails_late), num_warmup=10, num_samples=100_000, **options)
    mcmc.progress_bar = progress_bar
    with pytest.raises(KeyError, match="missing") as caught:
        mcmc.run(jax.random.key(0))
    assert traceback.extract_tb(caught.tb)[-1].line == 'return {}["missing"]'


@pytest.mark.parametrize("afterwards", [lambda: 1 / 0, endless_loop, lambda: factor("nan", np.nan)])
def test_a_run_with_zero_weight_is_a_rejection_whatever_follows(afterwards):
    def model():
        x = normal()
        factor("constraint", jnp.where(x < 2, 0.0, -jnp.inf))
        if x >= 2:
            afterwards()

    x = run(NPHMC(model), num_warmup=50, num_samples=1000).get_samples()["x"]
    assert x.max() < 2
    assert_mean(x, -0.05525)  # the mean of a normal cut off at 2


def test_overflow_in_the_tails_of_a_vague_prior_is_a_rejection():
    def model():
        sample("y", dist.Poisson(jnp.exp(sample("x", dist.Normal(0, 1000)))), obs=np.array([4, 6]))

    x = run(NPHMC(model), num_warmup=1000).get_samples()["x"]
    assert_mean(np.exp(x), 5.0)


@pytest.mark.parametrize(
    ("kernel", "name", "value"),
    [
        (NPHMC, "step_size", 0),
        (NPHMC, "step_size", float("nan")),
        (NPHMC, "num_steps", 2.5),
        (NPHMC, "target_accept_prob", 1),
        (NPHMC, "discontinuous", "x"),
        (NPHMC, "jumps", "no"),
        (NPHMC, "init_strategy", "median"),
        (NPHMC, "max_dim", 0),
        (NPHMC, "jit", None),
        (NPDHMC, "momentum_refresh", 0),
        (NPDHMC, "lookahead", -1),
        (NPMH, "proposal", 0.1),
        (NPMH, "persistent", 1),
        (NPMH, "eta", sum),
    ],
)
def test_an_invalid_argument_is_named(kernel, name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        kernel(normal, **{name: value})


@pytest.mark.parametrize(
    ("value", "message"), [(-1.0, "outside its support"), (np.ones(3), "has shape")]
)
def test_an_impossible_initial_value_is_named(value, message):
    kernel = NPHMC(
        lambda: sample("s", dist.HalfNormal()), init_strategy=init_to_value(values={"s": value})
    )
    with pytest.raises(ValueError, match=f"'s'.*{message}"):
        run(kernel)
