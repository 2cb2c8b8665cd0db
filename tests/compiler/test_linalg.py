"""Solves and determinants, and their gradients, need no call to JAX and agree with it."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import pytest

from numpyro_npimcmc.codegen import routines
from tests.checks import mostly_slow
from tests.compiler import test_gradient
from tests.compiler.operations import on_parts
from tests.compiler.test_operations import flat, in_tier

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
            test_gradient.as_operation(function, args).pullback((int(name == "slogdet"),)).is_cheap
        )
    test_gradient.assert_agrees(function, *args)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize("pivots", [[1], [3, 2, 3], [2, 4, 3, 4]])
def test_pivots_of_either_width_are_read(dtype, pivots):
    packed, result = np.full(len(pivots), np.pi), [0.0] * len(pivots)
    packed.view(dtype)[: len(pivots)] = pivots
    routines.unpack_pivots(result, packed, 1, len(pivots))
    assert result == [pivot - 1 for pivot in pivots]
