"""Columns and lists act as arrays wherever the manual says so, compiled or not."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpyro import deterministic, factor, handlers, sample

import numpyro_npimcmc as npi
from numpyro_npimcmc.model import columns
from tests.checks import assert_same_draws, mostly_slow, run, stock, target_of

KEY = jax.random.key(0)
VALUES, Y = np.array([1, 0, 1]), np.array([0.1, 0.2, 0.4])
TYPES = ["Int64", float, int, "boolean", bool, "Float64", "category", object, np.uint8]


def series(dtype):
    return pd.Series(VALUES, index=[9, 7, 8]).astype(dtype)


def observe(name, mean):
    sample(name, dist.Normal(mean), obs=Y)


def arithmetic(b, k, column):
    observe("left", jnp.exp(column * b[0]) + (column - b))
    observe("right", jnp.tanh(b[0] * column) + jnp.exp(b) ** column)
    observe("count", jnp.exp(k * column) - jnp.exp(column * k) + jnp.where(column == k, b, 0))
    observe("compared", jnp.where(column > 0.1 * b[0], b, 0))
    observe("by position", (b * column + pd.Series(Y, index=[7, 8, 9])).std())
    observe("table", pd.DataFrame({"a": column, "b": Y}) @ b[:2])


def in_sites(b, k, column):
    sample("observed", dist.Normal(b), obs=column)
    sample("partly", dist.Normal(b), obs=column, obs_mask=VALUES > 0)
    sample("trials", dist.Binomial(total_count=column, logits=b), obs=np.zeros(3, int))
    observe("mean", column)
    deterministic("kept", column)
    factor("factor", column)


def as_index(b, k, column):
    observe("rows", b[column] + jnp.outer(b, b)[column, 0])


def as_mask(b, k, column):
    with handlers.mask(mask=column):
        observe("handler", b)
    sample("method", dist.Normal(b).mask(column), obs=Y)


def model_with(use, column):
    return lambda: use(
        sample("b", dist.Normal().expand([3])), sample("k", dist.DiscreteUniform(1, 2)), column
    )


def assert_acts_as(use, column, array):
    """The plain array's results are the reference, for the weight and for its gradient."""
    _, weight, gradient = target_of(model_with(use, array)).gradient(stock(0))
    for jit in (True, False):
        _, found, slopes = target_of(model_with(use, column), jit).gradient(stock(0))
        np.testing.assert_allclose([found, *slopes], [weight, *gradient], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", mostly_slow(TYPES))
@pytest.mark.parametrize("use", [arithmetic, in_sites])
def test_a_column_of_any_type_acts_as_an_array(use, dtype):
    assert_acts_as(use, series(dtype), VALUES)


OTHERS = {
    "list": (in_sites, VALUES.tolist(), VALUES),
    "xarray": (in_sites, xarray.DataArray(VALUES), VALUES),
    "decimals": (in_sites, [Decimal(1), 0, 1], VALUES),
    "categories as indices": (as_index, series("category"), VALUES),
    "nullable indices": (as_index, series("Int64"), VALUES),
    "xarray as indices": (as_index, xarray.DataArray(VALUES), VALUES),
    "nullable mask": (as_mask, series("boolean"), VALUES > 0),
    "list as a mask": (as_mask, [True, False, True], VALUES > 0),
    "extension array": (arithmetic, series("Int64").array, VALUES),
    "index": (arithmetic, pd.Index(VALUES), VALUES),
}


@pytest.mark.parametrize("name", mostly_slow(OTHERS))
def test_other_forms_and_uses(name):
    assert_acts_as(*OTHERS[name])


def test_nested_lists_and_lists_of_draws_can_be_parameters():
    def use(b, k, wrap):
        fn = dist.MultivariateNormal(wrap([b[0], 1.0]), wrap([[2.0, 0.5], [0.5, 1.0]]))
        sample("y", fn, obs=wrap([[0.0, 1.0], [1.0, 2.0]]))

    assert_acts_as(use, lambda x: x, jnp.asarray)


TABLE = pd.DataFrame(
    {
        "dose": series("Int64"),
        "treated": series("boolean"),
        "group": series("category"),
        "y": series("Float64"),
        "unused": series("Int64").where(VALUES > 0),
    }
)


def regression(table):
    b = sample("b", dist.Normal().expand([2]))
    mean = b[table["group"]] + jnp.exp(b[0] * table["dose"])
    if sample("effect", dist.Bernoulli(0.5)):
        mean += table["treated"] * sample("size", dist.Normal())
    sample("y", dist.Normal(deterministic("mean", mean)), obs=table["y"])


def test_every_reader_of_results_takes_a_table():
    arrays = dict.fromkeys(TABLE, VALUES)
    mcmc = run(npi.NPMH(regression), TABLE, num_warmup=0, num_samples=20)
    samples = mcmc.get_samples()
    np.testing.assert_allclose(npi.get_draws(mcmc)[-1].sites["mean"], samples["mean"][-1], 1e-5)
    np.testing.assert_array_equal(npi.to_arviz(mcmc).observed_data["y"], VALUES)
    assert_same_draws(*(npi.log_likelihood(regression, samples, x) for x in (TABLE, arrays)))
    assert_same_draws(*(npi.Predictive(regression, samples)(KEY, x) for x in (TABLE, arrays)))


def test_without_the_overrides_plain_jax_fails(monkeypatch):
    monkeypatch.setattr(columns, "columns_as_arrays", lambda _: nullcontext())
    with pytest.raises(TypeError):
        target_of(model_with(arithmetic, series("Int64")), jit=False).weight(stock(0))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["Int64", "category"])
