"""What warm-up finds out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import special
from numpyro import factor, sample
from numpyro.infer import init_to_value

from numpyro_npimcmc import NPDHMC, NPHMC
from numpyro_npimcmc.moves.settings import Settings
from numpyro_npimcmc.target import address
from tests import known
from tests.checks import assert_mean, run


def settings_of(mcmc):
    z = mcmc.last_state.z
    return Settings(*z.archive.snapshots[int(z.handles)].saved[0])


def test_it_tells_jumps_from_comparisons():
    uses = {
        "branch": lambda x: 1.0 if x > 0 else 0.0,
        "where": lambda x: jnp.where(x > 0, 1.0, 0.0),
        "floor": lambda x: -jnp.floor(x),
        "search": lambda x: -1.0 * jnp.searchsorted(np.linspace(-2, 2, 9), x),
        "wall": lambda x: jnp.where(x > 0, 0.0, -jnp.inf),
        "smooth ndtr": special.log_ndtr,
        "smooth logsumexp": lambda x: -special.logsumexp(jnp.array([x, -x])),
        "smooth relu": lambda x: -jax.nn.relu(x),
        "smooth steep": lambda x: -1e6 * x**2,
    }

    def model():
        factor("f", sum(use(sample(name, dist.Normal())) for name, use in uses.items()))

    found = settings_of(
        run(NPDHMC(model, num_steps=1), num_warmup=300, num_samples=1)
    ).discontinuous
    assert {name for name, _ in found} == {name for name in uses if "smooth" not in name}


@pytest.mark.filterwarnings("ignore:At known.py")
def test_a_site_without_a_gradient_counts_as_discontinuous():
    mcmc = run(NPDHMC(known.value_escapes_to_python), num_warmup=0, num_samples=1)
    assert settings_of(mcmc).discontinuous == {("x", False)}


@pytest.mark.parametrize("start", [{}, {"x": 5.0}], ids=["from the prior", "from the mode"])
def test_scales_span_many_orders_of_magnitude(start):
    widths = np.array([1e-3, 0.1, 10.0, 1e3])

    def model():
        sample("y", dist.Normal(sample("x", dist.Normal(0, 1e3).expand([4])), widths), obs=5.0)

    mcmc = run(
        NPHMC(model, init_strategy=init_to_value(values=start)),
        num_warmup=1000,
        extra_fields=("num_steps",),
    )
    precision = 1e-6 + widths**-2
    standardised = (mcmc.get_samples()["x"] - 5 * widths**-2 / precision) * precision**0.5
    for column in standardised.T:
        assert_mean(column, 0.0)
        assert_mean(column**2, 1.0)
    assert mcmc.get_extra_fields()["num_steps"].mean() < 10


def test_rows_that_trade_places_share_a_scale():
    """Two components are pinned down and any others are loose, in whichever rows they are."""

    def model():
        means = sample("means", dist.Normal().expand([2 + sample("extra", dist.Poisson(1.0))]))
        near = -0.5 * ((means[:, None] - jnp.array([-1, 1])) / 0.05) ** 2
        factor("fit", special.logsumexp(near, 0).sum())

    z = run(NPHMC(model), num_warmup=1000, num_samples=1).last_state.z
    (settings, _), *_ = z.archive.snapshots[int(z.handles)].saved
    scales = [Settings(*settings).scales[address("means", (row,))] for row in range(3)]
    assert max(scales) < 1.1 * min(scales) < 0.15


def test_the_step_size_follows_the_target_acceptance():
    def model():
        sample("y", dist.Normal(sample("x", dist.Normal().expand([30])), 0.1), obs=1.0)

    for target in (0.6, 0.95):
        mcmc = run(NPHMC(model, target_accept_prob=target), num_warmup=1000, num_samples=1000)
        assert mcmc.last_state.mean_accept_prob == pytest.approx(target, abs=0.1)


def test_a_given_step_size_is_kept_and_look_ahead_is_reported():
    kernel = NPDHMC(
        known.branch_on_a_draw, step_size=1.4, num_steps=2, lookahead=2, discontinuous=()
    )
    fields = run(kernel, extra_fields=("chance", "step_size", "num_steps")).get_extra_fields()
    np.testing.assert_allclose(fields["step_size"], 1.4)
    assert set(fields["chance"].tolist()) == {0, 1, 2, 3}
    np.testing.assert_array_equal(
        fields["num_steps"], 2 * np.where(fields["chance"], fields["chance"], 3)
    )


def test_a_misspelt_discontinuous_site_gets_a_warning():
    with pytest.warns(UserWarning, match=r"\['strat'\]"):
        run(
            NPHMC(known.random_walk, discontinuous=["strat", "step_*"]),
            num_warmup=100,
            num_samples=1,
        )


@pytest.mark.parametrize(("name", "gives_way"), [("geometric", True), ("random_walk", False)])
def test_other_jumps_give_way_only_to_renewals_that_are_mostly_accepted(name, gives_way):
    case = known.CASES[name]
    mcmc = run(NPHMC(case.model), num_warmup=300, num_samples=1000)
    assert_mean(mcmc.get_samples()["q"], case.exact, case.slack)
    (snapshot,) = mcmc.last_state.z.snapshots()
    attempts = {kind: sums[0] / 1000 for kind, sums in snapshot.ledger.uses.items()}
    assert attempts["renewal"] >= 1
    assert (attempts.get("node", 0) + attempts.get("turn", 0) < 1) == gives_way
