"""Values that differ between runs and may never reach the weight, such as the text of a formula.

Text that is built from a loop's counter is kept the same way, with a term for its value. It may
name a site without the counter being observed.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from numpyro_npimcmc.tracing.formulas import Term
from numpyro_npimcmc.tracing.joins import hosted
from numpyro_npimcmc.tracing.joins.counting import Counting
from numpyro_npimcmc.tracing.joins.lessons import Observed


class Contents(NamedTuple):
    value: Any
    positions: frozenset[Hashable]  # to blame, if it is observed
    term: Term | None
    counting: Any


class Hidden:
    """It can be passed around and built into more of its kind. Any other use ends the run."""

    __slots__ = ("contents",)

    def __init__(
        self, value: Any, positions: frozenset[Hashable], counting: Counting | None = None
    ) -> None:
        """:param counting: is given if the value is a term."""
        term = value if counting else None
        contents = Contents(term.value if term else value, positions, term, counting)
        object.__setattr__(self, "contents", contents)

    def observe(self, *_: Any, **__: Any) -> NoReturn:
        raise Observed(contents_of(self).positions)

    def __getattribute__(self, name: str) -> Any:
        Hidden.observe(self)

    def __add__(self, other: Any) -> Any:
        return derive(lambda a, b: a + b, self, other)

    def __radd__(self, other: Any) -> Any:
        return derive(lambda a, b: a + b, other, self)


_USES = (
    "array bool call contains delattr delitem enter eq float format ge getitem gt hash index int "
    "iter le len lt mod mul ne neg next repr reversed rmod rmul rsub rtruediv setattr setitem str "
    "sub truediv"
)
for _name in _USES.split():
    setattr(Hidden, f"__{_name}__", Hidden.observe)


def contents_of(x: Hidden) -> Contents:
    contents: Contents = object.__getattribute__(x, "contents")
    return contents


def value_of(x: Any) -> Any:
    """For printing, which changes nothing that the model computes."""
    if type(x) in (list, tuple):
        return type(x)(map(value_of, x))
    return contents_of(x).value if type(x) is Hidden else x


def term_of(x: Any) -> Term | None:
    return contents_of(x).term if type(x) is Hidden else None


def is_among(values: Iterable[Any]) -> bool:
    return any(
        type(x) is Hidden or (type(x) in (list, tuple) and Hidden in map(type, x)) for x in values
    )


def derive(function: Callable[..., Any], *args: Any) -> Hidden:
    """Applies a function that only builds text or tuples."""
    positions: set[Hashable] = set()

    def shown(x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(map(shown, x))
        if type(x) is not Hidden:
            return x
        positions.update(contents_of(x).positions)
        return contents_of(x).value

    values = shown(args)
    if not all(isinstance(x, str | tuple | list | int | float | np.integer) for x in values):
        raise Observed(frozenset(positions))
    if all(map(_has_formula, args)):
        counting = next(contents_of(x).counting for x in args if type(x) is Hidden)
        term = counting.derive(function, *(term_of(x) or hosted.term_of(x) for x in args))
        return Hidden(term, frozenset(positions), counting)
    return Hidden(function(*values), frozenset(positions))


def _has_formula(x: Any) -> bool:
    return term_of(x) is not None if type(x) is Hidden else x.__class__ in (str, int, float)
