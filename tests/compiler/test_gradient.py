"""Our reverse mode agrees with `jax.vjp`, also at ties, zeros and infinities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.tracing.operation import Operation
from numpyro_npimcmc.tracing.tape import scalar_or_array
from tests.checks import mostly_slow
from tests.compiler.operations import CASES
from tests.compiler.test_primitives import FUNCTIONS

EDGES = np.array([0.0, 1.0, -1.0, 0.5, 2.0, -2.5, 3.0, np.inf, -np.inf, np.nan])


def is_inexact(x):
    return x.dtype.kind in "fc"


def as_operation(function, args):
    return Operation(function, tuple((jax.typeof(x), is_inexact(x)) for x in args))


def by_jax(function, args, used, cotangents):
    def of_floats(*floats):
        rest = iter(floats)
        results = jax.tree.leaves(function(*(next(rest) if is_inexact(x) else x for x in args)))
        return [results[i] for i in used]

    def projection(*floats):
        return sum(map(jnp.vdot, of_floats(*floats), cotangents))

    floats = list(filter(is_inexact, args))
    try:
        return jax.jit(lambda *xs: jax.vjp(of_floats, *xs)[1](cotangents))(*floats)
    except ValueError:  # `while_loop` has only forward derivatives
        return jax.jit(jax.jacfwd(projection, range(len(floats))))(*floats)


def assert_agrees(function, *args, scale=1.0):
    """:param scale: of the random cotangents."""
    rng = np.random.default_rng(0)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        operation = as_operation(function, args)
        used = tuple(i for i, (_, smooth) in enumerate(operation.results) if smooth)
        avals = [operation.avals[i] for i in used]
        cotangents = [np.asarray(scale * rng.normal(size=a.shape), a.dtype) for a in avals]
        expected = by_jax(function, list(map(jnp.asarray, args)), used, cotangents)
        values = [np.asarray(x, ops.widened(x.dtype)) for x in (*args, *cotangents)]
        found = operation.pullback(used).run(*map(scalar_or_array, values))
    for ours, theirs in zip(found, expected, strict=True):
        assert np.shape(ours) == theirs.shape
        # A term that two results share is differentiated once, where JAX may add inf and -inf.
        ours = np.where(np.isinf(ours) & np.isnan(theirs), np.nan, ours)
        np.testing.assert_allclose(ours, theirs, 1e-7, 1e-9, err_msg="the gradient differs")


def comparable(name, x):
    """Leaves out the arguments at which JAX is no oracle."""
    if name == "gathers" and not is_inexact(x):  # it clamps an index, but not on the way back
        return x % 48
    if name in ("max along axes", "min along axes"):  # under `jit`, it can lose a NaN
        return np.where(np.isnan(x), 0.3, x)
    # Our rules may group products differently, and so overflow at other points.
    is_extreme = np.isfinite(x) & (x != 0) & ((abs(x) > 200) | (abs(x) < 1e-9))
    return np.where(is_extreme, 0.3, x) if is_inexact(x) else x


@pytest.mark.parametrize("name", mostly_slow(CASES))
def test_each_operation_at_special_values(name):
    args = [comparable(name, x) for x in CASES[name].args]
    if any(map(is_inexact, args)):
        assert_agrees(CASES[name].function, *args)


@pytest.mark.parametrize("name", mostly_slow([x for x in FUNCTIONS if x != "dynamic shapes"]))
def test_each_kind_of_function(name):
    assert_agrees(FUNCTIONS[name], np.random.default_rng(1).normal(size=(4, 5)), np.array(1))
