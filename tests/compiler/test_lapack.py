"""The calls of BLAS and LAPACK follow the signatures that SciPy exports."""

import ctypes

import pytest

from numpyro_npimcmc.codegen import lapack

MATRIX = lapack.View("memory[0:]")


def declare(monkeypatch, signature):
    monkeypatch.setattr(lapack, "signature_of", lambda _: signature)


@pytest.mark.parametrize(
    "integer", ["int64_t", "npy_int64", "long long", "__pyx_t_5scipy_blas_int"]
)
def test_a_scipy_with_64_bit_integers_gets_them(monkeypatch, integer):
    cells, make = [], lapack._cell
    monkeypatch.setattr(lapack, "_cell", lambda *args: cells.append(make(*args)) or cells[-1])
    declare(monkeypatch, f"void (char *, {integer} *, double *, {integer} *, {integer} *)")
    _, (_, size, _, _, status) = lapack.cholesky(MATRIX, 7)
    assert list(map(ctypes.sizeof, cells)) == [1, 8, 8, 8]
    assert (ctypes.c_int64.from_address(size).value, status) == (7, ctypes.addressof(cells[-1]))


@pytest.mark.parametrize(
    "parameters",
    [
        "char *, int *, float *, int *, int *",
        "char *, int *, double *, int *",
        "char *, int, double *, int, int *",
    ],
)
def test_a_routine_with_another_signature_is_never_called(monkeypatch, parameters):
    declare(monkeypatch, f"void ({parameters})")
    with pytest.raises(RuntimeError, match="unknown"):
        lapack.cholesky(MATRIX, 7)
