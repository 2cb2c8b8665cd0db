"""The instruction set of a graph, with each instruction's NumPy and scalar form.

Graphs compute in 64 bits whatever the model declares. Static arguments are bound by cached
factories, so two equal instructions are normally one object.
"""

import bisect
import enum
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from numpyro_npimcmc.ir.sizes import Dim, Shape, is_generic, substitute
from numpyro_npimcmc.target import HELD

COMPLEX = np.dtype(np.complex128)
FLOAT, INT, BOOL = np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.bool_)
PLAIN = (FLOAT, INT, BOOL)


def widened(dtype: Any) -> Any:
    """The type in which a graph holds values that JAX would hold as ``dtype``."""
    if dtype == np.complex64:
        return COMPLEX
    return FLOAT if dtype == np.float32 else INT if dtype == np.int32 else dtype


class Kind(enum.Enum):
    ELEMENTWISE = enum.auto()  # broadcasts; `scalar` is the expression for one element
    REARRANGE = enum.auto()  # only moves elements, so `numpy` also works on arrays of names
    REDUCE = enum.auto()  # `scalar` joins the elements along `axes`
    DENSE = enum.auto()  # needs real arrays
    LOOP = enum.auto()  # runs `body`; `numpy` does so in machine code
    OPAQUE = enum.auto()  # no cheap rule: `numpy` calls JAX


@dataclass(frozen=True, eq=False)
class Op:
    name: str
    kind: Kind
    numpy: Callable[..., Any]
    scalar: str | None = None
    axes: Shape = ()
    lists: Callable[..., list[Any]] | None = None  # on short vectors, as Python sequences
    body: Any = None
    factory: Callable[..., "Op"] | None = None  # which made it, from the `parameters`
    parameters: tuple[Any, ...] = ()
    is_generic: bool = False  # whether those have symbols, so that `numpy` cannot run

    def at(self, sizes: Sequence[Dim]) -> "Op":
        """The instruction with these values for its symbols."""
        if not self.is_generic:
            return self
        assert self.factory is not None
        return self.factory(*substitute(self.parameters, sizes))


SCALAR_NAMESPACE = {name: getattr(math, name) for name in dir(math) if not name.startswith("_")}
"""What scalar expressions may call. Where ``math`` would raise, they use ``{slow}``, NumPy's
rule.
"""


def _each(name: str, numpy: Any, scalar: str | None = "{slow}") -> Op:
    return Op(name, Kind.ELEMENTWISE, numpy, scalar)


def _math(name: str, numpy: Any, domain: str = "") -> Op:
    return _each(name, numpy, f"{name}({{0}})" + (f" if {domain} else {{slow}}" if domain else ""))


def _round_away(x: Any) -> Any:
    whole = np.trunc(x)
    return whole + np.copysign(np.abs(x - whole) >= 0.5, x)


def _sign(x: Any) -> Any:
    return np.where(x == 0, x, np.sign(x))


def _maximum(a: Any, b: Any) -> Any:
    """Unlike NumPy, JAX puts -0.0 below 0.0, and a division can tell."""
    result = np.maximum(a, b)
    return result if result.all() else np.where((a == 0) & (b == 0), a + b, result)


def _minimum(a: Any, b: Any) -> Any:
    result = np.minimum(a, b)
    return result if result.all() else np.where((a == 0) & (b == 0), -(-a - b), result)


@np.errstate(all="ignore")
def _cbrt(x: Any) -> Any:
    """The C library may miss the root of 27. A step of Newton's method finds it."""
    root = np.cbrt(x)
    better = root + (x / (root * root) - root) / 3
    return np.where(better == better, better, root)


def _lgamma(x: Any) -> Any:
    return np.where(x == -np.inf, np.inf, special.gammaln(x))


def _digamma(x: Any) -> Any:
    return np.where(x == 0, np.nan, special.digamma(x))


