"""SciPy's special functions, for machine code. SciPy exports their addresses for Cython."""

import ctypes
import re
from collections.abc import Callable

import scipy.special
from scipy.special import cython_special

from numpyro_npimcmc.native.primitives import by_address

_SIGNATURE = "double (double, int __pyx_skip_dispatch)"

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_open = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def open_capsule(capsule: object) -> int:
    return _open(capsule, _name_of(capsule))


def signature_of(capsule: object) -> str:
    """Cython names the capsule of a function after its C type."""
    return _name_of(capsule).decode()


@by_address
def _call_cython(address: int, x: float, skip_dispatch: int) -> float:
    raise NotImplementedError


@by_address
def _call(address: int, x: float) -> float:
    raise NotImplementedError


def _from_scipy(name: str) -> Callable[[float], float]:
    for key, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if re.fullmatch(rf"(__pyx_fuse_\d)?{name}", key) and signature_of(capsule) == _SIGNATURE:
            return _exported(open_capsule(capsule))
    return _through_ufunc(name)


def _exported(address: int) -> Callable[[float], float]:
    def function(x: float) -> float:
        return _call_cython(address, x, 0)

    return function


def _through_ufunc(name: str) -> Callable[[float], float]:
    """The slow way, for a SciPy that exports the function differently.

    ctypes drops an exception in a callback. So the callback is the ufunc itself: it runs no Python
    code, which is where Ctrl-C is raised.
    """
    callback = ctypes.PYFUNCTYPE(ctypes.c_double, ctypes.c_double)(getattr(scipy.special, name))
    address = ctypes.cast(callback, ctypes.c_void_p).value or 0

    def function(x: float) -> float:
        return _call(address, x)

    vars(function)["kept_alive"] = callback
    return function


erfinv, log_ndtr, ndtri, ndtri_exp, psi = map(
    _from_scipy, ["erfinv", "log_ndtr", "ndtri", "ndtri_exp", "psi"]
)
