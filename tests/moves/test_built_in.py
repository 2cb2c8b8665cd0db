"""Each built-in move keeps the posterior, and the test notices when one is broken on purpose."""

import math

import numpyro.distributions as dist
import pytest
from numpyro import factor, sample

from numpyro_npimcmc import Hamiltonian, InSequence, Jumps, Metropolis
from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.moves.hamiltonian import metric, trajectory
from numpyro_npimcmc.moves.hamiltonian.metric import PhaseCoordinate
from numpyro_npimcmc.moves.jumps import births, sweep
from numpyro_npimcmc.moves.jumps.kinds import step
from numpyro_npimcmc.moves.settings import Settings
from numpyro_npimcmc.target import address
from tests.checks import Biased, mostly_slow
from tests.moves.invariance import assert_invariant, branches, hybrid, loop, rows

JUMPY = ["u_*", "n", "coins", "logit"]
MOVES = {
    "adapted trajectories": lambda: Hamiltonian(),
    "plain leapfrog": lambda: Hamiltonian(discontinuous=(), step_size=0.5, num_steps=3),
    "look-ahead": lambda: Hamiltonian(discontinuous=(), step_size=1.2, num_steps=1, lookahead=2),
    "held or dense": lambda: Hamiltonian(discrete=False),
    "jumps": Jumps,
    "Metropolis": Metropolis,
    "sequence": lambda: InSequence(Hamiltonian(discrete=False), Jumps()),
}


@pytest.mark.parametrize("model", mostly_slow([rows, loop, hybrid, branches]))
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


def test_it_notices_rows_that_are_not_scored(sabotage, monkeypatch):
    monkeypatch.setattr(TUNING, "min_curvature", math.inf)  # refits would wash the bias out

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


def test_it_notices_a_step_that_ignores_the_intervals_masses(sabotage):
    def log_mass(low, high) -> float:
        return 0.0

    sabotage(step, "log_mass", log_mass)
    with pytest.raises(Biased):
        assert_invariant(rows, Jumps(), transitions=2)


def test_it_notices_a_choice_of_site_that_is_not_corrected(sabotage):
    advance = sweep.Sweep.advance

    def uncorrected(self) -> float:
        return advance(self) + math.log(self._proposed_rate() / self.start_rate)

    sabotage(sweep.Sweep, "advance", uncorrected)
    with pytest.raises(Biased):
        assert_invariant(loop, Metropolis(), transitions=2)


def test_it_notices_an_extension_from_the_wrong_density(sabotage):
    def draw(self, particle: PhaseCoordinate) -> float:
        x = 0.5 * self.rng.gauss()
        self._launch(particle, x, math.nan)
        return x

    sabotage(trajectory.Trajectory, "draw", draw)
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


def ridge():
    """Correlated sites, one of them warped, and a site that trajectories gain and lose."""
    a, b = sample("a", dist.StudentT(8.0, 0, 1)), sample("b", dist.Normal(0, 1))
    c = sample("c", dist.Normal(0, 1)) if a > 0 else 0.0
    factor("fit", -1 - 0.5 * (a - b + 0.5 * c - 1) ** 2)


def dense():
    a, b, c = map(address, "abc")
    dense_metrics = (
        ((a, b, c), (1.4, 0, 0, -0.7, 1.2, 0, 0.3, -0.2, 1.1), (True, False, False)),
        ((a, b), (0.7, 0, 0.5, 1.5), (True, False)),
    )
    return tuple(Settings(step_size=0.7, dense_metrics=dense_metrics)), {}


@pytest.mark.parametrize("beta", [1.0, 0.4])
def test_a_dense_metric_keeps_the_posterior(beta):
    assert_invariant(ridge, Hamiltonian(discrete=False), 10_000, 4, saved=dense(), beta=beta)


def test_it_notices_a_warp_without_its_jacobian(sabotage):
    def log_jacobian(self) -> float:
        return 0.0

    sabotage(metric.DenseMetric, "log_jacobian", log_jacobian)
    with pytest.raises(Biased):
        test_a_dense_metric_keeps_the_posterior(1.0)


def test_it_notices_a_metric_that_the_way_back_would_not_choose(sabotage):
    choose = trajectory.Trajectory._choose_metric

    def by_the_start(self, route) -> metric.DenseMetric | None:
        return choose(self, self.start)

    sabotage(trajectory.Trajectory, "_choose_metric", by_the_start)
    with pytest.raises(Biased):
        test_a_dense_metric_keeps_the_posterior(1.0)
