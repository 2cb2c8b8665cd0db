"""Users' moves keep the posterior, and stop doing so when a correction term is removed."""

import math
from types import SimpleNamespace

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from numpyro import sample

from numpyro_npimcmc import Involutive, Jumps, Metropolis, Mixture, NPiMCMC, Persistent
from numpyro_npimcmc.moves.custom import auxiliary, mixture
from numpyro_npimcmc.moves.custom.metropolis import metropolis_hastings
from numpyro_npimcmc.moves.custom.proposal import VectorProposal
from tests import known
from tests.checks import Biased, assert_case, assert_mean, mostly_slow, run
from tests.moves.invariance import assert_invariant, hybrid, loop
from tests.toolkit.recipes import RECIPES, swap


@pytest.mark.parametrize("model", [loop, hybrid])
@pytest.mark.parametrize("recipe", RECIPES)
def test_transitions_keep_the_posterior(recipe, model):
    transitions = 3 if recipe.startswith("persistence") else 1
    assert_invariant(model, RECIPES[recipe](), count=2000, transitions=transitions)


def lifted():
    return metropolis_hastings(
        lambda x: dist.Normal(0.3 * x, 1.0), True, lambda x: jnp.tanh(x).sum()
    )


def test_a_split_proposal_keeps_the_posterior():
    assert_invariant(loop, lifted(), count=2500, transitions=3)


def test_it_notices_a_split_without_the_masses_of_its_sides(monkeypatch):
    monkeypatch.setattr(auxiliary, "math", SimpleNamespace(**vars(math) | {"log": lambda _: 0.0}))
    with pytest.raises(Biased):
        assert_invariant(loop, lifted(), count=2500, transitions=3)


def test_it_notices_persistence_that_does_not_turn_around(monkeypatch):
    monkeypatch.setattr(Persistent, "step", lambda self, point: self.propose(point, self._forward))
    with pytest.raises(Biased):
        assert_invariant(loop, RECIPES["persistence"](), count=3000, transitions=8)


@pytest.mark.parametrize("move", [Jumps(), Metropolis()])
def test_weights_may_depend_on_where_a_coordinate_lies_within_its_interval(move):
    def weights(x):
        return jnp.array([jnp.where(x[0] < 0.7, 20, 0.05), 1])

    mixed = Mixture([move, Involutive(dist.Normal(), swap)], weights)
    kernel = NPiMCMC(lambda: sample("coin", dist.Bernoulli(0.5)), mixed)
    assert_mean(run(kernel, num_samples=6000).get_samples()["coin"], 0.5)


def no_tilt(patch):
    patch.setattr(mixture, "Reweighted", lambda target, _: target)
    patch.setattr(mixture, "_shifted", lambda point, _: point)


def without(term):
    return lambda patch: patch.setattr(VectorProposal, term, lambda self: 0.0)


BREAKAGES = {
    "Metropolis-Hastings": without("log_auxiliary_ratio"),
    "more auxiliaries": without("log_auxiliary_ratio"),
    "multiple steps": without("log_stock_ratio"),
    "direction": without("log_det"),
    "direction over steps": without("log_det"),
    "persistence": without("log_det"),
    "persistence over steps": without("log_auxiliary_ratio"),
    "mixture": no_tilt,
    "mixture over steps": no_tilt,
    "sequence": without("log_det"),
}


@pytest.mark.parametrize("recipe", mostly_slow(BREAKAGES))
def test_a_known_posterior_holds_with_the_correction_and_fails_without(recipe, monkeypatch):
    case = known.CASES["branch_on_a_draw"]

    def check(draws):
        assert_case(case, NPiMCMC(case.model, RECIPES[recipe]()), num_warmup=100, num_samples=draws)

    check(10_000)
    BREAKAGES[recipe](monkeypatch)
    with pytest.raises(Biased):
        check(10_000)
        check(30_000)  # the least of the biases is about five standard errors of the shorter run