ELEMENTWISE = {
    op.name: op
    for op in [
        _each("add", np.add, "{0} + {1}"),
        _each("sub", np.subtract, "{0} - {1}"),
        _each("mul", np.multiply, "{0} * {1}"),
        _each("div", np.divide, "{0} / {1} if {1} else {slow}"),
        _each("rem", np.fmod, "fmod({0}, {1}) if {1} and isfinite({0}) else {slow}"),
        _each("neg", np.negative, "-{0}"),
        _each("abs", np.abs, "abs({0})"),
        _each("sign", _sign),
        _each("square", np.square, "{0} * {0}"),
        _each(
            "max",
            _maximum,
            "({0} if {0} > {1} or {0} != {0} else {1}) if {0} or {1} else {0} + {1}",
        ),
        _each(
            "min",
            _minimum,
            "({0} if {0} < {1} or {0} != {0} else {1}) if {0} or {1} else -(-{0} - {1})",
        ),
        _each("eq", np.equal, "{0} == {1}"),
        _each("ne", np.not_equal, "{0} != {1}"),
        _each("lt", np.less, "{0} < {1}"),
        _each("le", np.less_equal, "{0} <= {1}"),
        _each("gt", np.greater, "{0} > {1}"),
        _each("ge", np.greater_equal, "{0} >= {1}"),
        _each("and", np.bitwise_and, "{0} & {1}"),
        _each("or", np.bitwise_or, "{0} | {1}"),
        _each("xor", np.bitwise_xor, "{0} ^ {1}"),
        _each("is_finite", np.isfinite, "isfinite({0})"),
        _each("floor", np.floor, "{0} // 1.0 if isfinite({0}) else {0}"),
        _each("ceil", np.ceil, "-(-{0} // 1.0) if isfinite({0}) else {0}"),
        # `np.power` takes a square root for an exponent of 0.5, which is wrong at -inf.
        _each(
            "pow", np.float_power, "{0} ** {1} if 1e-30 < {0} < 1e30 and -9 < {1} < 9 else {slow}"
        ),
        _each("rsqrt", lambda x: 1 / np.sqrt(x), "1 / sqrt({0}) if {0} > 0 else {slow}"),
        _each("logistic", special.expit, "1 / (1 + exp(-{0})) if {0} > -709 else {slow}"),
        _each("digamma", _digamma),
        _each("erf_inv", lambda x: np.copysign(special.erfinv(x), x)),
        _each("atan2", np.arctan2, "atan2({0}, {1})"),
        _math("exp", np.exp, "{0} < 709"),
        _math("exp2", np.exp2, "{0} < 1023"),
        _math("expm1", np.expm1, "{0} < 709"),
        _math("log", np.log, "{0} > 0"),
        _math("log1p", np.log1p, "{0} > -1"),
        _math("sqrt", np.sqrt, "{0} >= 0"),
        _each(
            "cbrt",
            _cbrt,
            "cbrt({0}) + ({0} / (cbrt({0}) * cbrt({0})) - cbrt({0})) / 3"
            " if 1e-300 < {0} < 1e300 else {slow}",
        ),
        _math("sin", np.sin, "isfinite({0})"),
        _math("cos", np.cos, "isfinite({0})"),
        _math("tan", np.tan, "isfinite({0})"),
        _math("asin", np.arcsin, "-1 <= {0} <= 1"),
        _math("acos", np.arccos, "-1 <= {0} <= 1"),
        _math("atan", np.arctan),
        _math("sinh", np.sinh, "-709 < {0} < 709"),
        _math("cosh", np.cosh, "-709 < {0} < 709"),
        _math("tanh", np.tanh),
        _math("asinh", np.arcsinh),
        _math("acosh", np.arccosh, "{0} >= 1"),
        _math("atanh", np.arctanh, "-1 < {0} < 1"),
        _math("erf", special.erf),
        _math("erfc", special.erfc),
        _each("lgamma", _lgamma, "lgamma({0}) if 0 < {0} < 1e300 else {slow}"),
    ]
}
"""Instructions that mean the same as the JAX primitive of their name."""

