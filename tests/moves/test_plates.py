"""The elements of a plate are updated together just where they are independent."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, plate, sample
from scipy import special, stats

from numpyro_npimcmc import NPHMC, CompilerWarning, ModelError
from numpyro_npimcmc.model import support
from numpyro_npimcmc.moves.plates import sweep
from numpyro_npimcmc.moves.plates.move import Plates
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.target import held
from tests.checks import Biased, assert_mean, run, stock, target_of
from tests.moves.invariance import assert_invariant

SIZE = 16
DATA = np.linspace(-1, 2, SIZE)


def with_likelihood(use):
    def model():
        shift = sample("shift", dist.Normal())
        z = sample("z", dist.Poisson(jnp.exp(0.3 * shift)).expand([SIZE]))
        use(z, shift)

    return model


def scaled_and_masked(z, shift):
    with handlers.scale(scale=0.5), handlers.mask(mask=DATA > 0):
        sample("y", dist.Normal(z * shift, 1), obs=DATA)


SEPARABLE = {
    "observed": lambda z, shift: sample("y", dist.Normal(z + shift, 1), obs=DATA),
    "repeated": lambda z, _: sample(
        "y", dist.Binomial(z[:, None] + 1, 0.5), obs=np.ones((SIZE, 3))
    ),
    "indexed": lambda z, shift: factor("f", (shift * jnp.arange(40.0))[z].sum() / -7),
    "reordered": lambda z, _: factor("f", -((z[::-1] - DATA) ** 2)),
    "clipped": lambda z, shift: factor("f", -0.1 * jnp.maximum(z * shift, 0.3).sum()),
    "scaled and masked": scaled_and_masked,
    "a scaled total": lambda z, _: factor("f", -0.3 * z.sum()),
    "a dot product": lambda z, shift: factor("f", shift * (z @ DATA)),
    "a total that may be off": lambda z, shift: factor("f", jnp.where(shift < 9, -z.mean(), 0.0)),
    "by groups": lambda z, _: sample("y", dist.Normal(z[np.arange(40) % 7], 1), obs=np.ones(40)),
    "a latent site": lambda z, _: factor("f", -(sample("x", dist.Normal(z, 1)) ** 2)),
}
COUPLED = {
    "a total": lambda z, _: sample("y", dist.Normal(z.sum(), 1), obs=9.0),
    "neighbours": lambda z, _: factor("f", -jnp.abs(jnp.diff(z))),
    "a maximum": lambda z, _: factor("f", -1.0 * z.max()),
    "a product": lambda z, _: factor("f", -0.1 * z.sum() * z[0]),
    "a branch": lambda z, shift: factor("f", shift) if z[0] else None,
    "a look-up in itself": lambda z, _: factor("f", -1.0 * z[z % SIZE]),
    "a test of the sum": lambda z, _: factor("f", jnp.where(z.sum() > 9, z, 2 * z)),
}


def split(use):
    target = target_of(with_likelihood(use))
    path, _ = target.weight(x := stock(0))
    return target, path, x, target.shortcut.split(path, x, "z")


@pytest.mark.parametrize("name", SEPARABLE)
def test_the_shares_change_as_the_weight_does(name):
    target, path, x, shares = split(SEPARABLE[name])
    rng = np.random.default_rng(0)
    old, new = (dict(x) | {a: held(rng.integers(4)) for a in path.discrete} for _ in range(2))
    changes = np.subtract(*(shares(np.array(list(each.values()))) for each in (new, old)))
    for address, change in zip(path.discrete, changes, strict=True):
        alone = target.weight(old | {address: new[address]})[1] - target.weight(old)[1]
        assert change == pytest.approx(alone, abs=1e-6)


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_elements_are_refused(name):
    assert split(COUPLED[name])[-1] is None


@pytest.fixture
def unknown_support(monkeypatch):
    """Sites are then neither summed out, nor given Gibbs updates."""
    monkeypatch.setattr(support, "MAX_VALUES", 0)


def coins():
    logit = sample("logit", dist.Normal())
    z = sample("z", dist.Categorical(logits=logit * jnp.arange(3.0) / 2).expand([SIZE]))
    factor("fit", -0.05 * (z - DATA) ** 2)


@pytest.mark.parametrize("seen", [(0.0, 2.0), (1.0, 2.0), (0.0, 30.0)])
def test_it_keeps_the_posterior(seen, unknown_support):
    assert_invariant(coins, Plates(), 2000, saved={"z": seen})


def test_it_notices_elements_that_are_always_accepted(sabotage, unknown_support):
    def accepts(log_ratio: float, rng: Random) -> bool:
        return math.isfinite(log_ratio)

    sabotage(sweep, "accepts", accepts)
    with pytest.raises(Biased):
        test_it_keeps_the_posterior((0.0, 2.0), unknown_support)


def test_warm_up_judges_a_plate_once_for_each_path(monkeypatch, unknown_support):
    calls, find = [], Plates._find
    monkeypatch.setattr(Plates, "_find", lambda *args: calls.append(None) or find(*args))
    mcmc = run(NPHMC(coins), num_warmup=40, num_samples=1)
    (snapshot,) = mcmc.last_state.z.snapshots()
    assert len(calls) == 1 and snapshot.saved[2] == {"z": (0.0, 2.0)}


def largest_risk():
    """Paths join, so Python's `max` leaves no guard in the graph."""
    risk = 0.0
    for i in range(5):
        risk = max(risk, sample(f"risk_{i}", dist.Uniform(0, 1)))
    with plate("people", 20):
        ill = sample("ill", dist.Bernoulli(deterministic("q", risk)))
        sample("test", dist.Bernoulli(jnp.where(ill, 0.7, 0.3)), obs=np.arange(20) < 9)


