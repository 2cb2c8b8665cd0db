"""The search that tells a decided site from a stuck one, against known posterior shares."""

import math
import random

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from numpyro.infer import init_to_value
from scipy import stats

from numpyro_npimcmc.adaptation.alternatives import Alternatives
from numpyro_npimcmc.model.start import find_start
from tests.checks import mostly_slow, target_of

NEGLIGIBLE = 0.001


def share(model, site="c", allowance=20_000, jit=True, **values):
    """Of the other values of a site, seen from a draw at which no discrete site ever moved."""
    target = target_of(model, jit)
    x = find_start(target, random.Random(0), init_to_value(values=values), {})
    stuck = [address for address in x if address.discrete]
    group = [address for address in stuck if address.site == site]
    return Alternatives(target, x, stuck, allowance).share(group, NEGLIGIBLE)


def coin(name="c", chance=0.5):
    return sample(name, dist.Bernoulli(chance))


def shifted():
    """Eight parameters must move with the coin."""
    sample(
        "y",
        dist.Normal(sample("x", dist.Normal().expand([8])), 0.01),
        obs=2.0 * coin(chance=0.3) - 1,
    )


def narrow_or_wide():
    """The other value's peak is lower by a factor of exp(41), and as much wider."""
    if coin():
        sample("y", dist.Normal(sample("x", dist.Normal().expand([9])), 0.01), obs=0.0)
    else:
        factor("balance", 9 * stats.norm.logpdf(0))


def tied_to_another_coin():
    c, other, x = coin(), coin("other"), sample("x", dist.Normal())
    sample("y", dist.Normal(jnp.array([2.0 * c - 1, 2.0 * other - 1]), 0.01), obs=x)


def two_dice():
    c, other = (sample(name, dist.DiscreteUniform(1, 6)) for name in ("c", "other"))
    factor("seven", jnp.where(c + other == 7, 0.0, -jnp.inf))


def far_category():
    c = sample("c", dist.Categorical(jnp.ones(8) / 8))
    factor("fits", jnp.where((c == 1) | (c == 6), 0.0, -50.0))


def beyond_a_wall():
    """The other value has no weight at the present parameter."""
    side, x = 2.0 * coin() - 1, sample("x", dist.Normal())
    factor("fits", jnp.where(side * x > 0, -50 * (side * x - 1) ** 2, -jnp.inf))


def either_predictor():
    c, slopes = sample("c", dist.Bernoulli(0.5).expand([2])), sample("b", dist.Normal().expand([2]))
    factor("only_one", -50.0 * (c.sum() - 1) ** 2)
    sample("y", dist.Normal(c @ slopes, 0.01), obs=1.0)


STUCK = {
    shifted: (0.7, {"c": 1, "x": np.ones(8)}),
    narrow_or_wide: (0.5, {"c": 1, "x": np.zeros(9)}),
    tied_to_another_coin: (0.5, {"c": 1, "other": 1, "x": 1.0}),
    two_dice: (0.5, {"c": 6, "other": 1}),  # the search ends at the first value that matters
    far_category: (0.5, {"c": 1}),
    beyond_a_wall: (0.5, {"c": 1, "x": 1.0}),
    either_predictor: (0.5, {"c": np.array([1, 0]), "b": np.array([1.0, 0])}),
}


@pytest.mark.parametrize("model", mostly_slow(STUCK))
def test_a_stuck_site_has_its_share(model):
    exact, values = STUCK[model]
    assert share(model, **values) == pytest.approx(exact, abs=0.02)


def test_weighing_the_other_value_without_a_refit_would_miss_it(monkeypatch):
    monkeypatch.setattr(Alternatives, "_optimise", lambda self, x: x)
    assert not share(shifted, **STUCK[shifted][1])


def selection():
    mean = sample("b", dist.Normal(0, 3)) if coin() else 0.0
    sample("y", dist.Normal(mean, 0.25), obs=1.5)


def test_a_decided_coin_has_its_small_share():
    odds = stats.norm.pdf(1.5, 0, 0.25) / stats.norm.pdf(1.5, 0, math.hypot(3, 0.25))
    assert share(selection, c=1, b=1.5) == pytest.approx(odds, rel=0.02)


def sharp_count():
    c = sample("c", dist.Poisson(sample("rate", dist.Gamma(3.0, 1.0))))
    sample("y", dist.Normal(c, 0.1), obs=4.0)


def ruled_out():
    factor("rule", jnp.where(coin(), 0.0, -jnp.inf))


def separate_clusters():
    mu, c = (
        sample("mu", dist.Normal(0, 3).expand([2])),
        sample("c", dist.Bernoulli(0.5).expand([6])),
    )
    sample("y", dist.Normal(mu[c], 0.3), obs=np.repeat([-3.0, 3.0], [2, 4]))


DECIDED = {
    separate_clusters: {"c": np.repeat([0, 1], [2, 4]), "mu": np.array([-3.0, 3])},
    sharp_count: {"c": 4, "rate": 3.0},
    ruled_out: {"c": 1},
}


@pytest.mark.parametrize("model", mostly_slow(DECIDED))
def test_a_decided_site_has_a_negligible_share(model):
    assert share(model, **DECIDED[model]) < NEGLIGIBLE


@pytest.mark.slow
def test_the_search_works_without_the_compiler():
    assert share(selection, jit=False, c=1, b=1.5) < NEGLIGIBLE


def narrow_windows():
    x = sample("x", dist.Normal().expand([3]))
    factor("window", jnp.where(jnp.abs(x - 2.0 * coin() + 1) < 0.01, 0.0, -jnp.inf).sum())


def without_a_gradient():
    sample("y", dist.Normal(sample("x", dist.Normal()).tolist(), 0.01), obs=2.0 * coin() - 1)


def fails_elsewhere():
    sample("y", dist.Normal({1: 0.0}[int(coin())]), obs=0.0)


@pytest.mark.parametrize(
    "case",
    mostly_slow(
        [
            (narrow_windows, {"x": np.ones(3)}),
            (without_a_gradient, {"x": 1.0}),
            (fails_elsewhere, {}),
            (selection, {"b": 1.5, "allowance": 5}),
        ]
    ),
)
def test_a_search_that_cannot_tell_says_so(case):
    assert share(case[0], c=1, **case[1]) is None
