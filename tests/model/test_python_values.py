"""Draws act as JAX's numbers and as Python's integers, and data in any form as plain arrays."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from jax import lax
from numpyro import deterministic, factor, sample

from numpyro_npimcmc import NPHMC, get_draws, log_likelihood
from numpyro_npimcmc.errors import ModelError
from tests.checks import assert_same_draws, run, stock, target_of
from tests.compiler.tiers import assert_tiers_agree

TABLE = pd.DataFrame({"a": [0.5, 1.5, -1.0, 2.0], "b": [1.0, 2.0, 3.0, 4.0]})

USES = {
    "split": lambda k: len(jax.random.split(jax.random.key(0), k)),
    "tile": lambda k: jnp.tile(jnp.arange(2.0), k).sum(),
    "top_k": lambda k: lax.top_k(jnp.arange(5.0), k)[0].sum(),
    "list": lambda k: sum([1.5] * k) + sum(k * (2,)) + len("ab" * k),
    "iloc": lambda k: TABLE["a"].iloc[k] + TABLE.iloc[k - 1, 1],
    "loc": lambda k: TABLE.loc[k, "a"] + TABLE["b"][k] + TABLE.head(k)["a"].sum(),
    "static argument": lambda k: jax.jit(jnp.ones, static_argnums=0)(k).sum(),
    "shapes": lambda k: jnp.eye(k).sum() + jnp.linspace(0, 1, k).sum() + jnp.repeat(1.0, k).sum(),
    "one_hot": lambda k: jax.nn.one_hot(0, k).size + jnp.pad(jnp.ones(1), k).size,
    "random shape": lambda k: jax.random.normal(jax.random.key(0), (k,)).size,
    "itertools": lambda k: len(list(itertools.islice(itertools.combinations("abcd", k), k))),
    "json": lambda k: len(json.dumps([k] * k)),
}


@pytest.mark.parametrize("use", USES)
def test_a_count_works_as_a_python_integer_and_stays_compiled(use):
    def model():
        other = sample("other", dist.DiscreteUniform(0, 9))
        deterministic("used", USES[use](sample("k", dist.DiscreteUniform(1, 3))) + 0.0 * other)

    for jit in (True, False):
        target = target_of(model, jit)
        for seed in range(8):
            _, k, used = target.evaluate("values", stock(seed))[1]
            assert used == pytest.approx(float(USES[use](int(k))))
        assert not jit or len(target.flow.blocks) == 3


ARITHMETIC = {
    "integers": lambda a, b: [a // b, a % b, lax.div(a, b), lax.rem(a, b), *jnp.divmod(a, b)],
    "ties": lambda a, b: [
        (a * 0.1) // 0.1,
        (a * 0.3) % 0.1,
        a // 0.2,
        a % 0.2,
        (a * 0.7) // (b * 0.7),
    ],
    "equality": lambda a, b: [a * 0.1 + b * 0.1 == 0.3, jnp.floor(a / 3 * 3), 1 - (a + 7) * 0.1],
}


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("name", ARITHMETIC)
def test_arithmetic_on_counts_is_jaxs_at_zero_and_at_ties(name, bits):
    a, b = np.mgrid[-3:4, -3:4].reshape(2, -1)

    def model():
        zero = sample("zero", dist.DiscreteUniform(0, 0))
        for i, result in enumerate(ARITHMETIC[name](zero + a, zero + b)):
            deterministic(f"array_{i}", result)
        for i, result in enumerate(ARITHMETIC[name](zero + 3, zero)):
            deterministic(f"scalar_{i}", result)

    with jax.enable_x64(bits == 64):
        expected = [ARITHMETIC[name](*map(jnp.asarray, pair)) for pair in [(a, b), (3, 0)]]
        expected = np.hstack([0, *itertools.chain(*expected)])
        for target in assert_tiers_agree(model), target_of(model, jit=False):
            results = target.evaluate("values", stock(0))[1]
            np.testing.assert_allclose(results, expected, rtol=1e-12, atol=1e-15)


Y = np.array([1.0, 255.0, 3.0])
FORMS = {
    "big-endian": Y.astype(">f8"),
    "big-endian integers": Y.astype(">i2"),
    "field of a table": np.rec.fromarrays([Y, Y], dtype=[("y", ">f4"), ("z", ">f8")])["y"],
    "nothing masked": np.ma.array(Y),
    "objects": Y.astype(object),
    "long doubles": Y.astype(np.longdouble),
    "bytes": Y.astype(np.uint8),
    "half precision": Y.astype(np.float16),
    "series": pd.Series(Y, index=[7, 8, 9]),
    "nullable series": pd.Series(Y, dtype="Int64"),
    "xarray": xarray.DataArray(Y),
    "list": Y.tolist(),
}


@pytest.mark.parametrize("form", FORMS)
def test_data_in_any_form_weigh_as_a_plain_array_does(form):
    def weigh(data, jit):
        def model():
            x = sample("x", dist.Normal())
            sample("y", dist.Poisson(50 * jnp.exp(x)), obs=data)
            if form != "list" and (jit or form != "nothing masked"):  # JAX refuses these
                factor("f", (x * data).sum() + (data * x).sum())
                sample("z", dist.Normal(data, 100.0), obs=x)

        return target_of(model, jit).weight(stock(0))[1]

    for jit in (True, False):
        assert weigh(FORMS[form], jit) == pytest.approx(weigh(Y, jit), rel=1e-5)


def test_big_endian_arguments_work_in_any_function_of_jax():
    def model(x, y):
        sample("y", dist.Normal(jnp.dot(x, sample("b", dist.Normal().expand([3])))), obs=y["y"][0])

    plain, swapped = ((Y.astype(kind), {"y": Y.astype(kind)}) for kind in ("<f8", ">f8"))
    runs = [run(NPHMC(model), *args, num_warmup=10, num_samples=10) for args in (plain, swapped)]
    assert_same_draws(*(mcmc.get_samples() for mcmc in runs))
    samples = runs[0].get_samples()
    assert_same_draws(*(log_likelihood(model, samples, *args) for args in (plain, swapped)))
    assert get_draws(runs[1])[0].observed["y"] == 1


MASKED = np.ma.array(Y, mask=[False, True, False])


@pytest.mark.parametrize(
    "use",
    [
        lambda x: sample("y", dist.Normal(x), obs=MASKED),
        lambda x: sample("y", dist.Normal(x), obs=[MASKED, MASKED]),
        lambda x: sample("y", dist.Normal(MASKED), obs=x),
        lambda x: factor("f", (x * MASKED).sum()),
        lambda x: factor("f", (MASKED * x).sum()),
    ],
)
def test_a_mask_is_never_ignored(use):
    with pytest.raises(ModelError, match=r"masked array.*handlers\.mask"):
        target_of(lambda: use(sample("x", dist.Normal()))).weight(stock(0))