# Of integers. Division by zero gives what it gives in XLA.
QUOTIENT = _each(
    "quotient",
    lambda a, b: np.where(b == 0, -1, (a - np.fmod(a, b)) // b),
    "{0} // {1} if {0} >= 0 and {1} > 0 else {slow}",
)
REMAINDER = _each(
    "remainder",
    lambda a, b: np.where(b == 0, a, np.fmod(a, b)),
    "{0} % {1} if {0} >= 0 and {1} > 0 else {slow}",
)
NOT = _each("not", np.logical_not, "not {0}")
WHERE = _each("where", np.where, "{1} if {0} else {2}")
ROUND_EVEN = _each("round_even", np.rint)
ROUND_AWAY = _each("round_away", _round_away)
TO_FLOAT = _each("to_float", lambda x: np.asarray(x, FLOAT), "float({0})")
BOOL_TO_INT = _each("bool_to_int", lambda x: np.asarray(x, INT), "+{0}")
TO_SINGLE = _each(
    "to_single",
    lambda x: np.asarray(x, np.float32).astype(FLOAT),
    # Veltkamp's splitting, with 2**29 + 1
    "{0} * 536870913.0 - ({0} * 536870913.0 - {0}) if 1e-37 < abs({0}) < 1e38 else "
    "{slow} if {0} else {0}",
)
IS_SINGLE = _each(
    "is_single",
    lambda x: np.asarray(x, np.float32) == x,
    "{0} * 536870913.0 - ({0} * 536870913.0 - {0}) == {0} if 1e-37 < abs({0}) < 1e38 else "
    "not {0} or {slow}",
)
ROUND_WHERE = _each(
    "round_where",
    lambda condition, x: np.where(condition, np.asarray(x, np.float32), np.asarray(x)),
    "{slow} if {0} else {1}",
)
IS_HELD = _each("is_held", lambda z: np.abs(z) >= HELD, f"abs({{0}}) >= {HELD}")
LOG_NDTR = _each(
    "log_ndtr",
    special.log_ndtr,
    "log1p(-0.5 * erfc({0} * 0.7071067811865476)) if {0} > 0"
    " else log(0.5 * erfc({0} * -0.7071067811865476)) if {0} > -37 else {slow}",
)


def _factory(make: Callable[..., Op]) -> Callable[..., Op]:
    @functools.lru_cache(maxsize=4096)
    def factory(*parameters: Any) -> Op:
        op, generic = make(*parameters), is_generic(parameters)
        return replace(op, factory=factory, parameters=parameters, is_generic=generic)

    return factory


@_factory
def truncate(dtype: Any) -> Op:
    """Float to integer. As in XLA, it saturates, and NaN gives zero."""
    low = float(np.iinfo(dtype).min)
    high = math.nextafter(-low, 0)
    return _each(
        "truncate",
        lambda x: np.clip(np.nan_to_num(x), low, high).astype(INT),
        "int({0}) if -2e9 < {0} < 2e9 else {slow}",
    )


@_factory
def size_as_value(size: Dim) -> Op:
    return Op("size", Kind.DENSE, lambda: np.asarray(size, INT))


@_factory
def arange(size: Dim) -> Op:
    return Op("arange", Kind.DENSE, functools.partial(np.arange, size, dtype=INT))


@_factory
def reshape(shape: Shape) -> Op:
    method = operator.methodcaller("reshape", shape)
    return Op("reshape", Kind.REARRANGE, method)


@_factory
def broadcast(shape: Shape) -> Op:
    def fill(x: Any) -> Any:  # several times faster than np.broadcast_to on small arrays
        result = np.empty(shape, x.dtype)
        result[...] = x
        return result

    return Op("broadcast", Kind.REARRANGE, fill)


@_factory
def transpose(permutation: Shape) -> Op:
    method = operator.methodcaller("transpose", permutation)
    return Op("transpose", Kind.REARRANGE, method)


@_factory
def window(bounds: tuple[tuple[Dim | None, Dim | None, int], ...]) -> Op:
    """Slices each axis by a start, a stop and a stride."""
    getter = operator.itemgetter((*(slice(*axis) for axis in bounds), ...))
    return Op("window", Kind.REARRANGE, getter)


@_factory
def concatenate(axis: int) -> Op:
    return Op("concatenate", Kind.REARRANGE, lambda *xs: np.concatenate(xs, axis))


def _complex(real: Any, imag: Any) -> Any:
    """``real + 1j * imag`` would turn an infinite part into NaN."""
    result = np.empty(np.broadcast(real, imag).shape, COMPLEX)
    result.real, result.imag = real, imag
    return result


JOIN = Op("complex", Kind.DENSE, _complex)
REAL, IMAG = Op("real", Kind.DENSE, np.real), Op("imag", Kind.DENSE, np.imag)

TAKE = Op("take", Kind.DENSE, np.ndarray.take)
"""Elements of a vector, at indices that are in bounds."""


@_factory
def put(how: str) -> Op:
    """Updates a vector at indices that are in bounds. ``how`` is a method of JAX's ``.at``."""
    at: Any = {"set": np.put, "add": np.add.at, "min": np.minimum.at, "max": np.maximum.at}[how]

    def numpy(x: Any, indices: Any, updates: Any) -> Any:
        result = x.copy()
        at(result, indices, updates)
        return result

    def lists(x: Any, indices: Any, updates: Any) -> list[Any]:
        result = list(x)
        for index, update in zip(indices, updates, strict=True):
            result[index] = update if how == "set" else result[index] + update
        return result

    return Op(f"put_{how}", Kind.DENSE, numpy, lists=lists if how in ("set", "add") else None)


REDUCERS: dict[str, tuple[Any, str | None]] = {
    "sum": (np.add, " + "),
    "prod": (np.multiply, " * "),
    "max": (np.maximum, None),
    "min": (np.minimum, None),
    "and": (np.logical_and, " and "),
    "or": (np.logical_or, " or "),
}


@_factory
def reduce(how: str, axes: Shape) -> Op:
    ufunc, joiner = REDUCERS[how]
    numpy = functools.partial(ufunc.reduce, axis=axes)
    return Op(how, Kind.REDUCE, numpy, joiner, axes)


@_factory
def accumulate(how: str, axis: int) -> Op:
    ufunc = np.logaddexp if how == "logsumexp" else REDUCERS[how][0]
    lists = (lambda x: list(itertools.accumulate(x))) if how == "sum" else None
    numpy = functools.partial(ufunc.accumulate, axis=axis)
    return Op("cum" + how, Kind.DENSE, numpy, axes=(axis,), lists=lists)


@_factory
def arg_extreme(name: str, axis: int) -> Op:
    method = operator.methodcaller(name, axis)
    return Op(name, Kind.DENSE, method, axes=(axis,))


@_factory
def argsort(axis: int) -> Op:
    numpy = operator.methodcaller("argsort", axis, "stable")

    def lists(x: Any) -> list[Any]:
        if math.isnan(sum(x)):  # Python cannot sort NaN
            return numpy(np.array(x)).tolist()
        return sorted(range(len(x)), key=x.__getitem__)

    return Op("argsort", Kind.DENSE, numpy, axes=(axis,), lists=lists)


@_factory
def searchsorted(side: Any) -> Op:
    find = bisect.bisect_left if side == "left" else bisect.bisect_right

    def lists(table: Any, xs: Any) -> list[Any]:
        if math.isnan(sum(xs, table[-1])):
            return np.searchsorted(table, xs, side).tolist()
        return [find(table, x) for x in xs]

    numpy = functools.partial(np.ndarray.searchsorted, side=side)
    return Op(f"searchsorted_{side}", Kind.DENSE, numpy, lists=lists)


MATMUL = Op("matmul", Kind.DENSE, np.matmul)


@functools.partial(np.vectorize, signature="(n,n)->(n,n)", otypes=[FLOAT])
def _cholesky(matrix: Any) -> Any:
    factor, failed = lapack.dpotrf(matrix, lower=1)
    return np.tril(factor if not failed and (factor.diagonal() > 0).all() else factor * np.nan)


CHOLESKY = Op(
    "cholesky",
    Kind.DENSE,
    _cholesky,
)


@_factory
def solve_triangular(left_side: bool, lower: bool, transpose: bool, unit_diagonal: bool) -> Op:
    @functools.partial(np.vectorize, signature="(k,k),(m,n)->(m,n)", otypes=[FLOAT])
    def numpy(a: Any, b: Any) -> Any:
        return blas.dtrsm(1.0, a, b, not left_side, lower, transpose, unit_diagonal)

    return Op("solve_triangular", Kind.DENSE, numpy)


@_factory
def pick(index: int) -> Op:
    """One result of an instruction that has several."""
    getter = operator.itemgetter(index)
    return Op("pick", Kind.DENSE, getter, axes=(index,))
