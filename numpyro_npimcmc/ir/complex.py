"""Complex numbers as pairs of real nodes, and the elementary functions of them.

A complex value passes from one operation to the next as a ``complex`` node. When the operations are
inlined into one graph, its ``real`` and ``imag`` simplify away, so only real nodes are left.

On a branch cut each function takes the side that JAX takes. The logarithm, powers, ``atan`` and
``atanh`` follow the sign of a zero there. The square root and the other inverse functions do not.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from numpyro_npimcmc.ir import gradient, ops
from numpyro_npimcmc.ir.gradient import Step
from numpyro_npimcmc.ir.graph import Graph, Node
from numpyro_npimcmc.ir.ops import FLOAT, Kind, Op

# Instructions


def _quotient(a: Any, b: Any, c: Any, d: Any) -> Any:
    """The real part of (a + bi) / (c + di), as in ``codegen.complex_math``."""
    is_flat = np.abs(c) >= np.abs(d)
    x, y, large, small = (np.where(is_flat, *pair) for pair in [(a, b), (b, a), (c, d), (d, c)])
    ratio = small / large
    if np.isnan(ratio).any():
        ratio = np.where(np.abs(c) == np.abs(d), np.sign(c) * np.sign(d), ratio)
    return (x + y * ratio) / (large + small * ratio)


def _each(name: str, numpy: Callable[..., Any]) -> Op:
    return Op(name, Kind.ELEMENTWISE, numpy, "{slow}")


HYPOT = _each("hypot", np.hypot)
QUOTIENT = _each("real_of_quotient", _quotient)
ROOT = (
    _each("real_of_root", lambda x, y: np.sqrt(ops.JOIN.numpy(x, y)).real),
    _each("imag_of_root", lambda x, y: np.sqrt(ops.JOIN.numpy(x, y + 0.0)).imag),
)
# A graph drops the zero in `x + 0`. It keeps these, since `-0.0 + 0.0` can cross a branch cut.
_ADD, _SUB = replace(ops.ELEMENTWISE["add"]), replace(ops.ELEMENTWISE["sub"])


@functools.cache
def holomorphic(name: str, part: int) -> Op:
    """Marks its first input as the real (0) or imaginary (1) part of a function in ``SLOPES``.

    The other inputs are the parts of the function's arguments. The gradient goes straight to them,
    by the complex derivative, and skips the special cases in the formula for the value.
    """

    def numpy(value: Any, *arguments: Any) -> Any:
        return np.full(np.broadcast(value, *arguments).shape, value)

    return Op("holomorphic", Kind.ELEMENTWISE, numpy, "{0}", parameters=(name, part))


# Numbers


@dataclass(frozen=True)
class Real:
    """A node with Python's operators, so that formulas read as usual."""

    graph: Graph
    node: Node

    def map(self, op: Op | str, *others: "Real | float") -> "Real":
        """An elementwise instruction, with this as its first input."""
        inputs = [x.node if isinstance(x, Real) else float(x) for x in others]
        return Real(self.graph, self.graph.each(op, self.node, *inputs))

    def constant(self, value: float) -> "Real":
        return Real(self.graph, self.graph.constant(value, FLOAT))

    def choose(self, yes: "Real | float", no: "Real | float") -> "Real":
        return self.map(ops.WHERE, yes, no)

    def __add__(self, other: "Real | float") -> "Real":
        return self.map(_ADD, other)

    def __sub__(self, other: "Real | float") -> "Real":
        return self.map(_SUB, other)

    def __rsub__(self, other: float) -> "Real":
        return self.constant(other) - self

    def __mul__(self, other: "Real | float") -> "Real":
        return self.map("mul", other)

    def __truediv__(self, other: "Real | float") -> "Real":
        return self.map("div", other)

    def __neg__(self) -> "Real":
        return self.map("neg")

    def __abs__(self) -> "Real":
        return self.map("abs")


@dataclass(frozen=True)
class Complex:
    real: Real
    imag: Real

    @staticmethod
    def of_parts(graph: Graph, real: Node, imag: Node) -> "Complex":
        return Complex(Real(graph, real), Real(graph, imag))

    @property
    def parts(self) -> tuple[Node, Node]:
        return self.real.node, self.imag.node

    def constant(self, value: float) -> "Complex":
        return Complex(self.real.constant(value), self.real.constant(0.0))

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def swapped(self) -> "Complex":
        """The mirror image in the diagonal, which turns ``sinh`` into ``sin``, and so on."""
        return Complex(self.imag, self.real)

    def __add__(self, other: "Complex | float") -> "Complex":
        other = other if isinstance(other, Complex) else self.constant(other)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex | float") -> "Complex":
        other = other if isinstance(other, Complex) else self.constant(other)
        return Complex(self.real - other.real, self.imag - other.imag)

    def __rsub__(self, other: float) -> "Complex":
        return self.constant(other) - self

    def __mul__(self, other: "Complex | float") -> "Complex":
        a, b = self.real, self.imag
        if not isinstance(other, Complex):
            return Complex(a * other, b * other)
        return Complex(a * other.real - b * other.imag, a * other.imag + b * other.real)

    def __truediv__(self, other: "Complex") -> "Complex":
        return evaluate("div", self, other)

    def __rtruediv__(self, other: float) -> "Complex":
        return self.constant(other) / self

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __abs__(self) -> Real:
        return self.real.map(HYPOT, self.imag)

    def is_zero(self) -> Real:
        return self.real.map("eq", 0).map("and", self.imag.map("eq", 0))


