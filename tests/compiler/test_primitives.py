"""Each kind of JAX operation gives JAX's result in every tier, unrolled and as NumPy arrays."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy import special
from numpyro import deterministic, factor, sample

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.interpreter import as_python
from tests.checks import mostly_slow
from tests.compiler.tiers import assert_tiers_agree

TABLE = np.linspace(-2, 2, 30)
"""JAX gets copies, since it remembers an array's type from a test that ran in 64 bits."""


@jax.custom_vjp
def clipped_gradient(x):
    return 2 * x


clipped_gradient.defvjp(lambda x: (2 * x, None), lambda _, g: (jnp.clip(g, -0.1, 0.1),))


def halve_until_small(x):
    return lax.while_loop(lambda v: jnp.abs(v).max() > 0.2, lambda v: v / 2, x)


def filtering(m):
    def step(carry, row):
        state, count = carry
        state = jnp.tanh(0.1 * (m @ state) @ m + row)
        return (state, count + (row[0] > 0)), (state.max(), state[count % 2])

    return step


# Each takes a matrix and an integer between 0 and 2.
FUNCTIONS = {
    "arithmetic": lambda m, i: [
        m**3,
        (1 + m * m) ** -2,
        2.0**m,
        m % 0.7,
        jnp.sign(m),
        jnp.round(m),
    ],
    "integers": lambda m, i: [
        (i - 4) // 3,
        (i - 4) % 3,
        lax.div(i - 4, 3),
        ~i,
        i & 1,
        i << 2,
        i**2,
    ],
    "casts": lambda m, i: [(3 * m).astype(int), (m > 0) * 2, m.astype(bool), m.astype(jnp.float16)],
    "special": lambda m, i: [special.gammaln(m * m + 1), special.ndtr(m), special.i0e(m)],
    "networks": lambda m, i: [
        jax.nn.relu(m),
        jax.nn.softmax(m),
        special.logsumexp(m),
        jnp.clip(m, 0, 1),
    ],
    "shapes": lambda m, i: [
        m.T,
        m[::-1, ::2],
        jnp.stack([m, -m], 1),
        jnp.tile(m, 2),
        *jnp.split(m, 2),
    ],
    "padding": lambda m, i: [
        jnp.pad(m, 1),
        lax.pad(m, m[0, 0], [(-1, 2, 1), (1, -1, 0)]),
        jnp.tril(m),
    ],
    "reductions": lambda m, i: [m.sum(0), m.prod(1), m.max(), m.argmin(1), (m > 0).any(0), m.std()],
    "nearest": lambda m, i: [
        jnp.argmin((np.tile(TABLE, 2)[:, None] - m[0]) ** 2, 1),
        jnp.argmax(jnp.sqrt(TABLE[:, None] * m[:, None, :2]), 0),
    ],
    "running": lambda m, i: [m.cumsum(1), m.cumprod(0), lax.cummax(m, 1, True), jnp.diff(m)],
    "sorting": lambda m, i: [jnp.sort(m, 0), jnp.argsort(m), jnp.lexsort(m), lax.top_k(m, 2)[0]],
    "searching": lambda m, i: [
        jnp.searchsorted(TABLE.copy(), m[0]),
        jnp.searchsorted(jnp.arange(3), i, side="left"),
        jnp.searchsorted(jnp.arange(3), i, side="right"),
        jnp.interp(m[0], TABLE.copy(), TABLE**2),
    ],
    "gathers": lambda m, i: [
        m[:, i],
        m[jnp.array([1, 0, 1]), i - 1],
        m.at[i + 1].get(mode="fill", fill_value=7.0),
        jnp.take_along_axis(m, jnp.argsort(-m, 1), 1),
        lax.dynamic_slice(m, (i, i), (1, 2)),
        jax.vmap(lambda row: row[row.argmax()])(m),
    ],
    "scatters": lambda m, i: [
        m.at[:, i].set(m[0, 0]),
        m.at[jnp.array([0, 0, i + 1])].add(m[1]),
        m.at[i + 1, 0].max(0.1, mode="clip"),
        m.at[0].multiply(3.0),
        lax.dynamic_update_slice(m, 2 * m[:1, :2], (i, i)),
    ],
    "products": lambda m, i: [m @ m.T, m[0] @ m[1], m @ m[0], jnp.einsum("ab,ac->acb", m, m)],
    "integer products": lambda m, i: [m @ np.arange(m.shape[1]), jnp.arange(len(m)) * i @ m],
    "large products": lambda m, i: [
        (big := jnp.sin(jnp.outer(TABLE, m.ravel()[:5]) @ jnp.ones((5, 20)) * TABLE[:20] / 30))
        @ big.T,
        jnp.stack([big.T, -big.T]) @ jnp.stack([big, big * big]),
    ],
    "factorisations": lambda m, i: [
        root := jnp.linalg.cholesky(m @ m.T + jnp.eye(len(m))),
        jnp.linalg.cholesky(jnp.stack([root @ root.T, 2 * jnp.eye(len(m))])),
        *(
            lax.linalg.triangular_solve(
                root if lower else root.T,
                b if left else b.T,
                left_side=left,
                lower=lower,
                transpose_a=turned,
                unit_diagonal=left == turned,
            )
            for left, lower, turned in itertools.product([False, True], repeat=3)
            for b in (m, m[:, :1])
        ),
    ],
    "left to JAX": lambda m, i: [jnp.linalg.eigvalsh(m @ m.T + 1), abs(jnp.fft.rfft(m))],
    "polynomial": lambda m, i: [jnp.polyval(m[0, :3], TABLE.copy())],
    "scan": lambda m, i: lax.scan(
        lambda c, row: (jnp.tanh(c + row), c * row), m[0], m, reverse=True
    ),
    "long scan": lambda m, i: [lax.fori_loop(0, 300, lambda _, c: 0.99 * jnp.sin(c), m)],
    "long scan with rows": lambda m, i: [
        part
        for reverse in (False, True)
        for part in jax.tree.leaves(
            lax.scan(filtering(m), (m[0], i), jnp.outer(np.tile(TABLE, 3), m[1]), reverse=reverse)
        )
    ],
    "nested loops": lambda m, i: [
        lax.scan(lambda c, row: (halve_until_small(c + row), c), m[0], m)[1],
        lax.switch(i, [halve_until_small, jnp.sin, lambda v: halve_until_small(2 * v)], m),
    ],
    "loops": lambda m, i: [halve_until_small(m), lax.fori_loop(0, i, lambda _, c: 2 * c, m)],
    "branches": lambda m, i: [
        lax.switch(i, [jnp.sin, jnp.cos, jnp.exp], m),
        lax.cond(i > 0, abs, jnp.sin, m),
    ],
    "transformations": lambda m, i: [
        jax.jit(lambda v: v * m)(m),
        jax.grad(lambda v: jnp.sin(v * m).sum())(m),
        jax.checkpoint(jnp.sin)(m),
        clipped_gradient(m),
        lax.stop_gradient(m) * m,
    ],
    "random numbers": lambda m, i: [
        m * jax.random.normal(jax.random.fold_in(jax.random.key(1), i))
    ],
    "dynamic shapes": lambda m, i: [
        m[m > 0],
        m[0, :i],
        jnp.arange(i),
        jnp.repeat(m[0, 0], i),
        jnp.eye(i),
    ],
    "ties": lambda m, i: [
        (i + 1) * 0.1 >= jnp.array([0.1, 0.2, 0.3]),
        (i + 7) / 10 == jnp.array([0.7, 0.8, 0.9]),
    ],
}


