"""A refit that takes Newton steps, with a discrete site that depends on what it redraws."""

import math

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample
from scipy import special, stats

from numpyro_npimcmc import NPHMC, Jumps
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.jumps.proposal import UNKNOWN, JumpProposal
from numpyro_npimcmc.moves.jumps.refit import Refit
from numpyro_npimcmc.moves.settings import FULL_REFIT, Plan
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.target import zero_extended
from tests.checks import Biased, assert_mean, run, target_of

PATIENTS, DOSES = 10_000, np.linspace(2.0, 3.0, 12)
CURED = np.round(PATIENTS * special.expit(0.081 * (DOSES - 2.5))).astype(int)


def trend_with_a_forecast():
    """If there is a trend, the model also forecasts a count from it. That count sums out."""
    eta = sample("intercept", dist.Normal(0, 3))
    if deterministic("q", sample("trend", dist.Bernoulli(0.05))):
        slope = sample("slope", dist.Normal(0, 10))
        eta = eta + slope * DOSES
        sample("cured_at_dose_30", dist.Binomial(5, logits=30 * slope))
    sample("y", dist.Binomial(PATIENTS, logits=eta), obs=CURED)


def chance_of_a_trend():
    """Integrates over a grid of the level at the middle dose, and the slope."""
    levels, slopes = np.linspace(-0.05, 0.05, 201), np.linspace(-0.08, 0.2, 281)

    def log_evidence(slope):
        eta = levels[:, None] + slope * (DOSES - 2.5)
        log_likelihood = (CURED * eta - PATIENTS * np.logaddexp(0, eta)).sum(1)
        return special.logsumexp(log_likelihood + stats.norm.logpdf(levels - 2.5 * slope, 0, 3))

    each = [log_evidence(slope) + stats.norm.logpdf(slope, 0, 10) for slope in slopes]
    with_trend = special.logsumexp(each) + math.log(slopes[1] - slopes[0])
    return special.expit(with_trend - log_evidence(0.0) + math.log(0.05 / 0.95))


def rare_effect():
    """The same in small: one linear site, and a count that depends on it."""
    effect = 0.0
    if sample("present", dist.Bernoulli(0.01)):
        effect = sample("effect", dist.Normal(0, 1))
        sample("forecast", dist.Binomial(5, logits=2 * effect))
    sample("y", dist.Binomial(30, logits=effect - 0.5), obs=21)


def assert_refitted_steps_find_the_chance_of_an_effect():
    target, x = target_of(rare_effect), zero_extended({})
    point = Point.of(x, *target.weight(x))
    rates = {(name, True): {("step", None, FULL_REFIT): 1.0} for name in ("present", "forecast")}
    plan = Plan(attempts=(1.0, 4.0), rates=rates, linear={("effect", False): 0.1})
    chain = Jumps().for_chain(Context(target, Generator(0), 0), point, (plan._asdict(), {}))
    draws = [len((point := chain.step(point).point).x) > 1 for _ in range(10_000)]

    def likelihood(effect):
        return stats.binom.pmf(21, 30, special.expit(effect - 0.5))

    evidence = stats.norm.expect(likelihood)
    assert_mean(draws, evidence / (evidence + 99 * likelihood(0.0)))


def score_after_the_fit(self, proposal: JumpProposal) -> bool:
    """Scores the dropped values at Newton's last iterate, which is not where they are drawn."""
    for i, coordinate in enumerate(self.redrawn):
        coordinate.x = self.vector[i]
    layout = proposal.start.layout
    if not (proposal.probe(layout) and self._fit(proposal, layout, self.back)):
        return False
    proposal.score_dropped_values(UNKNOWN)
    for coordinate in self.redrawn:
        coordinate.x = coordinate.old
    proposal.log_ratio += self._log_density(self.back)
    return True


def test_refitted_steps_find_the_chance_of_an_effect():
    assert_refitted_steps_find_the_chance_of_an_effect()


def test_it_notices_values_that_are_scored_after_the_fit(sabotage):
    sabotage(Refit, "_score_way_back", score_after_the_fit)
    with pytest.raises(Biased):
        assert_refitted_steps_find_the_chance_of_an_effect()


@pytest.mark.slow
def test_the_default_kernel_finds_the_chance_of_a_trend():
    mcmc = run(NPHMC(trend_with_a_forecast), num_warmup=1000, num_samples=60_000)
    assert_mean(mcmc.get_samples()["q"], chance_of_a_trend())