def choose(condition: Real, yes: Complex, no: Complex) -> Complex:
    return Complex(condition.choose(yes.real, no.real), condition.choose(yes.imag, no.imag))


def evaluate(name: str, *arguments: Complex) -> Complex:
    """One of the functions in ``SLOPES``, which have the names of JAX's primitives."""
    value = _VALUES[name](*arguments)
    parts = [x for z in arguments for x in (z.real, z.imag)]
    real, imag = holomorphic(name, 0), holomorphic(name, 1)
    return Complex(value.real.map(real, *parts), value.imag.map(imag, *parts))


# Values


def _div(z: Complex, w: Complex) -> Complex:
    real = z.real.map(QUOTIENT, z.imag, w.real, w.imag)
    return Complex(real, z.imag.map(QUOTIENT, -z.real, w.real, w.imag))


def _sqrt(z: Complex) -> Complex:
    return Complex(*(z.real.map(op, z.imag) for op in ROOT))


def _rsqrt(z: Complex) -> Complex:
    """Unlike the square root, it follows the sign of a zero."""
    size, angle = abs(z).map("rsqrt"), z.imag.map("atan2", z.real) * -0.5
    return Complex(size * angle.map("cos"), _scaled(angle.map("sin"), size))


def _scaled(x: Real, factor: Real) -> Real:
    """A product in which zero stays zero, even if the factor has overflowed."""
    return x.map("eq", 0).choose(x, x * factor)


def _exp(z: Complex) -> Complex:
    size = z.real.map("exp")
    return Complex(size * z.imag.map("cos"), _scaled(z.imag.map("sin"), size))


def _expm1(z: Complex) -> Complex:
    versine = (z.imag * 0.5).map("sin").map("square") * 2
    return Complex(z.real.map("expm1") * z.imag.map("cos") - versine, _exp(z).imag)


def _log(z: Complex) -> Complex:
    return Complex(abs(z).map("log"), z.imag.map("atan2", z.real))


def _log1p(z: Complex) -> Complex:
    x, y = z.real, z.imag
    far, near = _log(Complex(x + 1, y)), (x * (x + 2) + y * y).map("log1p") * 0.5
    return Complex(abs(z).map("lt", 0.5).choose(near, far.real), far.imag)


def _pow(z: Complex, w: Complex) -> Complex:
    of_zero = Complex(w.is_zero().choose(1, 0), z.real.constant(0))
    is_defined = w.real.map("ge", 0).map("and", w.imag.map("eq", 0))
    return choose(z.is_zero().map("and", is_defined), of_zero, _exp(w * _log(z)))


def _sinh(z: Complex) -> Complex:
    x, y = z.real, z.imag
    return Complex(x.map("sinh") * y.map("cos"), _scaled(y.map("sin"), x.map("cosh")))


def _cosh(z: Complex) -> Complex:
    x, y = z.real, z.imag
    return Complex(x.map("cosh") * y.map("cos"), _scaled(y.map("sin"), x.map("sinh")))


def _tanh(z: Complex) -> Complex:
    """In terms of tanh(x) and of 1 / cosh(x)², neither of which can overflow."""
    tanh, decay = z.real.map("tanh"), (abs(z.real) * -2).map("exp")
    cos = z.imag.map("cos")
    damped = cos * decay * 4 / (decay + 1).map("square")
    denominator = tanh * tanh + damped * cos
    return Complex(tanh / denominator, damped * z.imag.map("sin") / denominator)


def _with_sign_of(y: Real, x: Real) -> Real:
    return y.map("lt", 0).choose(-x, x)


def _arcs(z: Complex) -> tuple[Real, Real, Real]:
    """The real parts of asin and acos, and the size of their imaginary parts.

    The formulas are from Kahan (1987), "Branch cuts for complex elementary functions".
    """
    p, q = (_sqrt(Complex(x, abs(z.imag))) for x in (1 - z.real, z.real + 1))
    asin = z.real.map("atan2", (p.conjugate() * q).real)
    return asin, p.real.map("atan2", q.real) * 2, (p * q).imag.map("asinh")


def _asin(z: Complex) -> Complex:
    real, _, size = _arcs(z)
    return Complex(real, _with_sign_of(z.imag, size))


