"""The expression for one element of each elementwise instruction."""

import math
from typing import Any

import numpy as np

from numpyro_npimcmc.compiler.graph import Node
from numpyro_npimcmc.compiler.ops import BOOL, INT
from numpyro_npimcmc.native import primitives, special
from numpyro_npimcmc.native.primitives import from_bits, multiply_add, round_even, select, to_bits

_LIBRARY = (
    "acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp2 expm1 lgamma log_ndtr sin sinh "
    "tan tanh"
)
CALLS = {name: f"{name}({{0}})" for name in _LIBRARY.split()} | {
    "atan2": "atan2({0}, {1})",
    "digamma": "select({0} == 0.0, nan, psi({0}))",
    "erf_inv": "erfinv({0})",
    "pow": "pow({0}, {1})",
    "rem": "fmod({0}, {1})",
}
"""These call a library for each element, so their loops do not become vector instructions."""

_FLOATS = CALLS | {
    **{name: f"{name}({{0}})" for name in ("ceil", "exp", "floor", "log", "log1p", "sqrt")},
    "bool_to_int": "float({0})",
    "div": "{0} / {1}",
    "logistic": "1.0 / (1.0 + exp(-{0}))",
    "max": "maximum({0}, {1})",
    "min": "minimum({0}, {1})",
    "quotient": "select({1} == 0.0, -1.0, trunc({0} / {1}))",
    "remainder": "select({1} == 0.0, {0}, fmod({0}, {1}))",
    "round_away": "trunc({0} + copysign(0.49999999999999994, {0}))",
    "round_even": "round_even({0})",
    "rsqrt": "1.0 / sqrt({0})",
    "sign": "select({0} > 0.0, 1.0, select({0} < 0.0, -1.0, {0} + 0.0))",
    "to_float": "{0} + 0.0",  # an integer has no negative zero
    "to_single": "to_single({0})",
    "where": "select({0}, {1}, {2})",
}
_INTEGERS = _FLOATS | {
    "and": "float(int({0}) & int({1}))",
    "or": "float(int({0}) | int({1}))",
    "xor": "float(int({0}) ^ int({1}))",
}


def expression(node: Node, operands: list[str]) -> str:
    """Where the tables are silent, the instruction reads as in the interpreter."""
    op = node.op
    assert op is not None and op.scalar is not None
    if op.name == "truncate":
        low, high = map(literal, op.numpy(np.array([-math.inf, math.inf])))
        template = f"select({{0}} == {{0}}, trunc(min(max({{0}}, {low}), {high})), 0.0)"
    elif op.name == "div" and node.smooth:  # no tie depends on its last bit
        template = "loose_divide({0}, {1})"
    else:
        template = (_INTEGERS if node.dtype == INT else _FLOATS).get(op.name, op.scalar)
    return template.format(*operands)


def literal(number: Any) -> str:
    return f"({bool(number) if number.dtype == BOOL else float(number)})"


def loaded(element: str, dtype: Any) -> str:
    return f"{element} != 0.0" if dtype == BOOL else element


# Without branches or calls, these three become vector instructions. They are good to a few ulp.

_LOG_2_HIGH, _LOG_2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_SQRT_HALF_BITS = to_bits(math.sqrt(0.5))


def _exp(x: float) -> float:
    x = min(max(x, -746.0), 710.0)
    n = round_even(x * 1.4426950408889634)
    r = multiply_add(n, -_LOG_2_LOW, multiply_add(n, -_LOG_2_HIGH, x))
    series = _horner(r, 1 / 479001600, 1 / 39916800, 1 / 3628800, 1 / 362880, 1 / 40320)
    series = _horner(r, series, 1 / 5040, 1 / 720, 1 / 120, 1 / 24)
    series = _horner(r, series, 1 / 6, 1 / 2, 1.0, 1.0)
    half = round_even(0.5 * n)  # in two factors, 2**n reaches both subnormals and infinity
    return series * _power_of_two(half) * _power_of_two(n - half)


def _log(x: float) -> float:
    subnormal = x < 2.3e-308
    bits = to_bits(select(subnormal, x * 18014398509481984.0, x))
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = from_bits(bits - (exponent << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = _horner(s * s, multiply_add(s * s, 1 / 19, 1 / 17), 1 / 15, 1 / 13, 1 / 11, 1 / 9)
    series = _horner(s * s, series, 1 / 7, 1 / 5, 1 / 3, 1.0)
    n = exponent - select(subnormal, 54.0, 0.0)
    result = multiply_add(n, _LOG_2_HIGH, multiply_add(n, _LOG_2_LOW, 2.0 * s * series))
    return select(x > 0.0, select(x < math.inf, result, x), select(x == 0.0, -math.inf, math.nan))


def _log1p(x: float) -> float:
    rounded = 1.0 + x
    return select((rounded == 1.0) | (x == math.inf), x, _log(rounded) * (x / (rounded - 1.0)))


def _log_ndtr(z: float) -> float:
    """SciPy's is slower, and only needed where the tail underflows."""
    if z < -37:
        return special.log_ndtr(z)
    tail = 0.5 * math.erfc(abs(z) * 0.7071067811865476)
    return math.log1p(-tail) if z > 0 else math.log(tail)


def _horner(x: float, a: float, b: float, c: float, d: float, e: float) -> float:
    return multiply_add(multiply_add(multiply_add(multiply_add(a, x, b), x, c), x, d), x, e)


def _power_of_two(n: float) -> float:
    return from_bits(to_bits(n + 4503599627371519.0) << 52)  # 2**52 + 1023


NAMES = vars(math) | vars(primitives) | vars(special) | {"log_ndtr": _log_ndtr}
VECTOR_NAMES = NAMES | {"exp": _exp, "log": _log, "log1p": _log1p}
