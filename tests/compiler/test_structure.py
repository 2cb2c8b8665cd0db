"""What the graph shows about a path, checked against the weight and the values themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample

from numpyro_npimcmc.runtime.structure import Structure
from numpyro_npimcmc.target import zero_extended
from tests.checks import stock, target_of
from tests.moves.generated import Program

DATA = np.array([0.3, -1.2, 0.8, 2.0])
MATRIX = np.eye(4) + 0.3 * np.tri(4)


def scanned(step):
    return lambda x, s: jax.lax.scan(lambda c, e: (step(c, e, s),) * 2, 0.5, x)[1]


MEANS = {  # each maps a normal vector and a scale, and is marked as linear in the vector or not
    "product": (lambda x, s: MATRIX @ x / s, True),
    "gather": (lambda x, s: x[jnp.searchsorted(s * jnp.arange(3.0), DATA)], True),
    "scatter": (lambda x, s: jnp.zeros(4).at[np.array([0, 0, 2, 3])].add(x), True),
    "choice": (lambda x, s: jnp.where(s < DATA, x, -x[::-1]).cumsum(), True),
    "solve": (lambda x, s: jax.scipy.linalg.solve_triangular(s * MATRIX, x, lower=True), True),
    "autoregression": (scanned(lambda c, e, s: s * c + e), True),
    "growth": (scanned(lambda c, e, s: c * e), False),
    "square": (lambda x, s: x * x[0], False),
    "hinge": (lambda x, s: jnp.maximum(x, 0), False),
    "sort": (lambda x, s: jnp.sort(x), False),
    "reciprocal": (lambda x, s: s / (9 + x), False),
}


def structure_at(target, x):
    target.weight(x)
    path, _ = target.weight(x)
    return Structure.of(path), path


def third_difference(target, x, addresses):
    """Of the log weight along a line. It is zero for a quadratic."""
    direction = dict(zip(addresses, np.cos(np.arange(len(addresses))), strict=True))
    points = (
        {**x, **{a: x[a] + t * d for a, d in direction.items()}} for t in (-1.5, -0.5, 0.5, 1.5)
    )
    return np.diff([target.weight(zero_extended(point))[1] for point in points], 3)[0]


@pytest.mark.parametrize("name", MEANS)
def test_it_finds_the_sites_in_which_the_log_weight_is_quadratic(name):
    mean, is_linear = MEANS[name]

    def model():
        s = sample("s", dist.HalfNormal(1.0))
        sample("y", dist.Normal(mean(sample("x", dist.Normal(1, s).expand([4])), s), s), obs=DATA)

    target, x = target_of(model), stock(0)
    structure, path = structure_at(target, x)
    scale, *vector = path.addresses
    assert structure.is_gaussian(vector) == is_linear
    assert (abs(third_difference(target, x, vector)) < 1e-4) == is_linear
    assert not structure.is_gaussian([scale]) and not structure.is_gaussian(path.addresses)


def test_a_site_that_decides_a_branch_or_is_unused_is_not_gaussian():
    def model():
        x, _ = sample("x", dist.Normal()), sample("unused", dist.Normal())
        factor("y", -(x**2) if x > 0 else -2 * x**2)

    structure, path = structure_at(target_of(model), stock(0))
    assert not any(structure.is_gaussian([address]) for address in path.addresses)


def test_what_it_calls_gaussian_in_generated_programs_is_quadratic():
    found = 0
    for seed in (2, 5, 8, 11, 14):  # those with a normal likelihood
        target, x = target_of(Program(seed)), stock(seed)
        structure, path = structure_at(target, x)
        for site_group in {a.site_group for a in path.addresses if not a.discrete}:
            addresses = [a for a in path.addresses if a.site_group == site_group]
            if structure and structure.is_gaussian(addresses):
                found += 1
                assert abs(third_difference(target, x, addresses)) < 1e-3
    assert found


def test_a_sum_is_running_only_if_more_than_its_total_is_used():
    def model():
        rate, clock, total = sample("rate", dist.LogNormal()), 0.0, 0.0
        for i in range(3):
            clock += sample(f"wait_{i}", dist.Exponential(rate))
            total += sample(f"mark_{i}", dist.Normal())
            factor(f"at_{i}", -clock)
        factor(
            "y", -(total**2) - jnp.cumsum(sample("rises", dist.Normal(0, 2).expand([3])))[1] ** 2
        )

    x = stock(0)
    structure, _ = structure_at(target_of(model), x)
    sums = structure.running_sums()
    assert sums.keys() == {("wait_#", False), ("rises", False)}
    assert [address.site for address in sums["wait_#", False].parameters] == ["rate"]
    rises = sums["rises", False]
    np.testing.assert_allclose(structure.tabulate(rises, rises.address, x, [-1, 2])[:, 0], [-2, 4])


def test_a_running_sum_is_found_through_copies_such_as_joins_make():
    def model():
        clock = 0.0
        for i in range(3):
            clock = jnp.copy(clock) + sample(f"wait_{i}", dist.Exponential(1.0))
            factor(f"at_{i}", -clock)

    structure, _ = structure_at(target_of(model), stock(0))
    assert structure.running_sums().keys() == {("wait_#", False)}
