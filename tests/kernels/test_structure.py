"""Warm-up finds the moves that a model needs. Without them, none of these chains mixes."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, sample
from scipy import special, stats

from numpyro_npimcmc import NPDHMC, NPHMC, summary
from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.repetition import Repetition
from numpyro_npimcmc.moves.settings import Plan, Ridge, RunningSum, Settings
from numpyro_npimcmc.target import address
from tests.checks import assert_mean, run, stock, target_of
from tests.moves import structured

GRID = np.linspace(0, 1, 40)
CURVE = np.sin(5 * GRID) + 0.1 * np.random.default_rng(0).normal(size=40)


def fit(model, num_samples=1000, **options):
    mcmc = run(NPHMC(model), num_warmup=600, num_samples=num_samples, **options)
    z = mcmc.last_state.z
    (settings, _), (plan, _), _ = z.archive.snapshots[int(z.handles)].saved
    return mcmc, Settings(*settings), Plan(**plan)


def test_linear_coefficients_are_as_good_as_integrated_out():
    def design(degree):
        return GRID[:, None] ** np.arange(degree + 1)

    def model():
        degree = int(sample("degree", dist.DiscreteUniform(0, 7)))
        beta = sample("beta", dist.Normal(0, 30).expand([degree + 1]))
        sample("y", dist.Normal(design(degree) @ beta, 0.1), obs=CURVE)

    covariances = (900 * design(d) @ design(d).T + 0.01 * np.eye(40) for d in range(8))
    evidence = [stats.multivariate_normal.logpdf(CURVE, cov=cov) for cov in covariances]
    mcmc, _, plan = fit(model)
    assert plan.quadratic and not plan.diagonal
    assert_mean(mcmc.get_samples()["degree"], special.softmax(evidence) @ np.arange(8))


@pytest.mark.parametrize("family", ["logistic", "Poisson"])
def test_newton_steps_carry_a_generalised_linear_model(family):
    """The second predictor nearly repeats the first, so it cannot enter unless that changes."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1)) + 0.05 * rng.normal(size=(400, 2))
    likelihood = {
        "logistic": lambda eta: dist.Bernoulli(logits=eta),
        "Poisson": lambda eta: dist.Poisson(jnp.exp(eta)),
    }[family]
    y = rng.poisson(np.exp(x[:, 0])) if family == "Poisson" else rng.logistic(size=400) < x[:, 0]

    def model():
        k = int(sample("k", dist.DiscreteUniform(1, 2)))
        beta = sample("beta", dist.Normal(0, 20).expand([k]))
        sample("y", likelihood(x[:, :k] @ beta), obs=1.0 * y)

    def log_evidence(k):
        """On a grid of the coefficients' sum, and of the second one."""
        sums, seconds = np.linspace(0.3, 1.7, 141), np.linspace(-15, 15, 301) if k == 2 else [0.0]
        betas = np.array([(s - b, b) for s, b in itertools.product(sums, seconds)])
        logs = np.asarray(likelihood(betas @ x.T).log_prob(1.0 * y), float).sum(1)
        logs += stats.norm.logpdf(betas[:, :k], 0, 20).sum(1)
        return special.logsumexp(logs) + (k - 1) * np.log(0.1)

    mcmc, _, plan = fit(model, 2000)
    assert plan.linear and not plan.quadratic
    assert_mean(
        mcmc.get_samples()["k"], special.softmax([log_evidence(1), log_evidence(2)]) @ [1, 2]
    )


def test_it_finds_labels_squares_loops_and_recursions():
    def plan_of(model):
        return fit(model, num_samples=1)[2]

    assert plan_of(structured.restaurant).labels == {("z_#", True): ((("mean_#", -1),), 0, None)}
    assert plan_of(structured.allocation).labels["z", True][2].site == "k"
    expected = structured.structure_of(structured.square)["members"]["k", True]
    assert set(plan_of(structured.square).members["k", True]) == set(expected)
    assert list(plan_of(structured.waiting).loops.values()) == [2]
    assert [arity for arity, _ in plan_of(structured.grammar).recursions.values()] == [2]


