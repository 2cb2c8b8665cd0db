"""NUTS's keywords, extra fields and ways to restart."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import infer, sample

from numpyro_npimcmc import NPHMC, NPMH, processes
from numpyro_npimcmc.moves.settings import Settings
from tests import known
from tests.checks import assert_case, assert_mean, run

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_npimcmc.HealthWarning")
FIELDS = "num_steps", "step_size", "energy", "potential_energy"


def correlated():
    a, b = sample("a", dist.Normal()), sample("b", dist.Normal())
    sample("y", dist.Normal(a + b, 1.5), obs=1.0)
    sample("c", dist.Normal())


def fit(**options):
    mcmc = run(NPHMC(correlated, **options), num_warmup=300, num_samples=1500, extra_fields=FIELDS)
    assert_mean(mcmc.get_samples()["a"], 1 / 4.25)
    (snapshot,) = mcmc.last_state.z.snapshots()
    return Settings(*snapshot.saved[0][0]), mcmc.get_extra_fields()


@pytest.mark.parametrize(
    ("dense_mass", "sites"), [(None, []), (False, []), (True, ["abc"]), ([("a", "b")], ["ab"])]
)
def test_dense_mass(dense_mass, sites):
    dense_metrics = fit(dense_mass=dense_mass)[0].dense_metrics
    assert ["".join(address.site for address in dense[0]) for dense in dense_metrics] == sites


@pytest.mark.parametrize("depth", [2, (10, 2)])
def test_max_tree_depth(depth):
    assert fit(max_tree_depth=depth, step_size=0.2)[1]["num_steps"].max() == 3


def test_trajectory_length():
    assert_mean(fit(trajectory_length=2.0, step_size=0.1)[1]["num_steps"], 20)


def test_what_adapts():
    assert fit(step_size=0.01, adapt_step_size=True)[1]["step_size"][0] > 0.3
    settings, fields = fit(adapt_step_size=False, adapt_mass_matrix=False)
    assert fields["step_size"][0] == pytest.approx(0.3) and not settings.scales


def test_a_dynamic_model_under_all_of_them():
    case = known.CASES["random_shape"]
    options = {"dense_mass": True, "max_tree_depth": 4, "trajectory_length": 2.0}
    options |= {"step_size": 1.0, "adapt_step_size": True, "inverse_mass_matrix": None}
    options |= {"find_heuristic_step_size": True, "regularize_mass_matrix": False}
    kernel = NPHMC(case.model, forward_mode_differentiation=True, **options)
    assert_case(case, pickle.loads(pickle.dumps(kernel)))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"model": None, "potential_fn": abs}, "by running a model"),
        ({"kinetic_fn": abs}, "Gaussian or Laplace"),
        ({"inverse_mass_matrix": np.ones(3)}, "warm-up finds the metric"),
        ({"dense_mass": True, "jumps": False}, "turn jumps on"),
        ({"dense_mass": "a"}, "list of tuples"),
        ({"max_tree_depth": 0}, "at least 1"),
        ({"num_steps": 3, "trajectory_length": 1.0}, "Give one"),
        ({"dense": True}, "unexpected keyword argument 'dense'"),
    ],
)
def test_a_refusal_gives_the_reason(options, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        NPHMC(**{"model": correlated} | options)


@pytest.mark.parametrize("dense_mass", [False, True])
def test_the_energy_adds_half_a_unit_for_each_momentum(dense_mass):
    fields = fit(dense_mass=dense_mass)[1]
    assert_mean(fields["energy"] - fields["potential_energy"], 1.5)
    fields = run(NPMH(correlated), num_samples=5, extra_fields=FIELDS).get_extra_fields()
    np.testing.assert_array_equal(fields["energy"], fields["potential_energy"])


@pytest.mark.parametrize("field", ["z.a", "z_grad", "r", "adapt_state.inverse_mass_matrix"])
def test_a_field_that_cannot_work_lists_those_that_can(field):
    with pytest.raises(ValueError, match=f"no extra field '{field}'.*num_steps.*energy"):
        run(NPHMC(correlated), extra_fields=(field,))


def rates(scale):
    k = sample("k", dist.Poisson(5.0))
    sample("rates", dist.Gamma(20.0, 1 / scale).expand([k]))
    sample("level", dist.LogNormal(scale, 1))


def restarted(z, scale, **options):
    kernel = NPHMC(rates, step_size=1e-6, num_steps=1, jumps=False)
    mcmc = infer.MCMC(kernel, num_warmup=0, num_samples=1, progress_bar=False, **options)
    mcmc.run(jax.random.key(1), scale, init_params=z)
    return {name: x[:, 0] for name, x in mcmc.get_samples(group_by_chain=True).items()}


@pytest.mark.parametrize(
    "options",
    [{}]
    + [
        {"num_chains": 2, "chain_method": method}
        for method in ("sequential", "vectorized", processes(1, progress=False))
    ],
)
def test_a_run_restarts_from_the_last_state(options):
    mcmc = run(NPHMC(rates), 3.0, num_warmup=50, num_samples=50, **options)
    last = {name: x[:, -1] for name, x in mcmc.get_samples(group_by_chain=True).items()}
    for z in (mcmc.last_state.z, pickle.loads(pickle.dumps(mcmc.last_state)).z):
        for name, x in restarted(z, 3.0, **options).items():
            np.testing.assert_allclose(x, last[name][..., : x.shape[-1]], rtol=1e-3)


def test_under_other_data_it_keeps_the_values_and_not_the_coordinates():
    z = run(NPHMC(rates), 3.0, num_warmup=50, num_samples=50).last_state.z
    np.testing.assert_allclose(restarted(z, 2.0)["level"], z["level"], rtol=1e-3)
    with pytest.raises(ValueError, match="same `num_chains`"):
        restarted(run(NPHMC(rates), 3.0, num_samples=5, num_chains=2).last_state.z, 3.0)
