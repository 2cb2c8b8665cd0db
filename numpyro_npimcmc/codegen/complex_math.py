"""The parts of complex functions that must guard against overflow.

They have no branches, so loops over them become vector instructions.
"""

import math

from numpyro_npimcmc.native.primitives import select

_LARGE, _SMALL = 2.0**500, 2.0**-500
_UP, _DOWN = 2.0**600, 2.0**-600


def hypot(x: float, y: float) -> float:
    """Scaling by a power of two is exact, and keeps the squares in range."""
    size = abs(x) + abs(y)
    scale = select(size > _LARGE, _DOWN, select(size < _SMALL, _UP, 1.0))
    unscale = select(size > _LARGE, _UP, select(size < _SMALL, _DOWN, 1.0))
    result = math.sqrt((x * scale) * (x * scale) + (y * scale) * (y * scale)) * unscale
    return select(math.isinf(x) | math.isinf(y), math.inf, result)


def real_of_quotient(a: float, b: float, c: float, d: float) -> float:
    """Of (a + bi) / (c + di), by Smith's method, which never squares the divisor."""
    is_flat = abs(c) >= abs(d)
    large, small = select(is_flat, c, d), select(is_flat, d, c)
    ratio = select(abs(c) == abs(d), math.copysign(c != 0.0, c * d), small / large)
    return (select(is_flat, a, b) + select(is_flat, b, a) * ratio) / (large + small * ratio)


def real_of_root(x: float, y: float) -> float:
    """Of the square root of x + yi. The smaller part comes from the larger, so nothing cancels."""
    larger = math.sqrt(0.5 * hypot(x, y) + 0.5 * abs(x))
    return select(math.isinf(y), math.inf, select(x >= 0.0, larger, 0.5 * abs(y) / larger))


def imag_of_root(x: float, y: float) -> float:
    return math.copysign(real_of_root(-x, y), y + 0.0)


FORMS = {f.__name__: f for f in (hypot, real_of_quotient, real_of_root, imag_of_root)}