def test_an_order_reaches_its_far_mode():
    """The first coefficient explains much, the next six nothing, and the last one the rest."""
    x = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 8)))[0] * 10
    y = x @ [1, 0, 0, 0, 0, 0, 0, 0.6]

    def model():
        k = int(sample("k", dist.DiscreteUniform(1, 8)))
        sample("y", dist.Normal(x[:, :k] @ sample("a", dist.Normal().expand([k])), 1), obs=y)

    covariances = (x[:, :k] @ x[:, :k].T + np.eye(40) for k in range(1, 9))
    shares = special.softmax([stats.multivariate_normal.logpdf(y, cov=c) for c in covariances])
    mcmc, _, plan = fit(model)
    assert 0.1 < shares[0] < 0.9 and shares[1:7].sum() < 0.05 and plan.ridges
    assert_mean(mcmc.get_samples()["k"], shares @ np.arange(1, 9))


def test_a_count_carries_the_parameter_on_its_ridge():
    found, sizes = np.array([41, 50, 44, 47, 39, 52, 45, 43]), np.arange(60, 121)

    def model():
        n = sample("n", dist.DiscreteUniform(60, 120))
        sample("found", dist.Binomial(n, sample("p", dist.Uniform(0, 1))), obs=found)

    ways = special.gammaln(sizes[:, None] + 1) - special.gammaln(sizes[:, None] - found + 1)
    logs = ways.sum(1) + special.betaln(found.sum() + 1, 8 * sizes - found.sum() + 1)
    mcmc, _, plan = fit(model)
    assert Ridge(*plan.ridges["n", True]).slopes[address("p")] < 0
    assert_mean(mcmc.get_samples()["n"], special.softmax(logs) @ sizes)


SERIES = np.repeat([0.0, 3.0, -1.0, 1.0], 3) + 0.5 * np.random.default_rng(1).normal(size=12)


def observe_segments(ends):
    levels = sample("levels", dist.Normal(0, 2).expand([len(ends)]))
    sample("y", dist.Normal(levels[jnp.searchsorted(ends, jnp.arange(12.0))], 0.5), obs=SERIES)
    deterministic("q", len(ends) - 1)


def changes_by_waits():
    ends = [-jnp.log(sample("u_0", dist.Uniform(0, 1))) * 11 / 3]
    while ends[-1] < 11:
        ends.append(ends[-1] - jnp.log(sample(f"u_{len(ends)}", dist.Uniform(0, 1))) * 11 / 3)
    observe_segments(jnp.stack(ends))


def changes_by_shares():
    k = sample("k", dist.Poisson(3.0))
    observe_segments(11.0001 * jnp.cumsum(sample("shares", dist.Dirichlet(jnp.ones(int(k) + 1)))))


def mean_number_of_changes():
    """Sums over the gaps that hold changes. Each holds a Poisson number."""
    rate, logs, counts = 3 / 11, [], []
    for gaps in itertools.product([0, 1], repeat=11):
        segments = np.cumsum([0, *gaps])
        covariance = 4.0 * (segments[:, None] == segments) + 0.25 * np.eye(12)
        logs.append(stats.multivariate_normal.logpdf(SERIES, cov=covariance))
        counts.append(sum(gaps))
    shares = special.softmax(logs + np.log(np.expm1(rate)) * np.array(counts))
    return shares @ counts * rate / -np.expm1(-rate)


@pytest.mark.parametrize(
    ("model", "terms", "count"),
    [
        pytest.param(changes_by_waits, "u_#", None, marks=pytest.mark.slow),
        (changes_by_shares, "shares", ("k", True)),
    ],
)
def test_the_terms_of_a_running_sum_are_divided_and_shifted(model, terms, count):
    mcmc, _, plan = fit(model, 3000)
    found = RunningSum(*plan.running_sums[terms, False])
    assert found.members[1:] == (("levels", 0),) and found.counted_by == count
    assert list(found.scales) == [None]
    assert any(kind.startswith("divide") for kind in summary(mcmc).moves)
    assert_mean(mcmc.get_samples()["q"], mean_number_of_changes())


