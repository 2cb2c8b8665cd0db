"""Complex functions agree with eager JAX, on branch cuts and where a plain formula overflows."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro import deterministic, factor, sample

from numpyro_npimcmc.ir import complex as complex_ir
from numpyro_npimcmc.ir import ops
from tests.checks import mostly_slow
from tests.compiler import test_gradient
from tests.compiler.operations import COMPLEX_FUNCTIONS, COMPLEX_OPERATORS, INF, grid, on_parts
from tests.compiler.test_operations import in_small_pieces, in_tier
from tests.compiler.tiers import assert_tiers_agree, programs_of

FUNCTIONS = COMPLEX_FUNCTIONS | COMPLEX_OPERATORS
SMALL = np.array([s * x for x in (0.0, 0.3, 1.0, 2.5) for s in (1, -1)])
PARTS = np.append(SMALL, [s * x for x in (1e-4, 30.0, 800.0) for s in (1, -1)])
EXTREMES = np.array([0.0, 1.0, -2.0, 1e-200, -1e-200, 1e200, -1e200, INF, -INF])


def joined(parts):
    return ops.JOIN.numpy(*np.reshape(parts, (2, -1)))


def assert_agrees(function, parts, tiers=("machine code", "interpreter")):
    """To 11 digits of the modulus where JAX's result is finite. An overflow must not get lost."""
    function = on_parts(function)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        expected = joined(function(*parts))
        results = [in_tier(tier, function, parts)(*parts) for tier in tiers]
        results.append(in_small_pieces("machine code", function, parts))
        for found in map(joined, results):
            is_close = abs(found - expected) <= 1e-11 * abs(expected) + 1e-300
            agrees = np.where(np.isfinite(expected), is_close, ~np.isfinite(found))
            wrong = np.column_stack([found, expected, *parts])[~agrees]
            assert not len(wrong), f"(found, expected, *parts): {wrong[:6].tolist()}"


@pytest.mark.parametrize("name", mostly_slow(FUNCTIONS))
def test_it_agrees_with_eager_jax(name):
    parts = grid(*[SMALL] * 4) if name in COMPLEX_OPERATORS else grid(PARTS, PARTS)
    assert_agrees(FUNCTIONS[name], parts)


@pytest.mark.parametrize("name", ["abs", "log", "sqrt"])
def test_huge_and_tiny_arguments(name):
    assert_agrees(FUNCTIONS[name], grid(EXTREMES, EXTREMES))


@pytest.mark.parametrize("name", ["expm1", "log1p"])
def test_small_results_keep_their_digits(name):
    assert_agrees(FUNCTIONS[name], grid(1e-9 * SMALL, 1e-9 * SMALL))


# JAX's derivative of `sign` is zero, and that of `acosh` has the wrong sign in the left half-plane.
WITH_TRUE_SLOPES = {
    "acosh": lambda z: jnp.log(z + jnp.sqrt(z + 1) * jnp.sqrt(z - 1)),
    "sign": lambda z: z / abs(z),
}


@pytest.mark.parametrize("name", WITH_TRUE_SLOPES)
def test_the_gradient_is_true_where_that_of_jax_is_not(monkeypatch, name):
    by_jax = test_gradient.by_jax
    monkeypatch.setattr(test_gradient, "by_jax", lambda _, *xs: by_jax(WITH_TRUE_SLOPES[name], *xs))
    test_gradient.assert_agrees(FUNCTIONS[name], ops.JOIN.numpy(*grid(SMALL, SMALL[2:])))


@pytest.mark.parametrize("name", mostly_slow([x for x in FUNCTIONS if x not in WITH_TRUE_SLOPES]))
def test_the_gradient_agrees_with_jax_on_and_off_the_axes(name):
    z = ops.JOIN.numpy(*grid([0.0, 0.4, -0.7, 2.5, -3.0], [0.0, 0.4, -0.7, 2.5]))
    z = z[(z != 0) | (name == "abs")]
    test_gradient.assert_agrees(FUNCTIONS[name], *[z, z[::-1]][: 1 + (name in COMPLEX_OPERATORS)])


def test_tanh_of_huge_arguments():
    assert_agrees(lax.tanh, grid(EXTREMES, SMALL))


def test_division_of_huge_and_tiny_numbers():
    assert_agrees(lax.div, grid(EXTREMES[:-2], EXTREMES[:-2], EXTREMES, EXTREMES))


def crossing_a_cut(z):
    """The sum turns an imaginary part of -0.0 into 0.0."""
    return jnp.log(z.conj() + (1 + 0j))


def test_the_sign_of_a_zero_picks_the_side_of_a_cut():
    assert_agrees(crossing_a_cut, grid(PARTS, SMALL))


def test_it_catches_a_sum_that_loses_the_sign_of_a_zero(monkeypatch):
    monkeypatch.setattr(complex_ir, "_ADD", ops.ELEMENTWISE["add"])
    with pytest.raises(AssertionError, match="found"):
        assert_agrees(crossing_a_cut, grid(PARTS, SMALL))


@jax.custom_jvp
def doubled_slope(z):
    return z * z


doubled_slope.defjvp(lambda zs, ts: (zs[0] * zs[0], 4j * zs[0] * ts[0]))


def recursion(z):
    result = jnp.sqrt(1j * z[0])
    for row in z:
        result = row * (result + jnp.tanh(row)) / (row + result)
    return result


MODELS = {
    "recursion": recursion,
    "functions": lambda z: jnp.log(z) * jnp.arcsin(z) + jnp.angle(z) * jnp.cosh(z) ** -2,
    "operators": lambda z: sum(f(z[0], z[1]) for f in COMPLEX_OPERATORS.values()),
    "on the real axis": lambda z: jnp.exp(z.real + 0j) + jnp.tanh(1j * z.imag) + abs(0 * z),
    "products": lambda z: (z @ z.conj().T).prod(0) * z.cumprod(1)[0, -1],
    "scan": lambda z: lax.scan(lambda c, _: (0.5j * jnp.sin(c) + z / 9, c), z, length=80)[1][::40],
    "fft": lambda z: jnp.fft.irfft(jnp.fft.fft(z) * jnp.fft.rfft(z.real, 4)),
    "eig": lambda z: jnp.exp(jnp.linalg.eigvals(z[:, :2])).sum(),
    "solve": lambda z: jnp.linalg.solve(z[:, :2], z) + jnp.linalg.slogdet(z[:, 1:])[0],
    "custom derivative": doubled_slope,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_models_get_machine_code_and_the_gradient_of_jax(name):
    def model():
        z = lax.complex(*sample("parts", dist.Normal(0, 1).expand([2, 2, 3])))
        result = deterministic("result", MODELS[name](z))
        factor("use", jnp.sin(jnp.real(result * (1 + 2j)) / 9).sum())

    with jax.enable_x64(True):
        target = assert_tiers_agree(model, tolerance=1e-9)
    assert all(program.code.address for program in programs_of(target, "weight"))
