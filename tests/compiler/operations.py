"""A case for each operation that the compiler knows, on exact ties and special values.

A case is a function of JAX and its arguments, at a size that takes the vector path.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.ad_checkpoint
import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_npimcmc._support import special

INF, NAN = math.inf, math.nan
ORDINARY = [0.1, 0.5, 0.7, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 7.0, 8.0, 10.0, 27.0, 49.0, 1000.0]
NUMBERS = np.array([NAN, *(s * x for x in [0.0, 1e-300, *ORDINARY, 1e300, INF] for s in (1, -1))])
NUMBERS = np.append(NUMBERS, [0.25, 1 / 3, 64.0, 100.0, 125.0, 512.0, 2.0**40, 1e15, 1e-15])
INTEGERS = np.array([-49, -8, -7, -2, -1, 0, 1, 2, 3, 7, 49, 1000])
TRUTHS = np.tile([False, True, True], 16)


class Case(NamedTuple):
    function: Callable
    args: tuple
    exact: bool = True  # whether all bits must agree, and not only those of short results
    elementwise: bool = False


def grid(*axes):
    return tuple(np.resize(x, max(x.size, 48)) for x in np.meshgrid(*axes))


def each(function, *axes, exact=True):
    return Case(function, grid(*axes), exact, elementwise=True)


def rows(length=48):
    """Small integers, whose sums are exact in any order, with many ties and some special values."""
    matrix = np.random.default_rng(length).integers(-2, 3, (48, length)).astype(float)
    matrix[0], matrix[1], matrix[2], matrix[3] = 0.0, INF, -INF, NAN
    for row, specials in enumerate(itertools.product([INF, -INF, NAN, -0.0], repeat=2), 4):
        matrix[row, [row % length, (3 * row + 1) % length]] = specials
    return matrix


ROWS, SHORT_ROWS, PLAIN = rows(), rows(3), rows()[20:]
INDICES = np.resize([0, 47, 5, 5, -1, 48, -49, 1000], 48)

_EXACT = "abs ceil floor is_finite neg sign sqrt square"
_BINARY = "add div eq ge gt le lt max min mul ne rem sub"
_ROUNDED = (
    "acos acosh asin asinh atan atanh cbrt cos cosh digamma erf erf_inv erfc exp exp2 expm1 lgamma "
    "log log1p logistic rsqrt sin sinh tan tanh"
)
CASES = {
    **{name: each(getattr(lax, name), NUMBERS) for name in _EXACT.split()},
    **{name: each(getattr(lax, name), NUMBERS, NUMBERS) for name in _BINARY.split()},
    **{name: each(getattr(lax, name), NUMBERS, exact=False) for name in _ROUNDED.split()},
    "pow": each(lax.pow, NUMBERS, NUMBERS, exact=False),
    "atan2": each(lax.atan2, NUMBERS, NUMBERS, exact=False),
    "log2 and log10": each(lambda x: [jnp.log2(x), jnp.log10(x)], NUMBERS, exact=False),
    "power of a count": each(lambda x, k: x**k, NUMBERS, INTEGERS, exact=False),
    "factorials": each(lambda k: lax.lgamma(k + 1.0), INTEGERS, exact=False),
    "log_ndtr": each(special.log_ndtr, NUMBERS[~(np.abs(NUMBERS) == 1e300)], exact=False),
    "is_held": each(special.is_held, NUMBERS),
    "integer_pow": each(lambda x: [x**n for n in (0, 1, 2, 3, 5, -1, -2)], NUMBERS),
    "round": each(lambda x: [jnp.round(x), lax.round(x)], NUMBERS),
    "clamp": each(lax.clamp, NUMBERS[:8], NUMBERS, NUMBERS[-14:-9]),
    "select": each(
        lambda k, x: [jnp.where(k > 0, x, 1.0), lax.select_n(k % 3, x, -x, x * x)],
        INTEGERS,
        NUMBERS,
    ),
    "casts": each(
        lambda x: [x.astype(np.int32), x.astype(bool), (x > 0) + 0, (x > 0) + 0.0], NUMBERS
    ),
    "reduce_precision": each(lambda x: lax.reduce_precision(x, 8, 23), NUMBERS),
    "integers": each(
        lambda a, b: [
            *(f(a, b) for f in (lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min)),
            *(a & b, a | b, a ^ b, ~a, -a, abs(a), lax.sign(a), 1.0 / (a * b), a // b, a % b),
        ],
        INTEGERS,
        INTEGERS,
    ),
    "truths": each(lambda a, b: [a & b, a | b, a ^ b, ~a, a == b, a != b], TRUTHS[:2], TRUTHS[:2]),
    # XLA multiplies by the reciprocal of a scalar, so eager JAX gets a whole array of them.
    "share of a scalar": Case(
        lambda x, y: [x / jnp.broadcast_to(y[i], x.shape) for i in range(3)],
        (np.arange(100.0), np.array([49.0, 98.0, 10.0])),
    ),
    "no fused multiply-add": each(lambda x, y: [x * y - 7, 1 - x * y], NUMBERS, NUMBERS),
    "no regrouping": each(
        lambda x: [x * 0.1 * 10 * 3, x + 0.1 + 0.2, x / jnp.full_like(x, 49) * 49],
        np.array([49.0, 0.7, 3.0]),
    ),
    "identities": each(
        lambda x: [
            lax.stop_gradient(x),
            jnp.array(x, copy=True),
            jax.device_put(x),
            lax.optimization_barrier(x),
            jax.ad_checkpoint.checkpoint_name(x, "x"),
            jax.checkpoint(operator.neg)(x),
            jax.nn.relu(x),
            jax.custom_gradient(lambda v: (v, operator.neg))(x),
            lax.empty(x.shape, x.dtype).at[:].set(x),
        ],
        NUMBERS,
    ),
    "slopes": each(
        lambda x: jax.vmap(jax.grad(lambda v: jnp.tanh(v) + v))(x), NUMBERS, exact=False
    ),
    "shapes": Case(
        lambda m: [
            *(m.T, m[::-1, 1::2], m.reshape(-1), m[:1].squeeze(), jnp.tile(m[5], 2)),
            *(jnp.stack([m, -m], 1), jnp.concatenate([m, m.T]), *jnp.split(m, 2)),
            *jnp.unstack(m[4:6]),
            *(jnp.broadcast_to(m[6], (3, 48)), jnp.tril(m), jnp.pad(m, 1), jnp.diagonal(m)),
            lax.pad(m, m[3, 0], [(-1, 2, 1), (1, -1, 0)]),
        ],
        (ROWS,),
    ),
    "gathers": Case(
        lambda m, i: [
            *(m[i, i], m.at[i].get(mode="fill"), m.at[:, i].get(mode="clip")),
            *(lax.dynamic_slice(m, (i[k], i[k + 1]), (7, 7)) for k in range(7)),
        ],
        (ROWS, INDICES),
    ),
    "scatters": Case(
        lambda m, i: [
            *(getattr(m.at[i], how)(m[::-1]) for how in ("add", "min", "max")),
            m.at[i[:3]].set(m[3:6]),
            lax.dynamic_update_slice(m, m[:9, :9], (i[1], i[4])),
        ],
        (ROWS, INDICES),
    ),
    "searchsorted": Case(
        lambda table, x: [
            jnp.searchsorted(table, x, side, method=method)
            for side in ("left", "right")
            for method in ("scan", "compare_all")
        ],
        (np.sort(np.tile(NUMBERS, 2)), NUMBERS),
    ),
    "any and all": Case(
        lambda m: [f(m > 0, axis) for f in (jnp.any, jnp.all) for axis in (0, 1)], (ROWS,)
    ),
    "cond": Case(
        lambda x, i: [lax.switch(i[k], [lambda v: 1 / v, jnp.sqrt], x) for k in range(2)],
        (NUMBERS, INDICES),
    ),
    "scan": Case(
        lambda k: lax.scan(lambda c, _: (c, 2.0**c >= 8), k, length=120),
        (np.resize(np.arange(6.0), 48),),
    ),
    "while": Case(
        lambda x: lax.while_loop(lambda v: (3.0**v < 27).any(), lambda v: v + 1, x),
        (np.resize(np.arange(3.0), 48),),
    ),
}


def along_each_axis(function):
    return Case(lambda *ms: [function(m, axis) for m in ms for axis in (0, 1)], (ROWS, SHORT_ROWS))


_ALONG = [jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.sort, jnp.argsort]
_ALONG += [lax.cumsum, lax.cumprod, lax.cummax, lax.cummin]
CASES |= {f"{function.__name__} along axes": along_each_axis(function) for function in _ALONG}

CASES["sorting long rows"] = Case(
    lambda m: [jnp.argsort(m[:, :n], 1) for n in (32, 33, 64, 65, 301)] + [jnp.argsort(m.T, 0)],
    (rows(301),),
)

# Infinity or NaN times zero is NaN, which a BLAS that skips zeros would miss.
_ZEROS = np.where(np.arange(48) % 3, PLAIN, 0.0)
CASES |= {
    "products in BLAS": Case(
        lambda m, z: [m @ z.T, z @ m.T, jnp.stack([m, m.T]) @ jnp.stack([z.T, -z.T])],
        (ROWS, _ZEROS),
    ),
    "products in loops": Case(
        lambda m, z: [m @ z[0], z[0] @ m, m[5] @ z[0], m[:, :2] @ z[:2], m[4:6, 4:6] @ z[:2, :2]],
        (ROWS, _ZEROS),
    ),
}


def changed(matrix, index, value):
    matrix = matrix.copy()
    matrix[index] = value
    return matrix


# With these, every step of a factorisation or of a substitution is exact.
_ROOT = np.diag(np.resize([1.0, 2.0, 4.0], 48)) + np.eye(48, k=-3) * (np.arange(48) % 6 < 3)
_SQUARE = _ROOT @ _ROOT.T
_DAMAGE = list(
    itertools.product([(0, 0), (20, 20), (47, 47), (30, 2), (2, 30)], [0.0, -1.0, INF, NAN])
)
_MATRICES = [_SQUARE, np.ones((48, 48)), np.zeros((48, 48)), -_SQUARE]


def failing_as_a_whole(matrices):
    """How far a NaN or an infinity spreads depends on the library. It must not get lost."""
    return jnp.where(jnp.isfinite(matrices).all((1, 2), keepdims=True), matrices, NAN)


CASES["cholesky"] = Case(
    lambda matrices: failing_as_a_whole(lax.linalg.cholesky(matrices, symmetrize_input=False)),
    (np.stack(_MATRICES + [changed(_SQUARE, *damage) for damage in _DAMAGE]),),
    exact=False,
)


def solves(columns):
    def function(roots, b):
        return [
            failing_as_a_whole(
                lax.linalg.triangular_solve(
                    roots if lower else roots.mT,
                    b if left else b.mT,
                    left_side=left,
                    lower=lower,
                    transpose_a=turned,
                    unit_diagonal=unit,
                )
            )
            for left, lower, turned, unit in itertools.product([False, True], repeat=4)
        ]

    b = PLAIN.T[:, :columns]
    pairs = [(changed(_ROOT, *damage), b) for damage in _DAMAGE[4:8] + _DAMAGE[12:]]
    pairs += [(_ROOT, changed(b, 20, value)) for value in (0.0, INF, NAN)]
    pairs += [(changed(_ROOT, *damage), 0 * b) for damage in (_DAMAGE[4], _DAMAGE[15])]
    return Case(function, tuple(map(np.stack, zip(*pairs, strict=True))))


CASES |= {"solves for a vector": solves(1), "solves for a matrix": solves(5)}


# These need pivots, and every step of their factorisation is exact too.
_UPPER = np.triu(PLAIN[:8, :8], 1) + np.diag([4.0, -2.0, 1.0, 2.0] * 2)
_SHUFFLED = ((np.eye(8) + np.eye(8, k=-3) / 2) @ _UPPER)[[3, 0, 7, 1, 2, 6, 5, 4]]
_SINGULAR = [changed(_SHUFFLED, 4, 0.0), np.zeros((8, 8))]


def factors(matrices):
    lu, pivots, order = lax.linalg.lu(matrices)
    return lu, pivots, order, lax.linalg.lu_pivots_to_permutation(pivots, 8)


CASES |= {
    "lu": Case(factors, (np.stack([_SHUFFLED, -_SHUFFLED[::-1]]),)),
    "solve and inv": Case(
        lambda a, b: [failing_as_a_whole(x) for x in (jnp.linalg.solve(a, b), jnp.linalg.inv(a))],
        (np.stack([_SHUFFLED, *_SINGULAR, changed(_SHUFFLED, (2, 5), NAN)]), PLAIN[:8, :3]),
    ),
    "slogdet": Case(
        jnp.linalg.slogdet, (np.stack([_SHUFFLED, _SHUFFLED[::-1], *_SINGULAR]),), exact=False
    ),
    "cumlogsumexp": along_each_axis(lax.cumlogsumexp)._replace(exact=False),
}


def on_parts(function):
    """A function of complex arrays, which takes and gives their real and imaginary parts."""

    def real_function(*parts):
        results = function(*map(lax.complex, parts[::2], parts[1::2]))
        return [part for z in jax.tree.leaves(results) for part in (jnp.real(z), jnp.imag(z))]

    return real_function


def on_matrix(function):
    """Small whole parts keep sums and products exact."""
    return Case(on_parts(function), (PLAIN[:8, :6], PLAIN[8:16, :6]))


def _turn(z):
    return 1j * z.conj() + 1


CASES |= {
    "complex casts and tests": each(
        on_parts(lambda z: [z.astype(bool), z == z.conj(), z != 1, -z, z + z, z - z.real]),
        NUMBERS,
        NUMBERS,
    ),
    "complex shapes": on_matrix(
        lambda z: [
            *(z.T, z[::-1, 1::2], z.ravel(), z[:1].squeeze(), jnp.tile(z[5], 2), jnp.tril(z)),
            *(jnp.stack([z, -z], 1), jnp.concatenate([z, z]), *jnp.split(z, 2), jnp.diag(z)),
            *(*jnp.unstack(z[:2]), jnp.pad(z, 1, constant_values=2j), jnp.array(z, copy=True)),
            *(lax.stop_gradient(z), lax.iota(z.dtype, 3), jnp.where(z.real > 0, z, 1j)),
        ]
    ),
    "complex indexing": on_matrix(
        lambda z: [
            z.at[INDICES[:8]].get(mode="fill", fill_value=1 + 2j),
            z.at[INDICES[:8]].add(z[::-1]),
            z.at[1].set(z[2]),
            lax.dynamic_slice(z, (z[0, 0].real.astype(int), 1), (2, 2)),
            lax.dynamic_update_slice(z, 1j * z[:2, :2], (3, 1)),
        ]
    ),
    "complex sums and products": on_matrix(
        lambda z: [
            *(z.sum(0), z.cumsum(1), z.prod(0), z[:2, :3].prod(), lax.cumprod(z, 1, True)),
            *(z @ z.conj().T, z.real @ z[0], jnp.vdot(z, z), z**0, z**3, jnp.square(z)),
        ]
    ),
    "complex carries": on_matrix(
        lambda z: [
            lax.scan(lambda c, row: (_turn(c) + row * z[1], (c, row.real)), z[0], z, reverse=True),
            lax.scan(lambda c, _: (_turn(c) + np.arange(6) * 1j, None), z[0], length=120),
            lax.while_loop(
                lambda c: c[0] < z[0, 0].real + 5, lambda c: (c[0] + 1, c[1] + z), (0, z)
            ),
            [lax.cond(z[0, 0].real > k, _turn, jnp.square, z) for k in (-3, 3)],
        ]
    ),
}

_COMPLEX_FUNCTIONS = (
    "abs acos acosh asin asinh atan atanh cos cosh exp exp2 expm1 log log1p logistic rsqrt sign "
    "sin sinh sqrt tan tanh"
)
COMPLEX_FUNCTIONS = {name: getattr(lax, name) for name in _COMPLEX_FUNCTIONS.split()} | {
    "angle": jnp.angle,
    "reciprocal": lambda z: z**-2,
    "power of a count": lambda z: z ** jnp.where(z.real > 0, 3, -1),
}
COMPLEX_OPERATORS = {"div": lax.div, "mul": lax.mul, "pow": lax.pow}