def two_lines(to_array):
    """Each branch has correlated coefficients with vague priors, which no birth would hit."""

    def model():
        name, x = (
            ("plain", GRID) if sample("is_plain", dist.Bernoulli(0.3)) else ("moved", GRID + 1)
        )
        a, b = to_array(jnp.exp(sample(name, dist.Normal(0, 3).expand([2]))))
        factor("y", -0.5 * (((a + b * x - 5 - 2 * GRID) / 0.02) ** 2).sum())

    return model


@pytest.mark.parametrize(
    "to_array", [jnp.asarray, pytest.param(lambda x: x.tolist(), marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore::numpyro_npimcmc.SlowModelWarning")
def test_warm_up_finds_a_branch_that_the_chain_would_never_enter(to_array):
    """Both fit exactly and are equally narrow, so their odds are those of the priors there."""
    densities = stats.lognorm.pdf([5, 3], 3) * [0.3, 0.7]
    assert_mean(
        fit(two_lines(to_array))[0].get_samples()["is_plain"], densities[0] / sum(densities)
    )


def test_a_peak_at_the_edge_of_its_path_gets_a_fit():
    """Half of the Gaussian at the second branch's peak lies on a path with a further coin."""

    def model():
        is_far = sample("is_far", dist.Bernoulli(0.5))
        x = sample("far" if is_far else "near", dist.Normal(0, 3).expand([3]))
        factor("y", -0.5 * (((x - 2) / 0.01) ** 2).sum())
        if is_far and x[0] > 2:
            sample("further", dist.Bernoulli(0.5))

    assert_mean(fit(model, 3000)[0].get_samples()["is_far"], 0.5)


def count_on_the_line_of_its_array():
    x = sample("x", dist.Normal().expand([sample("k", dist.Poisson(2.0))]))
    sample("y", dist.Normal(x.sum(), 1), obs=1.5)


def test_a_count_on_the_line_of_its_array_is_no_loop():
    assert not fit(count_on_the_line_of_its_array, num_samples=1)[2].loops


def test_a_kind_that_never_moves_gets_little_time(monkeypatch):
    line = target_of(count_on_the_line_of_its_array).weight(stock(0))[0].origins[0].line
    monkeypatch.setattr(Repetition, "conclude", lambda _, plan: plan._replace(loops={line: 1}))
    turn = summary(fit(count_on_the_line_of_its_array)[0]).moves["turn"]
    assert turn["accepted"] == 0 and 0 < turn["share"] < 0.5


@pytest.mark.slow
def test_turns_keep_the_posterior_where_a_line_only_looks_like_a_loop():
    def model():
        x = sample("x", dist.Poisson(1.0).expand([sample("k", dist.Poisson(2.0))]))
        sample("y", dist.Normal(x.sum(), 1), obs=4.0)

    mcmc, _, plan = fit(model, 20_000)
    k, total = np.arange(30), np.arange(60)[:, None]
    weights = stats.poisson.pmf(k, 2) * stats.poisson.pmf(total, k) * stats.norm.pdf(4, total)
    assert plan.loops
    assert_mean(mcmc.get_samples()["k"], (weights * k).sum() / weights.sum())


def test_the_names_that_a_recursion_makes_are_one_family():
    def model():
        def node(at):
            if len(at) < 4 and sample(f"{at}/split", dist.Bernoulli(0.45)):
                return node(at + "a") + node(at + "b")
            return sample(f"value of {at}", dist.Normal())

        sample("y", dist.Normal(node("n"), 1), obs=3.0)

    assert set(fit(model, num_samples=1)[2].patterns) == {("n", "/split"), ("value of n", "")}


def test_two_dice_that_make_seven():
    def model():
        a, _, b = (sample(name, dist.DiscreteUniform(1, 6)) for name in "axb")
        sample("y", dist.Normal(sample("z", dist.Normal().expand([3])), 0.01), obs=0.0)
        factor("seven", jnp.where(a + b == 7, 0.0, -jnp.inf))

    assert_mean(fit(model)[0].get_samples()["a"], 3.5)


def test_modes_that_differ_in_two_sites_of_a_larger_model():
    def model():
        sample("y", dist.Normal(sample("z", dist.Normal().expand([3])), 0.01), obs=0.0)
        side = sample("side", dist.Bernoulli(0.3))
        sample("w", dist.Normal(sample("x", dist.Uniform(-3, 3)), 0.1), obs=4.0 * side - 2)

    assert_mean(fit(model)[0].get_samples()["side"], 0.3)


def test_a_rejection_loop_changes_its_number_of_turns():
    def model():
        tries = 0
        while (x := sample(f"x_{tries}", dist.Uniform(0, 1))) > 0.4:
            tries += 1
        sample("y", dist.Normal(x, 0.0001), obs=0.1)
        deterministic("tries", tries)

    assert_mean(fit(model, 2000)[0].get_samples()["tries"], 1.5)


def decoy():
    """The mode at +1 has all the mass. That at -1 is where half of all starts slide to."""
    x = sample("x", dist.Normal().expand([6]))
    heights = -0.5 * (((x - np.array([[1.0], [-1.0]])) / 0.05) ** 2).sum(1) + np.array([0, -40])
    factor("modes", jnp.logaddexp(*heights))


def test_warm_up_leaves_a_mode_without_mass(monkeypatch):
    def sides():
        runs = (run(NPHMC(decoy), num_warmup=200, num_samples=1, seed=seed) for seed in range(8))
        return {bool(mcmc.get_samples()["x"].sum() > 0) for mcmc in runs}

    assert sides() == {True}
    monkeypatch.setattr(TUNING, "restarts", ())
    assert sides() == {True, False}


def far_regression():
    """Flat priors, and an intercept that is far from zero and tied to the slope."""
    beta = sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
    sigma = sample("sigma", dist.ImproperUniform(dist.constraints.positive, (), ()))
    sample("y", dist.Normal(beta[0] + beta[1] * (GRID + 20), sigma), obs=3000 * CURVE)


def many_counts():
    shares = sample("beta", dist.Dirichlet(jnp.ones(2)))
    sample("y", dist.Multinomial(4000, shares), obs=np.array([1000, 3000]))


@pytest.mark.parametrize(
    ("model", "exact"),
    [(far_regression, np.polyfit(GRID + 20, 3000 * CURVE, 1)[::-1]), (many_counts, [1001 / 4002])],
)
def test_a_ridge_takes_few_steps_and_does_not_diverge(model, exact):
    mcmc, _, _ = fit(model, extra_fields=("num_steps",))
    for draws, mean in zip(mcmc.get_samples()["beta"].T, exact, strict=False):
        assert_mean(draws, mean)
    assert mcmc.get_extra_fields()["num_steps"].mean() < 12
    assert not mcmc.get_extra_fields()["diverging"].any()


def test_trajectories_are_as_long_as_the_slowest_direction_needs():
    def model():
        x = sample("x", dist.Normal().expand([2]))
        sample("y", dist.Normal(x[0] - x[1] ** 2, 0.002), obs=0.0)
        sample("fast", dist.Normal().expand([30]))

    grid = np.linspace(-4, 4, 2001)
    mcmc = run(NPHMC(model, jumps=False), num_warmup=1000, extra_fields=("num_steps",))
    assert mcmc.get_extra_fields()["num_steps"].mean() > 300
    assert_mean(mcmc.get_samples()["x"][:, 0], special.softmax(-(grid**2 + grid**4) / 2) @ grid**2)


@pytest.mark.parametrize("kernel", [NPDHMC, lambda m: NPHMC(m, jumps=False, discontinuous=())])
def test_the_samplers_of_the_paper_stay_as_they_are(kernel):
    z = run(kernel(far_regression), num_warmup=300, num_samples=1).last_state.z
    settings = Settings(*z.archive.snapshots[int(z.handles)].saved[0])
    assert not (settings.dense_metrics or settings.holds)
