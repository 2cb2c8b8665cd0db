"""Solves and determinants, and their gradients, need no call to JAX and agree with it."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample

from numpyro_npimcmc.codegen import routines
from tests.checks import mostly_slow, target_of
from tests.compiler import test_gradient
from tests.compiler.operations import on_parts
from tests.compiler.test_operations import flat, in_tier
from tests.compiler.test_sizes import at, count
from tests.compiler.tiers import assert_close, programs_of, promote

FUNCTIONS = {
    "solve": jnp.linalg.solve,
    "solve for a vector": lambda a, b: jnp.linalg.solve(a[0], b[0, :, 0]),
    "slogdet": lambda a, b: jnp.linalg.slogdet(a),
    "det": lambda a, b: jnp.linalg.det(a),
    "inv": lambda a, b: jnp.linalg.inv(a),
    "lu_solve": lambda a, b: [jsl.lu_solve(jsl.lu_factor(a[0]), b[0], trans) for trans in range(3)],
    "cho_solve": lambda a, b: jsl.cho_solve((a + 3 * jnp.eye(5), True), b),
}


@pytest.mark.parametrize(
    "case", mostly_slow([f"{kind} {name}" for kind in ("real", "complex") for name in FUNCTIONS])
)
def test_values_and_gradients(case):
    kind, name = case.split(" ", 1)
    rng, copies = np.random.default_rng(0), 1 if kind == "real" else 2
    args = [rng.normal(size=shape) for shape in [(3, 5, 5)] * copies + [(3, 5, 2)] * copies]
    function = FUNCTIONS[name] if kind == "real" else on_parts(FUNCTIONS[name])
    with jax.enable_x64(True):
        expected = flat(jax.jit(function)(*args))
        for tier in ("interpreter", "machine code"):
            np.testing.assert_allclose(in_tier(tier, function, args)(*args), expected, 1e-9, 1e-12)
        assert (
            test_gradient.as_operation(function, args)
            .pullback((int(name == "slogdet"),))
            .function.is_cheap
        )
    test_gradient.assert_agrees(function, *args)


def test_one_piece_of_code_serves_all_sizes():
    def model():
        x = sample("x", dist.Normal().expand([k := count()]))
        matrix = jnp.exp(-((x - x[:, None]) ** 2)) + jnp.eye(k)
        factor("real", x @ jnp.linalg.solve(matrix, jnp.sort(x)) + jnp.linalg.slogdet(matrix)[1])
        factor(
            "complex", abs(jnp.linalg.solve(matrix + 1j, jnp.tanh(x + 1j) / jnp.sqrt(x + 1j))).sum()
        )

    with jax.enable_x64(True):
        target = target_of(model)
        for k in (7, 10, 7, 10):
            target.gradient(at(k))
            promote(target, "gradient")
        for k in (3, 37):
            interpreted = target.evaluate("gradient", at(k))[1]
            assert_close(target.evaluate("gradient", at(k))[1], interpreted, 1e-9)
            assert [bool(each.code.address) for each in programs_of(target, "gradient")] == [True]


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize("pivots", [[1], [3, 2, 3], [2, 4, 3, 4]])
def test_pivots_of_either_width_are_read(dtype, pivots):
    packed, result = np.full(len(pivots), np.pi), [0.0] * len(pivots)
    packed.view(dtype)[: len(pivots)] = pivots
    routines.unpack_pivots(result, packed, 1, len(pivots))
    assert result == [pivot - 1 for pivot in pivots]