def test_paths_join_where_a_column_meets_a_python_number(dtype):
    def model(column):
        heads = 0
        for i in range(8):
            if sample(f"coin_{i}", dist.Bernoulli(0.2)):
                heads += 1
        observe("y", np.asarray(column == heads, float))

    joined, replay = (
        target_of(lambda: model(series(dtype))),
        target_of(lambda: model(VALUES), False),
    )
    for seed in range(80):
        assert joined.weight(stock(seed))[1] == pytest.approx(replay.weight(stock(seed))[1], 1e-5)
    assert joined.scribe.lessons.active


def test_a_count_can_select_the_rows_of_a_table():
    def use(b, k, table):
        observe("y", table[table["dose"] == k - 1]["y"].sum() + jnp.exp(b * table["dose"]))

    def with_arrays(b, k, _):
        observe("y", VALUES @ (k - 1 == VALUES) + jnp.exp(b * VALUES))

    expected = target_of(model_with(with_arrays, None)).weight(stock(0))[1]
    for jit in (True, False):
        found = target_of(model_with(use, TABLE), jit).weight(stock(0))[1]
        assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("jit", [True, False])
def test_a_model_that_needs_a_column_as_the_result_is_replayed(jit):
    def model():
        means = (sample("b", dist.Normal()) * series(float)).groupby(VALUES).sum()
        sample("y", dist.Normal(means.values), obs=Y[:2])
        return means

    with pytest.warns(npi.CompilerWarning, match="replayed") if jit else nullcontext():
        mcmc = run(npi.NPMH(model, jit=jit), num_warmup=0, num_samples=3)
    assert npi.get_draws(mcmc)[0].returned.loc[1] == pytest.approx(2 * mcmc.get_samples()["b"][0])


@pytest.mark.parametrize("use", [lambda b: jnp.exp(TABLE["y"]), lambda b: b * [1.0, 2.0]])
def test_what_jax_refuses_comes_with_the_cure(use):
    with pytest.raises((TypeError, ValueError), match=r"jnp\.asarray"):
        target_of(lambda: use(sample("b", dist.Normal()))).weight(stock(0))


@pytest.mark.parametrize("dtype", [str, "category"])
def test_text_is_refused_with_the_cure(dtype):
    text = pd.Series(["a", "b"], dtype=dtype)
    with pytest.raises(npi.ModelError, match=r"not numbers.*cat\.codes"):
        target_of(lambda: sample("b", dist.Normal()) * text).weight(stock(0))


def test_pandas_and_jax_are_unchanged_on_other_threads_and_afterwards():
    def product():
        return type(series(float) * jnp.ones(3))

    def model():
        assert product() is not pd.Series
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(product).result() is pd.Series

    classes = pd.Series, pd.DataFrame, type(jnp.ones(1)), jax.core.Tracer, handlers.mask
    before = [dict(vars(cls)) for cls in classes]
    target_of(model, jit=False).weight(stock(0))
    assert [dict(vars(cls)) for cls in classes] == before
