"""Summaries, predictions, single draws, ArviZ and plots."""

import functools
import warnings

import arviz
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, sample
from numpyro.infer import MCMC, init_to_value
from scipy import special, stats

import numpyro_npimcmc as npi
from tests import known
from tests.checks import MAX_Z, assert_mean, assert_same_draws, run

KEY = jax.random.key(1)
Y = np.array([1.0, 2.0])
N = np.arange(3)
POSTERIOR = special.softmax([stats.multivariate_normal.logpdf(Y, cov=np.eye(2) + n) for n in N])


def model(y=None):
    n = sample("n", dist.DiscreteUniform(0, 2))
    total = deterministic("total", sample("x", dist.Normal(jnp.zeros(n), 1)).sum())
    if n == 2:
        coin = sample("coin", dist.Bernoulli(0.25))
        sample("aside", dist.Bernoulli(0.5), obs=[0, 1][coin])
        factor("makes_up_for_it", np.log(2))
    sample("y", dist.Normal(total, 1).expand([2]), obs=y)
    return {0: "none", 1: "one", 2: "two"}[n]


@functools.cache
def fitted():
    options = {
        "num_chains": 2,
        "chain_method": "sequential",
        "extra_fields": ("accept_prob", "potential_energy"),
    }
    return run(npi.NPHMC(model), Y, num_warmup=200, num_samples=1500, **options)


def test_summary_gives_presence_and_statistics_when_present():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = npi.summary(fitted())
    samples, x = fitted().get_samples(), result.sites["x"]
    assert_mean(samples["n"], N @ POSTERIOR)
    shares = np.bincount(samples["n"]) / 3000
    assert list(result.counts["n"].values()) == pytest.approx(shares)
    np.testing.assert_allclose(x["present"], [shares[1:].sum(), shares[2]])
    assert abs(x["mean"][1] - 0.6) < MAX_Z * x["std"][1] / x["n_eff"][1] ** 0.5
    assert 200 < x["n_eff"][1] < 2 * 3000 * shares[2]
    assert x["r_hat"].max() < 1.02
    assert result.paths[()] == pytest.approx(shares[0])
    assert result.paths[("x", (1,)),] == pytest.approx(shares[1])
    assert set(result.counts) == {"n", "coin"}


def test_print_summary(capsys):
    npi.print_summary(fitted())
    text = capsys.readouterr().out
    assert "nan" not in text
    assert all(part in text for part in ["x[1]", "(dimension)", "Posterior of n", "of 3 paths"])


def trapped():
    if sample("wide", dist.Bernoulli(0.5)):
        sample(
            "y",
            dist.Normal(sample("x", dist.Normal().expand([9])), 1e-3).to_event(1),
            obs=np.ones(9),
        )
    else:
        factor("balance", -13.0)


def test_a_dimension_that_the_data_decide_is_no_concern():
    def model():
        effect = sample("x", dist.Normal(0, 10)) if sample("real", dist.Bernoulli(0.5)) else 0.0
        sample("y", dist.Normal(effect, 1), obs=12.0)

    summary = npi.summary(run(npi.NPHMC(model), num_warmup=100, num_samples=300))
    assert summary.dimension["std"] == 0 and not summary.warnings


def test_stuck_and_disagreeing_chains_get_a_warning():
    kernel = npi.NPHMC(trapped, init_strategy=init_to_value(values={"wide": 1, "x": 1.0}))
    with pytest.warns(UserWarning, match="The chain never changed dimension"):
        npi.summary(run(kernel, num_warmup=0, num_samples=50))
    mcmc = MCMC(
        npi.NPHMC(trapped), num_warmup=0, num_samples=50, num_chains=2, chain_method="sequential"
    )
    mcmc.run(KEY, init_params={"wide": np.array([0, 1]), "x": np.ones((2, 9))})
    with pytest.warns(UserWarning) as caught:
        npi.summary(mcmc)
    assert any("chains disagree" in str(warning.message) for warning in caught)


def test_a_model_of_fixed_dimension_gets_no_warning():
    assert not npi.summary(run(npi.NPHMC(known.support_depends_on_a_draw), num_samples=50)).warnings


def test_posterior_predictive():
    samples = fitted().get_samples()
    predictions = npi.Predictive(model, samples)(KEY)
    assert set(predictions) == {"total", "y", "aside", "makes_up_for_it"}
    np.testing.assert_allclose(predictions["total"], samples["total"], atol=1e-6)
    np.testing.assert_array_equal(predictions["aside"], samples["coin"])
    noise = predictions["y"] - samples["total"][:, None]
    assert_mean(noise[:, 0], 0.0)
    assert_mean(noise[:, 1] ** 2, 1.0)
    by_chain = npi.Predictive(model, fitted().get_samples(True), batch_ndims=2, return_sites=["y"])(
        KEY
    )
    assert_same_draws(by_chain, {"y": predictions["y"].reshape(2, 1500, 2)})


def test_prior_predictive():
    counts = npi.Predictive(known.geometric, num_samples=1000, return_sites=["q"])(KEY)["q"]
    assert counts.dtype == np.int32
    assert_mean(counts, 5.0)


def test_predictive_with_a_guide():
    def guide():
        sample("n", dist.Delta(numpyro.param("size")))

    predictions = npi.Predictive(model, guide=guide, params={"size": 2}, num_samples=5)(KEY)
    assert np.isfinite(predictions["x"]).sum() == 10


