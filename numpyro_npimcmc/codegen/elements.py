"""The expression for one element of each elementwise instruction."""

import functools
import math
import re
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import complex_math, factorials, vector_math
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import BOOL, INT
from numpyro_npimcmc.native import primitives, special
from numpyro_npimcmc.native.jit import compile_function

_LIBRARY = (
    "acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp2 expm1 lgamma log_ndtr sin sinh "
    "tan tanh"
)
CALLS = {name: f"{name}({{0}})" for name in _LIBRARY.split()} | {
    "atan2": "atan2({0}, {1})",
    "digamma": "select({0} == 0.0, nan, psi({0}))",
    "erf_inv": "copysign(erfinv({0}), {0})",
    "pow": "pow({0}, {1})",
    "rem": "fmod({0}, {1})",
}
SCALAR = CALLS.keys() - vector_math.FORMS.keys()
"""These call a library for each element, so their loops do not become vector instructions."""

_FLOATS = CALLS | {
    **{name: f"{name}({{0}})" for name in ("ceil", "exp", "floor", "log", "log1p", "sqrt")},
    **{name: f"{name}({{0}}, {{1}})" for name in ("hypot", "imag_of_root", "real_of_root")},
    "bool_to_int": "float({0})",
    "div": "{0} / {1}",
    "is_single": "to_single({0}) == {0}",
    "logistic": "1.0 / (1.0 + exp(-{0}))",
    "max": "maximum({0}, {1})",
    "min": "minimum({0}, {1})",
    "quotient": "select({1} == 0.0, -1.0, trunc({0} / {1}))",
    "real_of_quotient": "real_of_quotient({0}, {1}, {2}, {3})",
    "remainder": "select({1} == 0.0, {0}, fmod({0}, {1}))",
    "round_away": "trunc({0} + copysign(0.49999999999999994, {0}))",
    "round_even": "round_even({0})",
    "round_where": "select({0}, to_single({1}), {1})",
    "rsqrt": "1.0 / sqrt({0})",
    "sign": "select({0} > 0.0, 1.0, select({0} < 0.0, -1.0, {0}))",
    "to_float": "{0} + 0.0",  # an integer has no negative zero
    "to_single": "to_single({0})",
    "where": "select({0}, {1}, {2})",
}
_INTEGERS = _FLOATS | {
    "and": "float(int({0}) & int({1}))",
    "or": "float(int({0}) | int({1}))",
    "xor": "float(int({0}) ^ int({1}))",
}


_VECTOR_CALL = re.compile(rf"\b(?=({'|'.join(vector_math.FORMS)})\()")


def expression(node: Node, operands: list[str], exact: bool = True) -> str:
    """An instruction that is not in the tables above has the same expression as in the interpreter.

    :param exact: whether a tie can depend on the last bit. That rules out the vector forms, and
        division through a reciprocal.
    """
    op = node.op
    assert op is not None and op.scalar is not None
    if op.name == "truncate":
        low, high = map(literal, op.numpy(np.array([-math.inf, math.inf])))
        template = f"select({{0}} == {{0}}, trunc(min(max({{0}}, {low}), {high})), 0.0)"
    elif op.name == "div" and node.smooth and not exact:
        template = "loose_divide({0}, {1})"
    else:
        template = (_INTEGERS if node.dtype == INT else _FLOATS).get(op.name, op.scalar)
    return (_VECTOR_CALL.sub("exact_", template) if exact else template).format(*operands)


def literal(number: Any) -> str:
    return f"({bool(number) if number.dtype == BOOL else float(number)})"


def loaded(element: str, dtype: Any) -> str:
    return f"{element} != 0.0" if dtype == BOOL else element


def _log_ndtr(z: float) -> float:
    """SciPy's function is slower, so it is used only where the lower tail would underflow."""
    if z < -37:
        return special.log_ndtr(z)
    tail = 0.5 * math.erfc(abs(z) * 0.7071067811865476)
    return math.log1p(-tail) if z > 0 else math.log(tail)


def _cbrt(x: float) -> float:
    return vector_math.refined_cube_root(x, math.cbrt(x))


@functools.cache
def names(vectorised: bool = False) -> dict[str, Any]:
    """The functions that the expressions call, by name."""
    if vectorised:
        tabled = {"tabled_lgamma": factorials.tabled_lgamma}
        return names() | vector_math.FORMS | complex_math.FORMS | tabled
    ours = {
        "cbrt": _cbrt,
        "log_ndtr": compile_function(_log_ndtr, float),
        "tabled_lgamma": math.lgamma,
    }
    for name, form in complex_math.FORMS.items():  # a call compiles faster than a copy
        ours[name] = compile_function(form, *[float] * form.__code__.co_argcount)
    scalar = vars(math) | vars(primitives) | vars(special) | ours
    return scalar | {f"exact_{name}": scalar[name] for name in vector_math.FORMS}
