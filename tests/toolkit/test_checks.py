"""`check=True`, and what a user sees when a move is wrong."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

from numpyro_npimcmc import NPMH, Directed, InSequence, Involutive, Jumps, Map, Mixture, NPiMCMC
from numpyro_npimcmc.errors import MoveError
from tests.checks import assert_same_draws, run
from tests.known import branch_on_a_draw as model
from tests.toolkit.recipes import RECIPES, SHEAR, swap


def draws(move, num_samples=40, **options):
    return run(NPiMCMC(model, move, **options), num_warmup=0, num_samples=num_samples).get_samples()


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_valid_move_passes_and_gives_the_same_draws(recipe):
    move = RECIPES[recipe]()
    assert_same_draws(draws(move, check=True), draws(move))


def shear(**changes):
    return Directed(dist.Normal(), dataclasses.replace(SHEAR, **changes))


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (
            Involutive(dist.Normal(), lambda x, v: (x + v, v)),
            "round trip.*first state: x = .*after the round",
        ),
        (shear(inverse=lambda x, v: ((x - 0.6 * v) / 1.5, v)), "round trip"),
        (
            Involutive(dist.Normal(), lambda x, v: (v[::-1], x[::-1])),
            "Projection commutation.*then cut: x =",
        ),
        (
            shear(slice=lambda x, v: (x[-1], v[-1])),
            "slice.*extended by slices: x = .*full map: x =",
        ),
        (
            shear(log_det=lambda x, v: jnp.log(1.5)),
            r"Jacobian.*log_det: -?0\.405.*autodiff: -?(0\.8|1\.2)",
        ),
    ],
)
def test_a_broken_obligation_is_named_with_both_sides(move, message):
    with pytest.raises(MoveError, match="(?s)" + message):
        draws(move, check=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Involutive(dist.Normal(), lambda x, v: (x[:0], v)), "must return vectors"),
        (lambda: Involutive(dist.Bernoulli(0.5), swap), "must be continuous"),
        (lambda: Involutive(0.5, swap), "`auxiliary` must be"),
        (
            lambda: Involutive(dist.Normal(), Map(lambda x, v, g: (x + 1, v), uses_gradient=True)),
            "leave x",
        ),
        (lambda: Directed(dist.Normal(), swap), "inverse="),
        (lambda: Mixture([Jumps()], lambda x: x[:1] - 100), "none negative"),
        (lambda: Mixture([Jumps()], [1, 2]), "one for each move"),
        (lambda: InSequence(swap), "Expected moves"),
        (lambda: swap, "Expected moves"),
    ],
)
def test_a_malformed_move_gets_a_clear_error(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draws(make())


def test_a_map_may_branch_in_python():
    def branching(x, v):
        return (v, x) if x[0] + v[0] > -1e9 else (x, v)

    expected = draws(Involutive(dist.Normal(), swap), 8)["x"].tolist()
    assert draws(Involutive(dist.Normal(), branching), 8)["x"].tolist() == pytest.approx(
        expected, abs=1e-5
    )


def test_moves_pickle():
    move = InSequence(Mixture([Involutive(dist.Normal(), swap), Jumps()], weights=[1, 2]), Jumps())
    assert_same_draws(draws(pickle.loads(pickle.dumps(move))), draws(move))


def test_npmh_with_a_proposal_is_the_swap():
    mcmc = run(NPMH(model, dist.Normal()), num_warmup=0, num_samples=40)
    assert_same_draws(mcmc.get_samples(), draws(Involutive(dist.Normal(), swap)))