def test_log_likelihood():
    samples = fitted().get_samples()
    result = npi.log_likelihood(model, samples, y=Y)
    np.testing.assert_allclose(
        result["y"], stats.norm.logpdf(Y, samples["total"][:, None]), rtol=1e-5
    )
    np.testing.assert_allclose(
        result["aside"], np.where(samples["n"] == 2, np.log(0.5), np.nan), rtol=1e-6
    )
    with pytest.raises(ValueError, match="no value for the latent site 'x'"):
        npi.log_likelihood(model, {"n": samples["n"]}, Y)


def test_single_draws_have_no_padding_and_carry_the_return_value():
    draws, samples = npi.get_draws(fitted()), fitted().get_samples()
    assert len(draws) == 3000
    for n, word in enumerate(["none", "one", "two"]):
        i = int(np.argmax(samples["n"] == n))
        assert draws[i].returned == word
        np.testing.assert_array_equal(draws[i].sites["x"], samples["x"][i, :n])
        assert set(draws[i].observed) == {"y", *["aside"] * (n == 2)}
    assert [draw.sites["n"] for draw in draws[-2:]] == samples["n"][-2:].tolist()


def test_to_arviz():
    arviz = pytest.importorskip("arviz")
    data = npi.to_arviz(fitted(), dims={"y": ["point"]}, coords={"point": ["a", "b"]})
    assert data.posterior["x"].shape == (2, 1500, 2)
    assert set(data.sample_stats.data_vars) == {"diverging", "dimension", "acceptance_rate", "lp"}
    assert set(data.observed_data.data_vars) == {"y", "aside"}
    assert data.log_likelihood["y"].sel(point="b").shape == (2, 1500)
    assert float(arviz.ess(data, var_names=["n"])["n"]) > 200


def test_plots():
    matplotlib.use("agg")
    bars = npi.plot_dimension(fitted(), "n").axes[0].patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(2)
    assert len(npi.plot_dimension(fitted()).axes[1].lines) == 2
    assert [ax.get_ylabel()[:5] for ax in npi.plot_site(fitted(), "x", "n").axes] == [
        "n = 1",
        "n = 2",
    ]
    with pytest.raises(ValueError, match="No draw has a site 'z'"):
        npi.plot_site(fitted(), "z")


def test_an_mcmc_that_has_not_run_gets_a_clear_error():
    with pytest.raises(ValueError, match=r"mcmc\.run"):
        npi.summary(MCMC(npi.NPHMC(model), num_warmup=1, num_samples=1))


def test_the_summary_counts_each_kind_of_move(capsys):
    def model():
        n = sample("n", dist.DiscreteUniform(1, 3))
        sample("y", dist.Normal(sample("x", dist.Normal().expand([n])).sum()), obs=1.0)

    mcmc = run(npi.NPHMC(model), num_warmup=200, num_samples=300, extra_fields=("chance",))
    moves = npi.summary(mcmc).moves
    assert moves["trajectory"]["tried"] == 300
    assert moves["trajectory"]["accepted"] == mcmc.get_extra_fields()["chance"].sum()
    assert 0 < moves["splice"]["accepted"] < moves["splice"]["tried"]
    assert sum(each["share"] for each in moves.values()) == pytest.approx(1)
    by_site, seconds = npi.summary(mcmc).moves_by_site, npi.summary(mcmc).seconds
    assert by_site["n"]["splice"] == moves["splice"] and "trajectory" not in by_site["n"]
    assert by_site["x"]["trajectory"] == moves["trajectory"]
    assert sum(each["redraw"]["tried"] for each in by_site.values()) == moves["redraw"]["tried"]
    assert min(seconds.values()) > 0
    assert npi.summary(mcmc)._fields == ("sites", "dimension", "counts", "paths", "warnings")
    npi.print_summary(mcmc)
    assert "splice" in capsys.readouterr().out


def test_with_only_discrete_sites_the_acceptance_is_that_of_the_jumps():
    def acceptance(penalty):
        def model():
            numpyro.factor("penalty", -penalty * sample("coin", dist.Bernoulli(0.5)))

        mcmc = run(npi.NPHMC(model), num_warmup=100, num_samples=200, extra_fields=("accept_prob",))
        return mcmc.get_extra_fields()["accept_prob"].mean()

    assert acceptance(100.0) < 0.01 and acceptance(0.0) > 0.5


def test_the_log_likelihood_of_numpy_data_is_recorded_once_for_all_counts():
    runs, counts, y = [], np.arange(20, 60), np.array([3, 4, 5])

    def model():
        runs.append(None)
        sample("y", dist.Binomial(sample("n", dist.Poisson(40.0)), 0.2), obs=y)

    found = npi.log_likelihood(model, {"n": counts})["y"]
    assert len(runs) < 5
    np.testing.assert_allclose(found, stats.binom.logpmf(y, counts[:, None], 0.2), rtol=1e-4)


def test_names_stay_text_in_plots():
    def model():
        sample(r"$\oops$", dist.Normal().expand([sample("$_$", dist.DiscreteUniform(1, 2))]))

    mcmc = run(npi.NPHMC(model), num_warmup=20, num_samples=20)
    figures = npi.plot_dimension(mcmc, "$_$"), npi.plot_site(mcmc, r"$\oops$", "$_$")
    for figure in figures:
        figure.canvas.draw()
    assert figures[1].axes[-1].get_xlabel() == r"$\oops$"


def test_the_converter_of_arviz_points_to_ours():
    def model():
        x = sample("x", dist.Normal().expand([sample("n", dist.DiscreteUniform(1, 2))]))
        sample("y", dist.Normal(x.sum()), obs=1.0)

    mcmc = run(npi.NPHMC(model), num_warmup=20, num_samples=20)
    assert mcmc.sampler.model is model
    with pytest.raises(ValueError, match="to_arviz"):
        arviz.from_numpyro(mcmc, log_likelihood=True)
