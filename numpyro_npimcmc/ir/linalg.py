"""Instructions for the LU factorisation, and for triangular solves with complex matrices.

A complex array has a last axis for its two parts here, which is how LAPACK stores it.
"""

import functools
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from numpyro_npimcmc.ir.ops import COMPLEX, FLOAT, INT, Kind, Op


def _as_complex(parts: Any) -> Any:
    return np.ascontiguousarray(parts).view(COMPLEX)[..., 0]


def _as_parts(z: Any) -> Any:
    return np.stack([z.real, z.imag], -1)


def _lu(transposes: Any) -> list[Any]:
    factorise = lapack.zgetrf if transposes.dtype == COMPLEX else lapack.dgetrf
    factors, pivots = np.empty_like(transposes), np.empty(transposes.shape[:-1], INT)
    for i in np.ndindex(transposes.shape[:-2]):
        factors[i].T[...], pivots[i], _ = factorise(transposes[i].T)
    return [factors, pivots]


def _complex_lu(parts: Any) -> list[Any]:
    factors, pivots = _lu(_as_complex(parts))
    return [_as_parts(factors), pivots]


LU, COMPLEX_LU = Op("lu", Kind.DENSE, _lu), Op("complex_lu", Kind.DENSE, _complex_lu)
"""They take and give transposed matrices. Their second result is the pivots, counted from zero."""


def _permutation(pivots: Any) -> Any:
    size = pivots.shape[-1]
    orders = []
    for row in np.clip(pivots, 0, size - 1).reshape(-1, size).tolist():
        orders.append(order := list(range(size)))
        for i, other in enumerate(row):
            order[i], order[other] = order[other], order[i]
    return np.array(orders, INT).reshape(pivots.shape)


PERMUTATION = Op("permutation", Kind.DENSE, _permutation)
"""The order of the rows after each in turn has changed places with its pivot."""


@functools.cache
def solve_complex_triangular(left_side: bool, lower: bool, transpose: bool, unit: bool) -> Op:
    @functools.partial(np.vectorize, signature="(k,k,2),(m,n,2)->(m,n,2)", otypes=[FLOAT])
    def numpy(a: Any, b: Any) -> Any:
        options = not left_side, lower, transpose, unit
        return _as_parts(blas.ztrsm(1.0, _as_complex(a), _as_complex(b), *options))

    parameters = left_side, lower, transpose, unit
    return Op("solve_complex_triangular", Kind.DENSE, numpy, parameters=parameters)
