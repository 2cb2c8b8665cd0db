"""NumPy, SciPy and `math` on draws, as JAX's functions of the same names.

The results are hosted, so they go on acting as NumPy's. Each call is also made for real on the
present values, and is only traced if the two agree.
"""

import copy
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from numpyro_npimcmc.tracing.joins import hosted
from numpyro_npimcmc.tracing.joins.hosted import Hosted, is_dynamic
from numpyro_npimcmc.tracing.traced import Traced

_FUNCTIONS = (
    "append argmax argmin argsort array asarray atleast_1d atleast_2d average broadcast_to clip "
    "column_stack concatenate convolve copy cross cumprod cumsum diag diff dot einsum expand_dims "
    "flip hstack inner interp max mean min outer polyval prod ravel reshape roll searchsorted sinc "
    "sort squeeze stack std sum tensordot tile trace transpose trapezoid tril triu var vstack where"
)
_SPECIAL = (
    "betaln digamma erf erfc erfinv expit gammaln log_ndtr logit logsumexp ndtr softmax xlogy"
)
_MATH = (
    "acos asin atan atan2 cos cosh exp expm1 fabs hypot log log10 log1p log2 pow sin sinh sqrt tan "
    "tanh"
)
_METHODS = (
    "argmax argmin argsort astype clip cumprod cumsum dot flatten max mean min prod ravel reshape "
    "squeeze std sum transpose var"
)
_MAY_ALIAS = "ravel", "reshape"  # depending on the strides, which a hosted array has lost
_OPERAND = object()


def _twins() -> dict[Any, Callable[..., Any]]:
    ufuncs = [name for name, f in vars(np).items() if type(f) is np.ufunc and f.nout == 1]
    names = [name for name in ufuncs + _FUNCTIONS.split() if hasattr(jnp, name)]
    return {
        **{getattr(np, name): getattr(jnp, name) for name in names},
        **{getattr(scipy.special, n): getattr(jax.scipy.special, n) for n in _SPECIAL.split()},
        **{getattr(math, name): getattr(jnp, name) for name in _MATH.split()},
        math.erf: jax.scipy.special.erf,
        math.erfc: jax.scipy.special.erfc,
        math.lgamma: jax.scipy.special.gammaln,
        float: jnp.float64.__call__,
        np.linalg.norm: jnp.linalg.norm,
    }


TWINS = _twins()
METHODS = set(_METHODS.split())


def call(function: Any, args: Any, kwargs: Any) -> Any:
    """`NotImplemented` where only the real function will do."""
    if function is np.asarray and hosted.is_already_array(*args, **kwargs):
        return args[0]
    is_python = function is float or getattr(function, "__module__", None) == "math"
    result = _trace(function, TWINS[function], args, kwargs, is_python)
    # Python raises an error for what is not finite.
    if is_python and result is not NotImplemented and not hosted.compute(jnp.isfinite, result):
        return NotImplemented
    return result


def method(name: str, array: Hosted, *args: Any, **kwargs: Any) -> Any:
    function = _method(name)
    result = _trace(function, function, (array, *args), kwargs)
    return (
        function(*map(hosted.shown, (array, *args)), **kwargs)
        if result is NotImplemented
        else result
    )


def operate(function: Callable[..., Any], *args: Any) -> Any:
    """An operator, on operands of which one is NumPy's."""
    return _trace(function, function, args, {})


def index(array: Any, where: Any) -> Any:
    """``array[where]``. NumPy checks its bounds and JAX does not, so drawn indices get a guard."""
    if type(where) is list or any(type(part) is list for part in _parts(where)):
        return NotImplemented
    for axis, part in enumerate(_parts(where)):
        if is_dynamic(part):
            is_simple = not any(x is None or x is ... for x in _parts(where)[:axis])
            if not (is_simple and part.dtype.kind == "i" and axis < np.ndim(array)):
                return NotImplemented
            if not hosted.compute(_are_within, part, array.shape[axis]):
                return NotImplemented
    return _trace(operator.getitem, _getitem, (array, where), {})


