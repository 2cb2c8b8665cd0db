"""The evidence matches closed forms, and its error bar is honest."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import special, stats

import numpyro_npimcmc as npi
from numpyro_npimcmc.moves import ledger
from numpyro_npimcmc.posterior import evidence
from tests.checks import MAX_Z, mostly_exhaustive, run

COUNTS = np.arange(60)


def sources():
    n = sample("n", dist.Poisson(3.0))
    sample("y", dist.Normal(sample("x", dist.Normal(1, 1).expand([n])).sum(), 0.3), obs=7.0)


def constrained():
    """Only one draw of the prior in nine has any weight."""
    n = sample("n", dist.DiscreteUniform(1, 4))
    x = sample("x", dist.Normal().expand([n]))
    factor("ordered", jnp.where((n > 1) & (x > 0).all(), 0.0, -jnp.inf))
    sample("y", dist.Normal(x[0], 0.2), obs=0.1)


def other_priors():
    """The weight then holds ratios of priors, whose constants count."""
    if sample("kind", dist.Bernoulli(0.3)):
        rate = sample("rate", dist.Gamma(2.0, 0.5))
        sample("count", dist.Poisson(rate), obs=9)
    else:
        shares = sample("shares", dist.Dirichlet(jnp.array([0.7, 2.0, 1.0])))
        sample("heavy", dist.StudentT(3.0))
        sample("count", dist.Binomial(20, shares[0]), obs=9)


_POSITIVE = stats.norm.pdf(0.1, 0, 1.04**0.5) * stats.norm.cdf(0.1 / 1.04, 0, (0.04 / 1.04) ** 0.5)
EXACT = {
    constrained: _POSITIVE * (0.5 + 0.25 + 0.125) / 4,
    sources: stats.poisson.pmf(COUNTS, 3) @ stats.norm.pdf(7, COUNTS, (COUNTS + 0.09) ** 0.5),
    other_priors: 0.3 * stats.nbinom.pmf(9, 2, 1 / 3) + 0.7 * stats.betabinom.pmf(9, 20, 0.7, 3),
}


def z_score(model, kernel=npi.NPHMC, num_samples=1500, **options):
    mcmc = run(kernel(model, temperatures=4), num_warmup=300, num_samples=num_samples, **options)
    estimate, error = npi.log_evidence(mcmc)
    assert 0 < error < 0.15
    return (estimate - math.log(EXACT[model])) / error


@pytest.mark.parametrize("model", EXACT)
def test_it_matches_a_closed_form(model):
    assert abs(z_score(model)) < MAX_Z


def test_it_fails_if_the_hottest_replica_is_taken_for_the_prior(monkeypatch):
    monkeypatch.setattr(evidence._StockDraws, "log_chance_of_weight", lambda *_: (0.0, 0.0))
    assert z_score(constrained) > MAX_Z


def test_long_runs_of_several_chains_keep_few_rows(monkeypatch):
    monkeypatch.setattr(ledger, "MAX_ROWS", 256)
    options = {"num_chains": 2, "chain_method": "sequential", "thinning": 5}
    mcmc = run(npi.NPMH(sources, temperatures=4), num_samples=1500, **options)
    assert all(128 <= len(each.ledger.replicas) < 256 for each in mcmc.last_state.z.snapshots())
    estimate, error = npi.log_evidence(mcmc)
    assert abs(estimate - math.log(EXACT[sources])) < MAX_Z * error
    assert npi.log_evidence(pickle.loads(pickle.dumps(mcmc))) == (estimate, error)


@pytest.mark.slow
@pytest.mark.parametrize("model", mostly_exhaustive(EXACT))
def test_the_error_bar_covers_the_truth_as_often_as_it_should(model):
    scores = np.array([z_score(model, num_samples=1000, seed=seed) for seed in range(40)])
    tail = special.ndtr(-MAX_Z)
    assert abs(scores.mean()) < MAX_Z / math.sqrt(40)
    assert stats.chi2.ppf(tail, 40) < scores @ scores < stats.chi2.isf(tail, 40)


def test_replicas_that_do_not_overlap_are_reported():
    def model():
        sample("y", dist.Normal(sample("x", dist.Normal().expand([20])), 0.01), obs=1.0)

    with pytest.warns(npi.MixingWarning, match="Raise `temperatures`"):
        npi.log_evidence(run(npi.NPHMC(model, temperatures=2), num_warmup=100, num_samples=100))


@pytest.mark.parametrize(
    "prior", [dist.ImproperUniform(dist.constraints.real, (), ()), dist.Normal().mask(False)]
)
def test_an_improper_prior_is_refused(prior):
    def model():
        sample("y", dist.Normal(sample("x", prior)), obs=0.0)

    with pytest.raises(ValueError, match="'x' has an improper prior"):
        npi.log_evidence(run(npi.NPHMC(model, temperatures=2), num_warmup=5, num_samples=30))


@pytest.mark.parametrize(("temperatures", "cure"), [(1, "temperatures=8"), (2, "Continue the run")])
def test_a_run_without_enough_replicas_is_refused(temperatures, cure):
    mcmc = run(npi.NPHMC(sources, temperatures=temperatures), num_warmup=5, num_samples=5)
    with pytest.raises(ValueError, match=cure):
        npi.log_evidence(mcmc)
