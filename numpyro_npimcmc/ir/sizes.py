"""Sizes that are not known when a graph is built, as polynomials in numbered symbols.

Two sizes are equal if they are the same polynomial. Sizes that differ here may still have the same
value, so nothing but speed may depend on their being unequal. A size counts as true, though its
value may turn out to be zero.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, NoReturn

LEAST = 2  # value of a symbol; sizes of 0 and 1 broadcast and reduce in their own ways
SHORT = 8  # the typical value of a symbol of which nothing is known


class NotGeneric(Exception):
    """Something needs the value of a size, so it has to be done for each size alone."""


class Symbol(NamedTuple):
    number: int
    typical: int  # guides choices that affect speed alone


Monomial = tuple[Symbol, ...]


class Size:
    """A polynomial that is no constant. Its ``repr`` is Python, in the variables s0, s1, ..."""

    __slots__ = ("_hash", "terms", "typical")
    __array_ufunc__ = None  # NumPy then leaves `array * size` to us

    def __init__(self, terms: Mapping[Monomial, Any]) -> None:
        self.terms = tuple(sorted(terms.items()))
        self._hash = hash(self.terms)
        self.typical = sum(c * math.prod(s.typical for s in term) for term, c in self.terms)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return type(other) is Size and self.terms == other.terms

    def __repr__(self) -> str:
        products = ("*".join([repr(c), *(f"s{s.number}" for s in term)]) for term, c in self.terms)
        return f"({' + '.join(product.removeprefix('1*') for product in products)})"

    def __add__(self, other: Any) -> Any:
        return self if other == 0 else _collect([*self.terms, *_terms(other)])

    def __mul__(self, other: Any) -> Any:
        if type(other) is int and other == 1:
            return self
        pairs = ((a + b, c * d) for a, c in self.terms for b, d in _terms(other))
        return _collect([(tuple(sorted(term)), c) for term, c in pairs])

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __pow__(self, exponent: int) -> Any:
        return math.prod([self] * exponent)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotGeneric(f"the size {self} has no value yet")

    __index__ = __float__ = __array__ = __floordiv__ = __mod__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = _refuse


Dim = Any
"""An ``int`` or a :class:`Size`."""

Shape = tuple[Dim, ...]


def symbol(number: int, typical: int = SHORT) -> Size:
    return Size({(Symbol(number, typical),): 1})


def typical(size: Dim) -> Any:
    return size.typical if type(size) is Size else size


def is_generic(x: Any) -> bool:
    """Whether a size, or anything in nested tuples, has symbols."""
    return any(map(is_generic, x)) if type(x) is tuple else type(x) is Size


def at_most(size: Dim, limit: int) -> bool:
    """Whether a size is known, and within a limit."""
    return type(size) is not Size and size <= limit


def is_natural(size: Dim) -> bool:
    """Whether it is sure not to be negative, given that no symbol is below ``LEAST``."""
    if type(size) is not Size:
        return bool(size >= 0)
    grows = all(c > 0 for term, c in size.terms if term)
    return grows and sum(c * LEAST ** len(term) for term, c in size.terms) >= 0


def substitute(x: Any, values: Sequence[Dim] | Mapping[int, Dim]) -> Any:
    """A size, or nested tuples that hold some, with each symbol replaced by its value."""
    if type(x) is tuple:
        return tuple([item if type(item) is int else substitute(item, values) for item in x])
    if type(x) is not Size:
        return x
    total = 0
    for term, product in x.terms:
        for factor in term:
            product = product * values[factor.number]
        total = total + product
    return total


def broadcast_shapes(*shapes: Shape) -> Shape:
    result = [1] * max(map(len, shapes))
    for shape in shapes:
        for axis, n in enumerate(shape, len(result) - len(shape)):
            if result[axis] == 1:
                result[axis] = n
            elif n != 1 and n != result[axis]:
                raise NotGeneric(f"the shapes {shapes} are not known to broadcast")
    return tuple(result)


def _terms(x: Any) -> Sequence[tuple[Monomial, Any]]:
    if type(x) is Size:
        return x.terms
    if not isinstance(x, Real):
        raise NotGeneric(f"a size cannot be combined with a {type(x).__name__}")
    return [((), x.item() if hasattr(x, "item") else x)]


def _collect(terms: Sequence[tuple[Monomial, Any]]) -> Dim:
    sums = defaultdict[Monomial, Any](int)
    for term, coefficient in terms:
        sums[term] += coefficient
    kept = {term: c for term, c in sums.items() if c}
    return Size(kept) if any(kept) else kept.get((), 0)
