"""Each built-in move keeps the posterior, and the test notices when one is broken on purpose."""

import math

import pytest

from numpyro_npimcmc import Hamiltonian, InSequence, Jumps, Metropolis
from numpyro_npimcmc.moves import births, holding, leaps, planning, trajectory
from tests.checks import Biased
from tests.moves.invariance import assert_invariant, branches, hybrid, loop, rows

JUMPY = ["u_*", "n", "coins", "logit"]
MOVES = {
    "adapted trajectories": lambda: Hamiltonian(),
    "plain leapfrog": lambda: Hamiltonian(discontinuous=(), step_size=0.5, num_steps=3),
    "look-ahead": lambda: Hamiltonian(discontinuous=(), step_size=1.2, num_steps=1, lookahead=2),
    "held": lambda: holding.HoldingDiscrete(Hamiltonian(discrete=False)),
    "jumps": Jumps,
    "Metropolis": Metropolis,
    "sequence": lambda: InSequence(Hamiltonian(discrete=False), Jumps()),
}


@pytest.mark.parametrize("model", [rows, loop, hybrid, branches])
@pytest.mark.parametrize("move", MOVES)
def test_one_transition_keeps_the_posterior(move, model):
    assert_invariant(model, MOVES[move](), num_warmup=200)


def persistent_trajectories():
    return Hamiltonian(
        discontinuous=JUMPY, step_size=0.9, num_steps=1, momentum_refresh=0.5, lookahead=1
    )


@pytest.mark.parametrize("model", [rows, loop, hybrid])
@pytest.mark.parametrize(
    "move",
    [
        persistent_trajectories,
        lambda: Metropolis(persistent=True),
        lambda: Metropolis(persistent=True, eta=lambda x: x @ x),
    ],
    ids=["trajectories", "Metropolis", "Metropolis with eta"],
)
def test_persistent_transitions_keep_the_posterior(move, model):
    assert_invariant(model, move(), count=2500, transitions=4)


class Renewals(Jumps):
    """Nothing else, and with most of those that change the size abandoned."""

    def prepare(self, point, saved):
        super().prepare(point, (planning.Plan(attempts=0, renewals=3, free_growth=0), {}))


@pytest.mark.parametrize("model", [rows, loop, hybrid, branches])
def test_renewals_keep_the_posterior(model):
    assert_invariant(model, Renewals())


def test_it_notices_renewals_that_are_not_from_the_prior(sabotage):
    def extend(self, slot) -> float:
        return 0.8 * self.rng.gauss()

    sabotage(leaps.Leaps, "extend", extend)
    with pytest.raises(Biased):
        assert_invariant(branches, Renewals())


def test_it_notices_rows_that_are_not_scored(sabotage):
    def log_density(self, row) -> float:
        return 0.0

    sabotage(births.Components, "log_density", log_density)
    with pytest.raises(Biased):
        assert_invariant(rows, Jumps(), num_warmup=200, transitions=2)


def test_it_notices_births_that_are_not_scored(sabotage):
    def log_density(self, x) -> float:
        return 0.0

    sabotage(births.Birth, "log_density", log_density)
    with pytest.raises(Biased):
        assert_invariant(loop, Metropolis(), num_warmup=200, transitions=2)


def test_it_notices_a_step_that_ignores_the_cells_masses(sabotage):
    def log_mass(low, high) -> float:
        return 0.0

    sabotage(leaps, "log_mass", log_mass)
    with pytest.raises(Biased):
        assert_invariant(rows, Jumps(), transitions=2)


def test_it_notices_a_choice_of_site_that_is_not_corrected(sabotage):
    advance = leaps.Leaps.advance

    def uncorrected(self) -> float:
        return advance(self) + math.log(leaps._total_rate(self.route) / self.start_rate)

    sabotage(leaps.Leaps, "advance", uncorrected)
    with pytest.raises(Biased):
        assert_invariant(loop, Metropolis(), transitions=2)


def test_it_notices_an_extension_from_the_wrong_density(sabotage):
    def extend(self, particle) -> float:
        x = 0.5 * self.rng.gauss()
        self._launch(particle, x, math.nan)
        return x

    sabotage(trajectory.Trajectory, "extend", extend)
    with pytest.raises(Biased):
        assert_invariant(loop, MOVES["plain leapfrog"]())


def test_it_notices_laplace_momentum_refreshed_like_gaussian(sabotage):
    launch = trajectory.Trajectory._launch

    def blend(self, particle, x, p) -> None:
        launch(self, particle, x, math.nan)
        if not math.isnan(p):
            blended = math.sqrt(1 - self.refresh * self.refresh) * p + self.refresh * particle.p
            self.initial_energy += abs(blended) - abs(particle.p)
            particle.p = blended

    sabotage(trajectory.Trajectory, "_launch", blend)
    move = Hamiltonian(discontinuous=["*"], step_size=0.5, num_steps=2, momentum_refresh=0.5)
    with pytest.raises(Biased):
        assert_invariant(loop, move, count=10_000, transitions=10)
