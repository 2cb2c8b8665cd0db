"""A proposal past a limit is rejected, and only a chain that comes near one is stopped."""

import math
import sys
import time

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, sample
from scipy import special, stats

from numpyro_npimcmc import NPDHMC, NPHMC, NPMH, Hamiltonian, Jumps
from numpyro_npimcmc.errors import RunTooLong
from numpyro_npimcmc.moves import compiled
from numpyro_npimcmc.target import address
from tests import known
from tests.checks import (
    Biased,
    assert_mean,
    assert_same_draws,
    mostly_exhaustive,
    run,
    stock,
    target_of,
)
from tests.known import N, mean_under
from tests.moves.invariance import assert_invariant, loop

pytestmark = pytest.mark.filterwarnings("ignore:A proposal passed")


def few_of_many():
    """The prior is often past a limit of 20, and the posterior is far below it."""
    n = sample("n", dist.Geometric(0.05))
    sample("y", dist.Normal(n, 0.7), obs=1.0)
    sample("x", dist.Normal().expand([n]))


@pytest.mark.parametrize("kernel", [NPHMC, NPMH])
def test_a_proposal_past_max_dim_is_rejected_and_counted_with_one_warning(kernel):
    with pytest.warns(UserWarning, match="passed max_dim=20") as caught:
        mcmc = run(kernel(few_of_many, max_dim=20), num_samples=4000, extra_fields=["overruns"])
    assert len(caught) == 1
    assert mcmc.get_extra_fields()["overruns"].sum() > 1
    exact = mean_under(N, N * math.log(0.95) + stats.norm.logpdf(1, N, 0.7))
    assert_mean(mcmc.get_samples()["n"], exact)


@pytest.mark.parametrize("kernel", [NPHMC, NPDHMC, NPMH])
def test_a_chain_that_comes_near_max_dim_is_an_error_and_never_a_truncation(kernel):
    with pytest.raises(ValueError, match=r"come near.*max_dim=12"):
        run(kernel(known.geometric, max_dim=12))


def test_a_model_may_fill_max_dim_if_it_never_passes_it():
    mcmc = run(NPHMC(lambda: sample("x", dist.Normal().expand([4])), max_dim=4), num_samples=5)
    assert mcmc.get_samples()["x"].shape == (5, 4)


def test_the_default_max_dim_grows_with_the_start():
    kernel = NPHMC(lambda: sample("x", dist.Normal().expand([12_000])), num_steps=1)
    assert run(kernel, num_warmup=0, num_samples=2).get_samples()["x"].shape == (2, 12_000)


def descend(depth, at_bottom):
    return descend(depth - 1, at_bottom) if depth else at_bottom()


@pytest.mark.parametrize("at_bottom", [lambda: 0.0, lambda: sample("x", dist.Normal())])
def test_a_proposal_past_the_recursion_limit_is_rejected(at_bottom):
    def model():
        deep = sample("deep", dist.Bernoulli(0.5))
        descend(10**6 if deep else 3, at_bottom)
        sample("y", dist.Normal(deep, 0.1), obs=0.0)
        sample("z", dist.Normal())

    limit = sys.getrecursionlimit()
    with pytest.warns(UserWarning, match="recursion limit"):
        samples = run(NPHMC(model), num_warmup=100, num_samples=500).get_samples()
    assert not samples["deep"].any()
    assert_mean(samples["z"], 0.0)
    assert sys.getrecursionlimit() == limit


def test_a_chain_that_comes_near_the_recursion_limit_is_an_error():
    def model():
        depth = sys.getrecursionlimit() // 8 * int(sample("k", dist.DiscreteUniform(0, 9)))
        descend(depth, lambda: sample("x", dist.Normal()))

    with pytest.raises(ValueError, match=r"come near.*setrecursionlimit"):
        run(NPHMC(model))


def test_the_recursion_limit_does_not_depend_on_the_caller():
    depth = sys.getrecursionlimit() - 50
    target = target_of(lambda: descend(depth, lambda: sample("x", dist.Normal())))
    assert descend(300, lambda: target.weight(stock(0)))[1] == 0