@pytest.mark.slow
def test_a_plate_after_a_maximum(unknown_support):
    risks = np.linspace(0, 1, 2001)[1:-1]
    logs = 4 * np.log(risks) + stats.binom.logpmf(9, 20, 0.3 + 0.4 * risks)
    mcmc = run(kernel := NPHMC(largest_risk), num_samples=2000)
    assert_mean(mcmc.get_samples()["q"], special.softmax(logs) @ risks)
    (chain,) = (feed.chain for feed in kernel._host.feeds.values())
    assert chain.target.scribe.lessons.active and chain._context.ledger.uses["plate"][1] > 2000


def off_by_a_little(i: int, share: float) -> float:
    return 1.01 * share


def one_element_stale(i: int, share: float) -> float:
    return share if i else 0.0


def rules_values_out(i: int, share: float) -> float:
    return -math.inf if share < -1.5 else share


def break_the_shares(sabotage, fault, in_warm_up=True):
    compute = sweep.PlateProposal._compute_shares

    def broken(self, plate: sweep.Plate) -> None:
        compute(self, plate)
        for i in range(plate.size if in_warm_up or not self.watched else 0):
            plate.memory[i] = fault(i, plate.memory[i])

    sabotage(sweep.PlateProposal, "_compute_shares", broken)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("fault", [off_by_a_little, one_element_stale, rules_values_out])
def test_wrong_shares_are_found_in_warm_up_and_no_longer_used(sabotage, fault, unknown_support):
    break_the_shares(sabotage, fault)
    with pytest.warns(CompilerWarning, match="'z' disagrees with the weight"):
        run(kernel := NPHMC(coins), num_warmup=10, num_samples=5)
    (chain,) = (feed.chain for feed in kernel._host.feeds.values())
    assert not chain._context.ledger.uses["plate"].any()


def test_shares_that_go_wrong_after_warm_up_are_an_error(sabotage, unknown_support):
    break_the_shares(sabotage, off_by_a_little, in_warm_up=False)
    with pytest.raises(ModelError, match=r"'z' disagrees .* draws so far may be wrong"):
        run(NPHMC(coins), num_warmup=10, num_samples=200)


def test_a_latent_count_in_every_row():
    rng = np.random.default_rng(0)
    seen = rng.binomial(rng.poisson(2.0, (100, 1)), 0.6, (100, 2))

    def model():
        rate = deterministic("q", sample("rate", dist.Gamma(2.0, 1.0)))
        with plate("plots", len(seen), dim=-2):
            animals = sample("animals", dist.Poisson(rate))
            sample("y", dist.Binomial(animals, 0.6), obs=seen)

    rates, counts = np.linspace(0.5, 5, 400), np.arange(30)
    given = stats.binom.pmf(seen[:, None], counts[:, None], 0.6).prod(-1)
    logs = np.log(given @ stats.poisson.pmf(counts[:, None], rates)).sum(0)
    mcmc = run(kernel := NPHMC(model), num_warmup=300, num_samples=1000)
    assert_mean(
        mcmc.get_samples()["q"], special.softmax(logs + stats.gamma.logpdf(rates, 2)) @ rates
    )
    (chain,) = (feed.chain for feed in kernel._host.feeds.values())
    assert chain._context.effort.evaluations < 50 * 1300, "a sweep of single sites takes 100"
