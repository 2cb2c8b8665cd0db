"""Independent discrete elements are summed out of the weight, and drawn back."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.infer import MCMC, init_to_value
from scipy import special, stats

from numpyro_npimcmc import NPHMC, CompilerWarning, ModelError, log_evidence
from numpyro_npimcmc.model.summing import conditional, generic
from numpyro_npimcmc.model.summing import target as summed_target
from numpyro_npimcmc.moves.core import InSequence
from numpyro_npimcmc.moves.hamiltonian.move import Hamiltonian
from numpyro_npimcmc.moves.jumps.move import Jumps
from numpyro_npimcmc.moves.plates import summing
from numpyro_npimcmc.runtime import flow
from numpyro_npimcmc.runtime.route import Coordinate
from numpyro_npimcmc.target import address, held
from numpyro_npimcmc.tracing.tape import Call
from tests.checks import (
    MAX_Z,
    Biased,
    assert_mean,
    assert_same_draws,
    mostly_slow,
    run,
    stock,
    target_of,
)
from tests.moves.invariance import assert_invariant
from tests.runner.test_checkpoints import assert_resumes, saves  # noqa: F401

# The sum, against that over every combination of a few labels

Y = np.array([-0.7, 0.0, 1.9])
TABLE = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]])


def coins(a, shape=(3,)):
    return sample("z", dist.Bernoulli(logits=a[0]).expand(shape))


def labels(a):
    with plate("rows", 3):
        return sample("z", dist.Categorical(logits=a))


def observe(means, sds=1.0, y=Y):
    sample("y", dist.Normal(means, sds), obs=y)


def indexed(a):
    z = labels(a)
    observe(a[z], jnp.exp(a)[z])


def rows_of_a_matrix(a):
    rows = jnp.outer(a, a[:2])[labels(a)]
    sample("y", dist.Normal(rows, 1).to_event(1), obs=np.ones((3, 2)))


def counts_that_may_be_absent(a):
    sample("y", dist.Poisson(coins(a) * jnp.exp(a[1])), obs=np.array([0, 2, 0]))


def masked_and_scaled(a):
    z = labels(a)
    with handlers.scale(scale=0.5), handlers.mask(mask=Y != 0):
        observe(a[z])


def ruled_out_before_a_nan(a):
    z = labels(a)
    factor("rule", jnp.where(z == 0, -jnp.inf, 0.0))
    observe(a[1] * jnp.log(z - 0.5))


def one_label_given_another(a):
    z = coins(a)
    w = sample("w", dist.Categorical(jax.nn.softmax(jnp.outer(a[:2], a[1:]))[z]))
    observe(a[z + w])


def along_rows(a):
    densities = dist.Normal(a, 1).log_prob(Y[:, None])
    factor("y", jnp.take_along_axis(densities, labels(a)[:, None], 1))


IDIOMS = {
    "indexed": (indexed, range(3)),
    "constant prior": (
        lambda a: observe(a[0] * sample("z", dist.Bernoulli(0.3 + 0 * Y))),
        range(2),
    ),
    "where": (lambda a: observe(jnp.where(coins(a), a[1], a[2])), range(2)),
    "one label given another": (one_label_given_another, range(2)),
    "take": (lambda a: observe(jnp.take(a, labels(a))), range(3)),
    "one-hot product": (lambda a: observe(jax.nn.one_hot(labels(a), 3) @ a), range(3)),
    "absent counts": (counts_that_may_be_absent, range(2)),
    "one-hot sum": (
        lambda a: factor("y", jax.nn.one_hot(labels(a), 3) * jnp.outer(Y, a)),
        range(3),
    ),
    "rows of a matrix": (rows_of_a_matrix, range(3)),
    "by groups": (lambda a: observe(a[labels(a)[np.array([2, 0, 2])]]), range(3)),
    "along rows": (along_rows, range(3)),
    "two axes": (lambda a: observe(a[coins(a, (2, 3))] * np.array([[1], [2]])), range(2)),
    "ruled out before a NaN": (ruled_out_before_a_nan, range(3)),
    "repeated": (lambda a: observe(a[labels(a)], y=np.stack([Y, Y + 1])), range(3)),
    "masked and scaled": (masked_and_scaled, range(3)),
    "a table": (
        lambda a: sample(
            "y", dist.Categorical(jnp.array(TABLE)[labels(a)]), obs=np.array([2, 0, 2])
        ),
        range(3),
    ),
    "uniform": (
        lambda a: observe(a[0] * sample("z", dist.DiscreteUniform(-1, 1).expand([3]))),
        range(-1, 2),
    ),
    "binomial": (
        lambda a: observe(sample("z", dist.Binomial(np.array([1, 3, 2]), logits=a[0]))),
        range(4),
    ),
    "a scaled total": (lambda a: factor("y", a[1] * (coins(a).sum() - 2)), range(2)),
    "joined to data": (
        lambda a: observe(a[jnp.concatenate([labels(a), np.array([1])])], y=np.arange(4.0)),
        range(3),
    ),
    "one by one": (
        lambda a: [factor(f"y{i}", a[z] * i) for i, z in enumerate(labels(a))],
        range(3),
    ),
}


def with_parameters(use):
    return lambda: use(sample("a", dist.Normal().expand([3])))


def sum_out(model, x):
    target = target_of(model)
    target.summed.use(target.summed.choose(x, ["z", "w"]))
    return target, target.summed


@pytest.mark.parametrize("name", mostly_slow(IDIOMS))
def test_the_weight_and_its_gradient_are_those_of_the_sum(name):
    use, values = IDIOMS[name]
    target, summed = sum_out(with_parameters(use), x := stock(0))
    addresses = target.weight(x)[0].discrete

    def by_enumeration(x):
        combinations = np.array(values)[list(np.ndindex(*[len(values)] * len(addresses))), ...]
        points = (
            x | dict(zip(addresses, map(held, z), strict=True)) for z in combinations.tolist()
        )
        return special.logsumexp([target.weight(point)[1] for point in points])

    for _ in range(2):  # in the interpreter, and in machine code
        path, log_weight, gradient = summed.gradient(x)
        assert not path.discrete and log_weight == pytest.approx(by_enumeration(x), abs=1e-5)
        for a, slope in zip(path.addresses, gradient, strict=True):
            up, down = (by_enumeration(x | {a: x[a] + h}) for h in (1e-4, -1e-4))
            assert slope == pytest.approx((up - down) / 2e-4, abs=1e-3)
        assert all(each.use_machine_code() for each in path.blocks[0].form.programs.values())


def any_size():
    k, n = (int(sample(name, dist.DiscreteUniform(0, 39))) for name in "kn")
    means = sample("means", dist.Normal().expand([k + 1]))
    with plate("rows", n):
        z = sample("z", dist.Categorical(logits=means))
        observe(means[z], y=np.linspace(-1, 2, n))


def test_one_function_serves_all_sizes():
    summed, functions = target_of(any_size).summed, set()
    summed.use(("z",))
    for k, n in [(7, 20), (8, 23), (11, 30), (0, 20), (5, 0), (5, 1), (1, 2), (0, 1)]:
        x = stock(0)
        x.update({address("k", (), True): held(k), address("n", (), True): held(n)})
        path, log_weight, _ = summed.gradient(x)
        means = np.array([x[a] for a in path.addresses[2:]])
        densities = stats.norm.pdf(np.linspace(-1, 2, n)[:, None], means) @ special.softmax(means)
        assert log_weight == pytest.approx(np.log(densities).sum() - 2 * math.log(40), abs=1e-5)
        if k > 1 and n > 2:
            steps = path.blocks[0].piece.tape.steps
            functions |= {step.operation.function for step in steps if type(step) is Call}
    assert sum(type(each) is generic._Function for each in functions) == 1 and summed.pays


REFUSED = {
    "a total": lambda a: observe(coins(a).sum()),
    "a branch": lambda a: observe(a[0]) if coins(a)[0] else None,
    "no upper bound": lambda a: observe(sample("z", dist.Poisson(1.0).expand([3]))),
    "many values": lambda a: observe(sample("z", dist.DiscreteUniform(0, 999).expand([3]))),
    "a count that depends on it": lambda a: sample("n", dist.Poisson(1.0 + coins(a))),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_summed_is_refused(name):
    assert sum_out(with_parameters(REFUSED[name]), stock(0))[1].sites == ()


def test_a_nan_for_some_labels_is_still_an_error():
    _, summed = sum_out(with_parameters(lambda a: observe(jnp.log(labels(a) - 0.5))), stock(0))
    with pytest.raises(ModelError, match="NaN at site 'y'"):
        summed.weight(stock(0))


# Invariance

SIZE = 16
DATA = np.linspace(-1, 2, SIZE)


def two_sites():
    logit = sample("logit", dist.Normal())
    z = sample("z", dist.Bernoulli(logits=logit).expand([SIZE]))
    w = sample("w", dist.Categorical(jnp.array(TABLE)[z]))
    factor("fit", -0.04 * (z + w - DATA) ** 2)


def summable_on_some_paths():
    way, logit = int(sample("way", dist.DiscreteUniform(0, 3))), sample("logit", dist.Normal())
    if way:
        z = sample("z", dist.Bernoulli(logits=logit).expand([SIZE]))
        factor("fit", -0.1 * (z - DATA) ** 2)
        if way == 2:
            factor("total", -0.03 * (z.sum() - 9) ** 2)
        if way == 3 and z[0]:
            factor("more", -(sample("extra", dist.Normal()) ** 2))
    else:
        factor("fit", -1.5)


def assert_keeps(model, sites, count):
    move = summing.Summing(InSequence(Hamiltonian(discrete=False), Jumps()))
    assert_invariant(model, move, count, saved={"summed": sites, "move": None})


def test_it_keeps_the_posterior():
    assert_keeps(two_sites, ("w", "z"), 600)


@pytest.mark.slow
def test_it_keeps_the_posterior_where_only_some_paths_are_summed():
    assert_keeps(summable_on_some_paths, ("z",), 1200)


def test_it_notices_values_that_are_not_drawn_from_their_conditional(sabotage):
    def draw(self, coordinate: Coordinate) -> float:
        self.drawn += 1
        return self.rng.random() * 0.8

    sabotage(summing.DrawingBack, "draw", draw)
    with pytest.raises(Biased):
        test_it_keeps_the_posterior()


# Whole runs

SEEN = np.array([0] * 12 + [1, 2, 1, 3, 1, 2, 2, 1])


def occupancy():
    """The number of visits is unknown too, so there are several paths."""
    visits = int(sample("visits", dist.DiscreteUniform(3, 5)))
    share = sample("share", dist.Uniform(0, 1))
    with plate("plots", len(SEEN)):
        z = sample("z", dist.Bernoulli(share))
        sample("seen", dist.Binomial(visits, 0.35 * z), obs=SEEN)
    deterministic("q", z.sum())


def exact_occupancy():
    """The mean of q, and the log evidence."""
    shares, visits = np.linspace(0, 1, 2001)[1::2, None, None], np.arange(3, 6)[:, None]
    present = shares * stats.binom.pmf(SEEN, visits, 0.35)
    either = present + (1 - shares) * (SEEN == 0)
    weights = either.prod(-1)
    return np.average((present / either).sum(-1), weights=weights), math.log(weights.mean())


def sites_summed_in(mcmc):
    return [summing.summed_sites(each.saved) for each in mcmc.last_state.z.snapshots()]


def test_users_get_the_summed_site_from_its_posterior():
    mcmc = run(NPHMC(occupancy), num_warmup=200, num_samples=1000)
    assert sites_summed_in(mcmc) == [("z",)] and mcmc.get_samples()["z"].shape == (1000, 20)
    assert_mean(mcmc.get_samples()["q"], exact_occupancy()[0])


@pytest.mark.slow
def test_tempered_replicas_give_the_posterior_and_the_evidence():
    mcmc = run(NPHMC(occupancy, temperatures=5), num_warmup=200, num_samples=1000)
    (mean, evidence), (estimate, error) = exact_occupancy(), log_evidence(mcmc)
    assert sites_summed_in(mcmc) == [("z",)]
    assert_mean(mcmc.get_samples()["q"], mean)
    assert abs(estimate - evidence) < MAX_Z * error < 0.5


@pytest.mark.slow
def test_it_goes_on_when_the_graph_starts_afresh(monkeypatch):
    monkeypatch.setattr(flow, "MAX_SLOTS", 150)
    mcmc = run(kernel := NPHMC(occupancy), num_warmup=30, num_samples=40)
    assert sites_summed_in(mcmc) == [("z",)] and kernel._host.targets[-1].flow.generation > 5
    (snapshot,) = mcmc.last_state.z.snapshots()
    assert snapshot.ledger.uses["summed out"][1] == 40


@pytest.mark.slow
def test_a_pickled_state_continues_as_an_unbroken_run():
    whole, first = (run(NPHMC(occupancy), num_warmup=50, num_samples=n) for n in (60, 30))
    second = MCMC(NPHMC(occupancy), num_warmup=50, num_samples=30, progress_bar=False)
    second.post_warmup_state = pickle.loads(pickle.dumps(first.last_state))
    second.run(first.last_state.rng_key)
    assert sites_summed_in(second) == [("z",)]
    np.testing.assert_array_equal(second.get_samples()["z"], whole.get_samples()["z"][30:])


@pytest.mark.slow
def test_vectorized_chains_make_the_draws_of_sequential_ones():
    a, b = (
        run(NPHMC(occupancy), num_warmup=50, num_samples=50, num_chains=2, chain_method=method)
        for method in ("vectorized", "sequential")
    )
    assert sites_summed_in(a) == [("z",)] * 2
    assert_same_draws(a.get_samples(), b.get_samples())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::numpyro_npimcmc.CheckpointWarning")
def test_a_checkpoint_resumes(tmp_path, saves):  # noqa: F811
    def make_kernel(checkpoint):
        return NPHMC(occupancy, checkpoint=checkpoint)

    assert_resumes(make_kernel, tmp_path, saves, [0.2, 0.8], num_warmup=100, num_samples=60)


def test_a_model_in_which_nothing_else_is_latent():
    def model():
        observe(sample("z", dist.Bernoulli(0.3).expand([SIZE])), y=DATA)

    mcmc = run(NPHMC(model), num_warmup=20, num_samples=300)
    assert sites_summed_in(mcmc) == [("z",)]
    assert_mean(mcmc.get_samples()["z"].sum(1), special.expit(DATA - 0.5 + math.log(3 / 7)).sum())


def test_a_site_that_is_named_as_discontinuous_is_not_summed():
    mcmc = run(NPHMC(occupancy, discontinuous=["z"]), num_warmup=0, num_samples=1)
    assert sites_summed_in(mcmc) == [()]


@pytest.mark.slow
def test_warm_up_gives_up_at_a_path_that_cannot_be_summed():
    def run_with(num_warmup):
        kernel = NPHMC(summable_on_some_paths, init_strategy=init_to_value(values={"way": 1}))
        return run(kernel, num_warmup=num_warmup, num_samples=1)

    assert sites_summed_in(run_with(0)) == [("z",)] and sites_summed_in(run_with(15)) == [()]


@pytest.mark.slow
def test_warm_up_gives_up_if_the_paths_are_too_many(monkeypatch):
    def model():
        total = 0.0
        for i in range(8):
            if sample(f"use_{i}", dist.Bernoulli(0.5)):
                total += sample(f"x_{i}", dist.Normal())
        observe(total * sample("z", dist.Bernoulli(0.5).expand([SIZE])), 5.0, DATA)

    monkeypatch.setattr(summed_target, "MAX_JOINED_PATHS", 5)
    runs = (run(NPHMC(model), num_warmup=n, num_samples=1) for n in (0, 30))
    assert list(map(sites_summed_in, runs)) == [[("z",)], [()]]


@pytest.fixture
def wrong_shares(monkeypatch):
    split = conditional.Separation.split

    def off_by_a_little(self, terms):
        shares, rest = split(self, terms)
        return self._graph.each("mul", shares, 1.001), rest

    monkeypatch.setattr(conditional.Separation, "split", off_by_a_little)


def test_a_wrong_sum_is_found_in_warm_up_and_no_longer_used(wrong_shares):
    with pytest.warns(CompilerWarning, match="values of 'z' disagrees with the weight"):
        mcmc = run(NPHMC(occupancy), num_warmup=1, num_samples=1)
    assert sites_summed_in(mcmc) == [()]


def test_a_wrong_sum_after_warm_up_is_an_error(wrong_shares):
    with pytest.raises(ModelError, match=r"'z' disagrees .* draws so far may be wrong"):
        run(NPHMC(occupancy), num_warmup=0, num_samples=1)