def test_no_except_clause_of_a_model_hides_a_limit():
    def model():
        try:
            sample("x", dist.Normal().expand([30]))
        except Exception:
            sample("z", dist.Normal())

    target = target_of(model)
    target.set_limit(20)
    with pytest.raises(RunTooLong):
        target.weight(stock(0))


@pytest.mark.parametrize("make", [jnp.arange, jnp.zeros, lambda n: jnp.eye(n // 10**4)])
def test_a_wild_count_fills_no_memory(make):
    target = target_of(lambda: make(sample("n", dist.DiscreteUniform(0, 10**9))))
    with pytest.raises(RunTooLong, match=r"test_limits\.py:\d+.*array of drawn size"):
        target.weight({address("n", (), True): 1.0})


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", mostly_exhaustive([dist.Bernoulli(0.5), dist.Uniform()]), ids=["coin", "uniform"]
)
def test_a_critical_branching_process(prior):
    def leaves(at):
        return 1 if sample(at, prior) > 0.5 else leaves(at + "l") + leaves(at + "r")

    def model():
        sample("y", dist.Normal(deterministic("q", leaves("t")), 1), obs=3.0)

    n = N[1:60]
    log_trees = np.log(special.comb(2 * n - 2, n - 1) / n) - 2 * n * np.log(2)
    exact = mean_under(n, log_trees + stats.norm.logpdf(3, n))
    assert_mean(run(NPHMC(model)).get_samples()["q"], exact)


@pytest.mark.parametrize("move", [Jumps(), Hamiltonian(lookahead=1, discontinuous=["u_*"])])
def test_abandoning_proposals_that_grow_keeps_the_posterior(move, sabotage):
    sabotage(compiled, "FREE_GROWTH", -1)
    assert_invariant(loop, move, transitions=2)


def test_it_notices_abandoning_that_goes_one_way(sabotage):
    def span(self, num_sites) -> None:
        self.abandoned = num_sites > self.fewest + 1

    sabotage(compiled.CompiledProposal, "_span", span)
    with pytest.raises(Biased):
        assert_invariant(loop, Jumps(), transitions=2)


# The start


def test_the_search_for_a_start_reaches_into_the_tails():
    def model():
        factor("far", jnp.where(sample("x", dist.Normal()) > 6, 0.0, -jnp.inf))

    assert_mean(run(NPHMC(model)).get_samples()["x"], 6.15848)


def in_a_row():
    for i in range(15):
        sample(f"y_{i}", dist.Uniform(0, sample(f"x_{i}", dist.Exponential())), obs=1.5)
        sample(f"z_{i}", dist.Uniform(sample(f"w_{i}", dist.Normal()), 9), obs=-1.0)


def in_a_plate():
    x = sample("x", dist.Normal().expand([60]))
    sample("y", dist.Uniform(x - 0.5, x + 0.5), obs=np.linspace(-1, 1, 60))


def epidemic():
    spread, susceptible, infected = sample("spread", dist.LogNormal(0, 1)), 99, 1
    for day, reported in enumerate([0, 0, 0, 1, 2, 2, 2, 0, 2, 3, 0, 1, 1, 1, 3, 4, 5, 1, 4, 1]):
        chance = -jnp.expm1(-spread * infected / 400)
        new = sample(f"new_{day}", dist.Binomial(susceptible, chance))
        recovered = sample(f"recovered_{day}", dist.Binomial(infected, 0.25))
        susceptible, infected = susceptible - new, infected + new - recovered
        sample(f"reported_{day}", dist.Binomial(new, 0.5), obs=reported)


@pytest.mark.parametrize("model", [in_a_row, in_a_plate, epidemic])
def test_the_search_builds_on_partial_successes(model):
    mcmc = run(NPMH(model), num_warmup=0, num_samples=1, extra_fields=["potential_energy"])
    assert np.isfinite(mcmc.get_extra_fields()["potential_energy"]).all()


def test_the_start_does_not_depend_on_the_clock(monkeypatch):
    expected = run(NPMH(in_a_plate), num_warmup=0, num_samples=1).get_samples()
    clock = iter(range(0, 10**12, 1000))
    for name in ("monotonic", "perf_counter", "process_time"):
        monkeypatch.setattr(time, name, lambda: next(clock))
    assert_same_draws(run(NPMH(in_a_plate), num_warmup=0, num_samples=1).get_samples(), expected)