def _parts(where: Any) -> tuple[Any, ...]:
    return where if type(where) is tuple else (where,)


def _are_within(indices: Any, length: Any) -> Any:
    return jnp.all((-length <= indices) & (indices < length))


def _getitem(array: Any, where: Any) -> Any:
    return array[where]


@functools.cache
def _method(name: str) -> Callable[..., Any]:
    def function(array: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(array, name)(*args, **kwargs)

    function.__name__ = name
    return function


def _trace(real: Any, twin: Any, args: Any, kwargs: Any, is_python: bool = False) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten((args, kwargs))
    operands = list(filter(_is_operand, leaves))
    if "out" in kwargs or not any(map(is_dynamic, operands)) or not all(map(hosted.fits, operands)):
        return NotImplemented
    template = tuple(_OPERAND if _is_operand(x) else _Static(x) for x in leaves)
    try:
        with np.errstate(all="ignore"):
            values = [_value(x) if _is_operand(x) else x for x in leaves]
            args, kwargs = structure.unflatten(values)
            expected = real(*args, **kwargs)
        result = hosted.compute(
            _bound(twin, structure, template), *operands, python=is_python, strictly=True
        )
    except Exception:  # the real call will raise it again, unless it was JAX's
        return NotImplemented
    if not _agrees(result, expected, operands):
        return NotImplemented
    if isinstance(expected, np.ndarray):
        result.kind = np.ndarray
    bases = [x for x in operands if type(x) is Hosted]
    is_view = getattr(real, "__name__", "") in _MAY_ALIAS or any(
        np.may_share_memory(expected, x) for x in values if isinstance(x, np.ndarray)
    )
    if is_view and result.kind is np.ndarray and bases:
        for array in (result, *bases):
            array.share()
    return result


def _agrees(result: Any, expected: Any, operands: list[Any]) -> bool:
    if type(result) is not Hosted or not isinstance(expected, np.ndarray | np.generic | float):
        return False
    value, expected = np.asarray(result.traced.value), np.asarray(expected)
    if value.shape != expected.shape or value.dtype != expected.dtype:
        return False
    # Arithmetic on integers could pass what machine code holds exactly.
    if value.dtype.kind == "i" and not any(hosted.is_smooth(x) for x in operands):
        return False
    return bool(
        np.allclose(
            value, expected, 1e-9, 1e-12 * np.abs(expected * 1.0).max(initial=0), equal_nan=True
        )
    )


def _is_operand(x: Any) -> bool:
    return type(x) in (Hosted, float) or isinstance(x, np.ndarray | np.number | jax.Array)


def _value(x: Any) -> Any:
    """As the real function gets it, but in 64 bits."""
    if type(x) is Hosted:
        if x.traced is None:  # a copy, since it may be an `out` that is given by position
            return copy.copy(x.show())
        return np.array(x.traced.value)[() if x.kind is not np.ndarray else ...]
    return x if type(x) is float else hosted.widened_copy(x.value if type(x) is Traced else x)


class _Static:
    """An argument that is no array, compared by its text, since a slice has no hash."""

    def __init__(self, value: Any) -> None:
        parts = (value.start, value.stop, value.step) if type(value) is slice else ()
        self.value = (
            slice(*(x if x is None else operator.index(x) for x in parts)) if parts else value
        )
        self._text = repr(self.value)

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return type(other) is _Static and self._text == other._text


@functools.lru_cache(maxsize=4096)
def _bound(twin: Any, structure: Any, template: tuple[Any, ...]) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        given = iter(operands)
        args, kwargs = structure.unflatten(
            [next(given) if x is _OPERAND else x.value for x in template]
        )
        is_joining = twin in (jnp.concatenate, jnp.stack, jnp.hstack, jnp.vstack, jnp.column_stack)
        if is_joining:
            return twin([jnp.asarray(x) for x in args[0]], *args[1:], **kwargs)
        return twin(*(jnp.asarray(x) if type(x) is list else x for x in args), **kwargs)

    return function
