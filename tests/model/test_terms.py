"""Each site keeps its own term of the log weight, which is NumPyro's density for that site."""

import collections
import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import transforms
from numpyro.infer.util import compute_log_probs
from scipy import stats

from numpyro_npimcmc.codegen.driver import compile_graph
from numpyro_npimcmc.model.handler import Run
from numpyro_npimcmc.tracing.flat import FlatTape
from numpyro_npimcmc.tracing.tape import look_up
from numpyro_npimcmc.tracing.whole import whole_tape
from tests.checks import stock, target_of
from tests.model.test_densities import cell_masses

DATA = np.array([0.3, -1.0, 2.0])


def many_kinds():
    """Its continuous sites are standard normal, so that each value is its own coordinate."""
    mean = sample("mean", dist.Normal())
    with handlers.scale(scale=0.3):
        shift = sample("scaled", dist.Normal().expand([3]))
    count = sample("count", dist.Poisson(jnp.exp(mean)))
    coin = dist.TransformedDistribution(dist.Bernoulli(0.4), transforms.AffineTransform(2, 1))
    sample("relabelled", coin)
    with plate("rows", 3), handlers.mask(mask=DATA > 0):
        sample("y", dist.StudentT(4.0, mean + shift, 1.0 + count), obs=DATA)
    factor("scalar", -(mean**4))
    factor("array", -jnp.abs(shift))

    def step(state, y):
        noise = sample("noise", dist.Normal())
        sample("seen", dist.Normal(state + noise, 0.5), obs=y)
        return state + noise, None

    scan(step, mean, jnp.asarray(DATA))


def assert_terms_are_densities(jit):
    target = target_of(many_kinds, jit)
    run = target.execute(x := stock(0))
    ours = collections.defaultdict(float)
    for name, term in zip(run.term_sites, run.terms, strict=True):
        ours[name] += float(run.backend.peek(term))
    assert sum(ours.values()) == pytest.approx(target.weight(x)[1], abs=1e-4)

    # A term is relative to the measure of the site's coordinates.
    path = target.weight(x)[0]
    for address, log_mass in zip(path.discrete, cell_masses(target, x, path), strict=True):
        ours[address.site] += log_mass
    for address in set(path.addresses) - set(path.discrete):
        ours[address.site] += stats.norm.logpdf(x[address])
    pairs = zip(run.sites, run.values, strict=True)
    values = {site.name: jnp.asarray(run.backend.peek(value)) for site, value in pairs}
    expected, _ = compute_log_probs(many_kinds, (), {}, values)
    for name, log_prob in expected.items():
        assert ours[name] == pytest.approx(float(log_prob), abs=1e-4), name


@pytest.mark.parametrize("jit", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_each_site_has_its_own_density(jit):
    assert_terms_are_densities(jit)


def test_it_catches_a_term_under_another_name(monkeypatch):
    add_factor = Run.add_factor
    monkeypatch.setattr(Run, "add_factor", lambda run, _, x: add_factor(run, "scalar", x))
    with pytest.raises(AssertionError, match="scalar"):
        assert_terms_are_densities(jit=True)


@pytest.mark.parametrize("jit", [False, True], ids=["replay", "recorded"])
@pytest.mark.parametrize("later", [math.nan, math.inf])
def test_a_zero_weight_stays_zero(jit, later):
    def model():
        x = sample("x", dist.Normal())
        factor("impossible", jnp.where(x < 9, -jnp.inf, 0.0))
        factor("nonsense", x * x * later)

    assert target_of(model, jit).weight(stock(0))[1] == -math.inf


def test_the_terms_reach_the_blocks_of_a_joined_path():
    def model():
        level = 0.0
        for i in range(6):
            x = sample(f"x_{i}", dist.Normal())
            level = level + x if x > 0 else level
            sample(f"y_{i}", dist.Normal(level, 1.0), obs=0.5 * i)

    target = target_of(model)
    for seed in range(40):
        target.weight(stock(seed))
    path, _ = target.weight(x := stock(39))
    assert len(path.blocks) > 1 and target.scribe.lessons.active
    tape, terms = whole_tape([block.piece for block in path.blocks])
    flat = FlatTape(tape, terms, checks=False)
    function = compile_graph(list(flat.inputs.values()), flat.outputs)
    found = function(*(look_up(x, read.keys, read.shape) for read in tape.reads))
    expected = target_of(model, jit=False).evaluate("terms", x)[1]
    np.testing.assert_allclose(found, expected, atol=1e-5)
