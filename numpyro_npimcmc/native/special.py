"""SciPy's special functions, for machine code. SciPy exports their addresses for Cython."""

import ctypes
import re
from collections.abc import Callable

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


@by_address
def _call(address: int, x: float, skip_dispatch: int) -> float:
    raise NotImplementedError


def _from_scipy(name: str) -> Callable[[float], float]:
    """If a SciPy exports it in another way, the call goes through Python."""
    slow = ctypes.PYFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_int64)(
        lambda x, _: getattr(cython_special, name)(x)
    )
    address = ctypes.cast(slow, ctypes.c_void_p).value or 0
    for key, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if re.fullmatch(rf"(__pyx_fuse_\d)?{name}", key) and f'"{_SIGNATURE}"' in repr(capsule):
            address = open_capsule(capsule)

    def function(x: float) -> float:
        return _call(address, x, 0)

    vars(function)["kept_alive"] = slow
    return function


erfinv, log_ndtr, ndtri, ndtri_exp, psi = map(
    _from_scipy, ["erfinv", "log_ndtr", "ndtri", "ndtri_exp", "psi"]
)
