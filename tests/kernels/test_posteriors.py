"""Kernels crossed with known posteriors."""

import numpyro.distributions as dist
import pytest

from numpyro_npimcmc import NPDHMC, NPHMC, NPMH
from numpyro_npimcmc.model import sites
from tests.checks import Biased, assert_case, mostly_slow
from tests.known import CASES

pytestmark = pytest.mark.filterwarnings("ignore:At known.py")


@pytest.mark.parametrize("name", CASES)
def test_the_defaults(name):
    # The polynomial has a minor mode at high degrees, in which a chain can stay for 100 draws.
    num_samples = 24_000 if name == "polynomial_degree" else 3000
    assert_case(CASES[name], NPHMC(CASES[name].model), num_samples=num_samples)


KERNELS = {
    "NPMH": (NPMH, 15_000),
    "persistent NPMH": (lambda model: NPMH(model, persistent=True), 15_000),
    "NPDHMC": (NPDHMC, 6000),
    "persistent NPHMC": (lambda model: NPHMC(model, momentum_refresh=0.5, lookahead=2), 3000),
}
VARIED = ["random_walk", "random_length_loop", "one_name_discrete_or_continuous"]


@pytest.mark.parametrize("name", mostly_slow(VARIED))
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_other_kernels(kernel, name):
    make, num_samples = KERNELS[kernel]
    assert_case(CASES[name], make(CASES[name].model), num_samples=num_samples)


OPTIONS = {
    "plain leapfrog": lambda m: NPHMC(m, discontinuous=(), jumps=False, step_size=0.4, num_steps=4),
    "named sites": lambda m: NPHMC(m, discontinuous=["n", "x*", "u_*"]),
    "look-ahead alone": lambda m: NPDHMC(
        m, lookahead=3, target_accept_prob=0.5, momentum_refresh=0.3
    ),
    "own proposal": lambda m: NPMH(m, lambda x: dist.Normal(0.5 * x, 0.9)),
    "own persistent proposal": lambda m: NPMH(
        m, lambda x: dist.Normal(0.5 * x, 0.9), persistent=True
    ),
}


@pytest.mark.filterwarnings("ignore:No site so far")
@pytest.mark.parametrize("name", ["site_on_one_branch", "random_shape"])
@pytest.mark.parametrize("option", OPTIONS)
def test_options(option, name):
    assert_case(CASES[name], OPTIONS[option](CASES[name].model), num_samples=4000)


def test_it_notices_a_discrete_site_without_its_density_ratio(monkeypatch):
    monkeypatch.setattr(sites, "weigh_discrete", lambda *_: 0.0)
    monkeypatch.setattr("numpyro_npimcmc.runner.chain.audit", lambda *_, **__: None)  # or it would
    with pytest.raises(Biased):
        test_the_defaults("deep_in_the_prior_tail")
