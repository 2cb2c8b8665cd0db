import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample
from scipy import special, stats

from numpyro_npimcmc import NPDHMC, NPHMC, NPMH
from numpyro_npimcmc.moves.tempering import Ladder
from tests import known
from tests.checks import Biased, assert_case, assert_mean, assert_same_draws, run

SIGNS = np.array([1, -1])
SHARE = special.softmax(4 * stats.norm.logpdf(SIGNS, 0.1, np.hypot(1, 0.05)))[0]


def two_modes():
    """Four coordinates are all near 1 or all near -1. No change to one of them crosses over."""
    x = sample("x", dist.Normal(0.1, 1).expand([4]))
    modes = dist.Normal(np.outer(SIGNS, np.ones(4)), 0.05).to_event(1)
    sample("y", dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), modes), obs=x)
    deterministic("q", x.sum() > 0)


@pytest.mark.slow
def test_it_crosses_between_modes_that_trap_a_single_chain():
    assert len(set(run(NPHMC(two_modes)).get_samples()["q"].tolist())) == 1
    mcmc = run(NPHMC(two_modes, temperatures=7), num_samples=10_000)
    assert_mean(mcmc.get_samples()["q"], SHARE)
    z = mcmc.last_state.z
    betas = z.archive.snapshots[int(z.handles)].saved[0]
    assert betas == sorted(betas, reverse=True) != [*np.geomspace(1, 0.01, 6), 0]


@pytest.mark.parametrize("kernel", [NPHMC, NPDHMC, NPMH])
@pytest.mark.parametrize("name", ["random_length_loop", "hard_constraint"])
def test_it_keeps_known_posteriors(name, kernel):
    case = known.CASES[name]
    assert_case(case, kernel(case.model, temperatures=3), num_warmup=300, num_samples=2500)


def test_it_notices_swaps_that_are_always_accepted(sabotage):
    def certain(self, i: int) -> float:
        return 1.0

    sabotage(Ladder, "_swap_probability", certain)
    with pytest.raises(Biased):
        test_it_keeps_known_posteriors("random_length_loop", NPHMC)


def test_the_replicas_are_part_of_the_state():
    kernel = NPHMC(known.random_shape, temperatures=3)
    whole = run(kernel, num_warmup=30, num_samples=40).get_samples()
    mcmc = pickle.loads(pickle.dumps(run(kernel, num_warmup=30, num_samples=20)))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key)
    assert_same_draws({"n": mcmc.get_samples()["n"]}, {"n": whole["n"][20:]})
