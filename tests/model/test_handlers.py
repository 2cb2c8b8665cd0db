"""Models in the styles that NumPyro allows have NumPyro's density, in every tier."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib import funsor
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import special, stats

from numpyro_npimcmc import NPHMC, Predictive
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model.replay import Draw
from numpyro_npimcmc.runner.padding import unpack
from tests.checks import assert_mean, mostly_slow, run, stock, target_of
from tests.compiler.tiers import assert_tiers_agree

Y = np.array([0.3, -1.2, 2.0], np.float32)
SEEN = np.array([True, False, True])


def enumerated():
    return {"enumerate": "parallel"}  # NumPyro writes into it, so sites cannot share one


def unit():
    sample("y", dist.Normal(sample("x", dist.Normal()), 2), obs=Y)


def nested_plates():
    with plate("columns", 3):
        x = sample("x", dist.Normal())
        with plate("rows", 2):
            sample("y", dist.Normal(x + sample("z", dist.Normal()), 1), obs=Y)
            factor("f", -(x**2))


def masked():
    with plate("data", 3), handlers.mask(mask=SEEN):
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=np.where(SEEN, Y, np.nan))


def scoped():
    for prefix in "ab":
        handlers.scope(unit, prefix)()


def with_a_parameter():
    sample("y", dist.Normal(sample("x", dist.Normal()), numpyro.param("scale", 2.0)), obs=Y)


def reparameterised():
    with handlers.reparam(config={"x": LocScaleReparam(0)}):
        sample("y", dist.Normal(sample("x", dist.Normal(3.0, 2.0))), obs=Y)


def scanned():
    def step(level, y):
        level = level + sample("x", dist.Normal())
        sample("y", dist.Normal(deterministic("level", level)), obs=y)
        return level, None

    scan(step, sample("start", dist.Normal()), Y)


def two_scans():
    for prefix in "ab":
        handlers.scale(handlers.scope(scanned, prefix), 0.5)()


def conditional():
    def branch(loc):
        return lambda _: sample("y", dist.Normal(loc + sample("z", dist.Normal())), obs=1.0)

    cond(sample("x", dist.Normal()) > 0, branch(1.0), branch(-1.0), None)


def blocked():
    with handlers.block(), handlers.seed(rng_seed=0):
        offset = sample("hidden", dist.Normal())
    sample("y", dist.Normal(offset + sample("x", dist.Normal())), obs=Y)


def mixture():
    with plate("components", 2):
        means = sample("means", dist.Normal())
    with plate("data", 3):
        z = sample("z", dist.Categorical(np.array([0.3, 0.7])), infer=enumerated())
        sample("y", dist.Normal(means[z]), obs=Y)


def hidden_markov():
    slope = sample("slope", dist.Normal())

    def step(state, y):
        state = sample(
            "state",
            dist.Categorical(jnp.array([[0.9, 0.1], [0.3, 0.7]])[state]),
            infer=enumerated(),
        )
        sample("y", dist.Normal(slope * state), obs=y)
        return state, None

    scan(step, 0, Y)


# All their latent sites are standard normal, so that the coordinates are the values.
MODELS = {
    "nested plates": nested_plates,
    "mask": masked,
    "scale": handlers.scale(unit, 2.5),
    "scope": scoped,
    "condition": handlers.condition(scoped, {"a/x": 0.5}),
    "substitute": handlers.substitute(scoped, {"a/x": 0.5}),
    "param": with_a_parameter,
    "reparam": reparameterised,
    "block": blocked,
    "scan": scanned,
    "conditioned scan": handlers.condition(scanned, {"x": jnp.asarray(Y)}),
    "scoped and scaled scans": two_scans,
    "cond": conditional,
    "enumeration": mixture,
    "enumeration in scan": hidden_markov,
}


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("name", mostly_slow(MODELS))
def test_the_density_is_numpyros(name):
    model, x = MODELS[name], stock(0)
    target = assert_tiers_agree(model)
    _, log_weight = target.weight(x)
    values, latent = unpack(target, [Draw((), b"", x)], ())
    latents = {site: jnp.asarray(values[site]) for site in latent}
    if name == "scoped and scaled scans":  # NumPyro cannot substitute into a scoped scan
        halves = [
            {site[2:]: v for site, v in latents.items() if site[0] == prefix} for prefix in "ab"
        ]
        expected = sum(0.5 * log_density(scanned, (), {}, half)[0] for half in halves)
    elif "enumeration" in name:
        expected, _ = funsor.log_density(funsor.enum(model, -2), (), {}, latents)
    else:
        expected, _ = log_density(model, (), {}, latents)
    assert log_weight + stats.norm.logpdf(list(x.values())).sum() == pytest.approx(
        float(expected), rel=1e-5
    )


def test_obs_mask_imputes_the_missing_value():
    def model():
        mean = sample("mean", dist.Normal())
        with plate("data", 3):
            sample("y", dist.Normal(mean), obs=Y, obs_mask=SEEN)

    samples = run(NPHMC(model)).get_samples()
    assert_mean(samples["y"][:, 1], Y[SEEN].sum() / 3)
    assert np.abs(samples["y_unobserved"]).max() < 10


def test_an_improper_prior_and_a_delta():
    def model():
        rate = sample("rate", dist.ImproperUniform(dist.constraints.positive, (), ()))
        sample("y", dist.Poisson(sample("copy", dist.Delta(rate))), obs=np.array([400, 420]))

    assert_mean(run(NPHMC(model)).get_samples()["copy"], 821 / 2)


def test_a_scan_of_random_length_with_discrete_sites():
    def model():
        n = sample("n", dist.DiscreteUniform(1, 3))
        total, _ = scan(
            lambda t, _: (t + sample("coin", dist.Bernoulli(0.5)), None), 0, None, length=int(n)
        )
        sample("y", dist.Normal(total, 0.5), obs=2.0)

    n, heads = np.arange(1, 4), np.arange(4)[:, None]
    evidence = (stats.binom.pmf(heads, n, 0.5) * stats.norm.pdf(2, heads, 0.5)).sum(0)
    samples = run(NPHMC(model)).get_samples()
    assert_mean(samples["n"], n @ evidence / evidence.sum())
    np.testing.assert_array_equal(np.isfinite(samples["coin"]).sum(1), samples["n"])


def test_control_flow_inside_a_scan_is_refused_by_name():
    def step(carry, _):
        return scan(lambda c, _: (c + sample("deep", dist.Normal()), None), carry, None, length=2)[
            0
        ], None

    with pytest.raises(ModelError, match=r"'deep'.*Python loop"):
        target_of(lambda: scan(step, 0.0, None, length=2)).weight(stock(0))


def test_a_latent_site_may_depend_on_an_enumerated_one():
    def model():
        level = sample("level", dist.DiscreteUniform(2, 3), infer=enumerated())
        sample("x", dist.Normal(1.0 * level))

    samples = run(NPHMC(model)).get_samples()
    assert_mean(samples["x"], 2.5)
    level = Predictive(model, samples, infer_discrete=True)(jax.random.key(1))["level"]
    assert_mean(level * samples["x"], 6.5)


def test_assignments_in_a_mixture_of_unknown_size_are_summed_out_and_recovered():
    data = np.array([-2.2, -1.8, 2.0, 2.4])

    def model():
        k = int(sample("k", dist.DiscreteUniform(1, 3)))
        with plate("components", k):
            means = sample("means", dist.Normal(0, 2))
        with plate("data", len(data)):
            z = sample("z", dist.Categorical(jnp.ones(k) / k), infer=enumerated())
            sample("y", dist.Normal(means[z], 1), obs=data)

    rows = [(k, np.array(z)) for k in (1, 2, 3) for z in np.ndindex((k,) * 4)]
    posterior = special.softmax(
        [
            stats.multivariate_normal.logpdf(data, cov=np.eye(4) + 4 * (z[:, None] == z))
            - 4 * np.log(k)
            for k, z in rows
        ]
    )
    samples = run(NPHMC(model)).get_samples()
    assert "z" not in samples
    assert_mean(samples["k"], posterior @ [k for k, _ in rows])
    z = Predictive(model, samples, infer_discrete=True)(jax.random.key(1))["z"]
    assert z.shape == (2000, 4)
    assert_mean(z[:, 0] == z[:, 1], posterior @ [z[0] == z[1] for _, z in rows])
