"""Functions without branches or calls, so that loops over them become vector instructions.

They are accurate to about 14 digits, so ``ir.ties`` keeps them away from values that can be in a
tie. Some are valid only for a part of their domain: see ``RANGES``.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from numpyro_npimcmc.native.primitives import from_bits, multiply_add, round_even, select, to_bits

RANGES = {"sin": "abs({0}) > 1e6", "cos": "abs({0}) > 1e6", "lgamma": "{0} < 0.0"}
"""Tests for invalid arguments. A loop that meets one is run again, with the C library."""

_LOG_2_HIGH, _LOG_2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_PI_HIGH, _PI_MIDDLE, _PI_LOW = 3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21
# Adding this rounds to an integer, and leaves that plus twice the exponents' bias in the low bits.
_SHIFT = 1.5 * 2.0**52 + 2046
_SQRT_HALF_BITS = to_bits(math.sqrt(0.5))


def _polynomial(coefficients: Sequence[float]) -> Callable[[float], float]:
    """Horner's rule, the constant term first. LLVM inlines the nest of functions."""
    a, b, c, d = map(float, [*coefficients, 0.0, 0.0, 0.0][:4])
    if len(coefficients) <= 4:

        def last(x: float) -> float:
            return multiply_add(multiply_add(multiply_add(d, x, c), x, b), x, a)

        return last
    rest = _polynomial(coefficients[4:])

    def terms(x: float) -> float:
        return _horner(x, rest(x), d, c, b, a)

    return terms


def _scaled_erfc(y: Any) -> Any:
    """erfc(x) exp(x²) / t, for t = 4 / (4 + x) = (y + 1) / 2. That is smooth up to infinity."""
    return special.erfcx(8 / (y + 1) - 4) * 2 / (y + 1)


_SINE = _polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])
_EXPM1 = _polynomial([1 / math.factorial(k + 1) for k in range(16)])
_ERF = _polynomial([(-1) ** k / math.factorial(k) / (k + 0.5) / math.pi**0.5 for k in range(12)])
_ERFC = _polynomial(
    np.polynomial.chebyshev.cheb2poly(
        np.polynomial.chebyshev.chebinterpolate(_scaled_erfc, 23)
    ).tolist()
)
_STIRLING = _polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156])


def _exp(x: float) -> float:
    """A product that underflows is slow, so a result of zero is not computed as one."""
    vanishes = x < -745.2
    x = select(vanishes, 0.0, min(x, 710.0))
    shifted = multiply_add(x, 1.4426950408889634, _SHIFT)
    n = shifted - _SHIFT
    r = multiply_add(n, -_LOG_2_LOW, multiply_add(n, -_LOG_2_HIGH, x))
    s = r * r  # the even and the odd terms do not have to wait for each other
    even = multiply_add(_horner(s, 1 / 479001600, 1 / 3628800, 1 / 40320, 1 / 720, 1 / 24), s, 0.5)
    odd = _horner(s, 1 / 39916800, 1 / 362880, 1 / 5040, 1 / 120, 1 / 6)
    series = multiply_add(multiply_add(odd, r, even), s, r) + 1.0
    bits = to_bits(shifted) & 4095
    half = bits >> 1  # in two factors, 2**n reaches both subnormals and infinity
    return select(vanishes, 0.0, series * from_bits(half << 52) * from_bits((bits - half) << 52))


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


def _expm1(x: float) -> float:
    return select(abs(x) < 0.5, x * _EXPM1(x), _exp(x) - 1.0)


def _tanh(x: float) -> float:
    grown = _expm1(2.0 * min(abs(x), 20.0))
    return math.copysign(grown / (grown + 2.0), x)


def _sin(x: float) -> float:
    n = round_even(x * 0.3183098861837907)
    return _sine_less(x, n) * _sign_of_power(n)


def _cos(x: float) -> float:
    n = round_even(multiply_add(x, 0.3183098861837907, 0.5))
    return _sine_less(x, n - 0.5) * _sign_of_power(n)


def _sine_less(x: float, n: float) -> float:
    """sin(x - nπ). The first two parts of π are short enough for exact products."""
    r = multiply_add(n, -_PI_LOW, multiply_add(n, -_PI_MIDDLE, multiply_add(n, -_PI_HIGH, x)))
    return r * _SINE(r * r)


def _sign_of_power(n: float) -> float:
    return select(2.0 * round_even(0.5 * n) == n, 1.0, -1.0)


def _pow(x: float, y: float) -> float:
    size = select(
        (y == 0.0) | (abs(x) == 1.0) & ((x > 0.0) | (y == y)), 1.0, _exp(y * _log(abs(x)))
    )
    is_whole = round_even(y) == y
    signed = select(is_whole & (_sign_of_power(y) < 0.0), math.copysign(size, x), size)
    return select(is_whole | (not -math.inf < x < 0.0), signed, math.nan)


def _erfc(x: float) -> float:
    size = min(abs(x), 28.0)
    t = 4.0 / (4.0 + size)
    tail = t * _ERFC(2.0 * t - 1.0) * _exp(-size * size)
    return select(x < 0.0, 2.0 - tail, tail)


def _erf(x: float) -> float:
    return select(abs(x) < 0.5, x * _ERF(x * x), math.copysign(1.0 - _erfc(abs(x)), x))


def _log_ndtr(z: float) -> float:
    """The lower tail is computed as a sum of logarithms, so it never underflows."""
    t = 4.0 / (4.0 + 0.7071067811865476 * abs(z))
    scaled, exponent = 0.5 * t * _ERFC(2.0 * t - 1.0), -0.5 * z * z
    return select(z > 0.0, _log1p(-scaled * _exp(exponent)), _log(scaled) + exponent)


def _cbrt(x: float) -> float:
    return refined_cube_root(x, math.copysign(_exp(_log(abs(x)) / 3.0), x))


def refined_cube_root(x: float, root: float) -> float:
    """A step of Newton's method restores the last digits."""
    better = root + (x / (root * root) - root) / 3.0
    return select(better == better, better, root)


def _lgamma(x: float) -> float:
    """Stirling's series. A small argument is first raised by eight, with Γ(x + 1) = x Γ(x)."""
    is_small, u = x < 8.0, x * (x + 7.0)
    y = select(is_small, x + 8.0, x)
    skipped = select(is_small, u * (u + 6.0) * (u + 10.0) * (u + 12.0), 1.0)
    series = (y - 0.5) * (_log(y) - 1.0) + 0.4189385332046727 + _STIRLING(1.0 / (y * y)) / y
    return select((x == 1.0) | (x == 2.0), 0.0, series - _log(skipped))


def _horner(x: float, a: float, b: float, c: float, d: float, e: float) -> float:
    return multiply_add(multiply_add(multiply_add(multiply_add(a, x, b), x, c), x, d), x, e)


_FORMS = _cbrt, _cos, _erf, _erfc, _exp, _expm1, _lgamma, _log, _log1p, _log_ndtr, _pow, _sin, _tanh
FORMS = {function.__name__.lstrip("_"): function for function in _FORMS}