def _acos(z: Complex) -> Complex:
    _, real, size = _arcs(z)
    return Complex(real, -_with_sign_of(z.imag, size))


def _acosh(z: Complex) -> Complex:
    _, angle, size = _arcs(z)
    return Complex(size, _with_sign_of(z.imag, angle))


def _atanh(z: Complex) -> Complex:
    x, y = abs(z.real), z.imag
    real = (x / ((1 - x).map("square") + y * y) * 4).map("log1p") * 0.25
    return Complex(
        _with_sign_of(z.real, real), (y * 2).map("atan2", (1 - x) * (x + 1) - y * y) * 0.5
    )


def _mirrored(function: Callable[[Complex], Complex]) -> Callable[[Complex], Complex]:
    return lambda z: function(z.swapped()).swapped()


_VALUES: dict[str, Callable[..., Complex]] = {
    "acos": _acos,
    "acosh": _acosh,
    "asin": _asin,
    "asinh": _mirrored(_asin),
    "atan": _mirrored(_atanh),
    "atanh": _atanh,
    "cos": lambda z: _cosh(z.swapped()).conjugate(),
    "cosh": _cosh,
    "div": _div,
    "exp": _exp,
    "exp2": lambda z: _exp(z * math.log(2)),
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "logistic": lambda z: _div(z.constant(1), _exp(-z) + 1),
    "pow": _pow,
    "rsqrt": _rsqrt,
    "sin": _mirrored(_sinh),
    "sinh": _sinh,
    "sqrt": _sqrt,
    "tan": _mirrored(_tanh),
    "tanh": _tanh,
}

# Derivatives


def _slopes_of_pow(f: Complex, z: Complex, w: Complex) -> list[Complex]:
    log = evaluate("log", choose(z.is_zero(), z.constant(1), z))
    return [w * evaluate("pow", z, w - 1), log * f]


_rsqrt_of = functools.partial(evaluate, "rsqrt")

SLOPES: dict[str, Callable[..., list[Complex]]] = {
    "acos": lambda f, z: [-_rsqrt_of(1 - z * z)],
    "acosh": lambda f, z: [_rsqrt_of(z - 1) * _rsqrt_of(z + 1)],
    "asin": lambda f, z: [_rsqrt_of(1 - z * z)],
    "asinh": lambda f, z: [_rsqrt_of(z * z + 1)],
    "atan": lambda f, z: [1 / (z * z + 1)],
    "atanh": lambda f, z: [1 / ((z + 1) * (1 - z))],
    "cos": lambda f, z: [-evaluate("sin", z)],
    "cosh": lambda f, z: [evaluate("sinh", z)],
    "div": lambda f, z, w: [1 / w, -f * (1 / w)],
    "exp": lambda f, z: [f],
    "exp2": lambda f, z: [f * math.log(2)],
    "expm1": lambda f, z: [f + 1],
    "log": lambda f, z: [1 / z],
    "log1p": lambda f, z: [1 / (z + 1)],
    "logistic": lambda f, z: [f * (1 - f)],
    "pow": _slopes_of_pow,
    "rsqrt": lambda f, z: [f / z * -0.5],
    "sin": lambda f, z: [evaluate("cos", z)],
    "sinh": lambda f, z: [evaluate("cosh", z)],
    "sqrt": lambda f, z: [0.5 / f],
    "tan": lambda f, z: [f * f + 1],
    "tanh": lambda f, z: [1 - f * f],
}
"""For each function, its derivative by each argument, from its value and the arguments."""


@gradient.rule("holomorphic")
def _holomorphic(s: Step, g: Node, value: Node, *parts: Node) -> Any:
    """By the Cauchy-Riemann equations."""
    name, is_imag = s.op.parameters
    arguments = [Complex.of_parts(s.graph, *parts[i : i + 2]) for i in range(0, len(parts), 2)]
    cotangents: list[Node | None] = [None]
    for slope in SLOPES[name](evaluate(name, *arguments), *arguments):
        cotangents += (
            s.mul(g, x) for x in (slope.swapped() if is_imag else slope.conjugate()).parts
        )
    return cotangents


@gradient.rule("hypot")
def _hypot(s: Step, g: Node, x: Node, y: Node) -> Any:
    size = s.where(s.eq(s.result, 0.0), 1.0, s.result)
    return s.mul(g, s.div(x, size)), s.mul(g, s.div(y, size))


# As in JAX, the cotangent of a complex node is the conjugate of the pair of its parts' cotangents.
gradient.RULES.update(
    complex=lambda s, g, x, y: (s.graph.split(g)[0], s.neg(s.graph.split(g)[1])),
    real=lambda s, g, z: [s.graph.join(g, s.graph.constant(0.0), shape=z.shape)],
    imag=lambda s, g, z: [s.graph.join(s.graph.constant(0.0), s.neg(g), shape=z.shape)],
)