@pytest.mark.parametrize("shape", [(2, 3), (4, 5)], ids=["unrolled", "numpy"])
@pytest.mark.parametrize("name", mostly_slow(FUNCTIONS))
def test_agrees_with_jax(name, shape):
    def model():
        m = sample("m", dist.Normal(0, 1).expand(shape))
        i = jnp.asarray(sample("i", dist.DiscreteUniform(0, 2)))
        for n, result in enumerate(FUNCTIONS[name](m, i)):
            deterministic(f"result_{n}", result)
            factor(f"use_{n}", jnp.sin(jnp.ravel(result) + jnp.arange(jnp.size(result))).sum())

    small = shape == (2, 3)
    tolerance = 2e-3 if name == "casts" else 2e-5
    seeds = (0, 1, 4) if small else (2,)
    with jax.enable_x64(name == "large products"):  # in 32 bits, JAX's own long sums are off
        assert_tiers_agree(model, seeds=seeds, tolerance=tolerance)


EDGES = [
    -math.inf,
    -1e300,
    -800.0,
    -40.0,
    -1.0,
    -0.5,
    0.0,
    1e-300,
    0.5,
    1.0,
    2.5,
    800.0,
    1e300,
    math.inf,
    math.nan,
]
BINARY = {
    "add",
    "sub",
    "mul",
    "div",
    "rem",
    "max",
    "min",
    "pow",
    "atan2",
    "eq",
    "ne",
    "lt",
    "le",
    "gt",
    "ge",
}
ON_FLOATS = [op for op in ops.ELEMENTWISE.values() if op.name not in ("and", "or", "xor")]


@pytest.mark.parametrize("op", [*ON_FLOATS, ops.LOG_NDTR, ops.TO_SINGLE], ids=lambda op: op.name)
def test_python_floats_follow_numpy_where_math_would_raise(op):
    inputs = tuple(Node((), ops.FLOAT) for _ in range(2 if op.name in BINARY else 1))
    function = as_python(inputs, [Node((), ops.FLOAT, op, inputs)])()
    grids = [grid.ravel() for grid in np.meshgrid(*[EDGES] * len(inputs))]
    with np.errstate(all="ignore"):
        expected = np.array(list(map(op.numpy, *grids)))
    actual = [y for (y,) in map(function, *(grid.tolist() for grid in grids))]
    np.testing.assert_allclose(
        np.array(actual, float), expected.astype(float), rtol=1e-12, atol=1e-300
    )
