"""The calls of BLAS and LAPACK follow the signatures that SciPy exports."""

import ctypes

import numpy as np
import pytest

from numpyro_npimcmc.codegen import lapack
from numpyro_npimcmc.codegen.driver import compile_graph
from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Node


@pytest.fixture
def declare(monkeypatch):
    monkeypatch.setattr(lapack, "_wrapper", lapack._wrapper.__wrapped__)  # without its cache
    return lambda text: monkeypatch.setattr(lapack, "signature_of", lambda _: f"void ({text})")


def factorise(matrices):
    node = Node(matrices.shape, ops.FLOAT)
    return compile_graph([node], [Node(node.shape, ops.FLOAT, ops.CHOLESKY, (node,))])(matrices)[0]


@pytest.mark.parametrize(
    "integer", ["int64_t", "npy_int64", "long long", "__pyx_t_5scipy_blas_int"]
)
def test_a_scipy_with_64_bit_integers_gets_them(monkeypatch, declare, integer):
    sizes, pointer = [], ctypes.POINTER(ctypes.c_int64)
    routine = ctypes.CFUNCTYPE(None, *[pointer] * 5)(lambda _, size, *rest: sizes.append(size[0]))
    monkeypatch.setattr(
        lapack, "open_capsule", lambda _: ctypes.cast(routine, ctypes.c_void_p).value
    )
    declare(f"char *, {integer} *, double *, {integer} *, {integer} *")
    factorise(np.ones((2, 7, 7)))
    assert sizes == [7, 7]


@pytest.mark.parametrize(
    "parameters",
    [
        "char *, int *, float *, int *, int *",
        "char *, int *, double *, int *",
        "char *, int, double *, int, int *",
    ],
)
def test_a_routine_with_another_signature_is_never_called(declare, parameters):
    declare(parameters)
    with pytest.raises(RuntimeError, match="unknown"):
        factorise(np.eye(7))


def test_a_large_batch_is_factorised():
    roots = np.tril(np.random.default_rng(0).uniform(1, 2, (500, 3, 3)))
    np.testing.assert_allclose(factorise(roots @ roots.swapaxes(1, 2)), roots)
