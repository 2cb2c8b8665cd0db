"""Values that differ between runs and may never reach the weight, such as the text of a formula."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NoReturn

from numpyro_npimcmc.tracing.joins.lessons import Observed


class Hidden:
    """It can be passed around and built into more of its kind. Any other use ends the run."""

    __slots__ = ("positions", "value")

    def __init__(self, value: Any, positions: frozenset[Hashable]) -> None:
        object.__setattr__(self, "value", value)
        object.__setattr__(self, "positions", positions)

    def observe(self, *_: Any, **__: Any) -> NoReturn:
        raise Observed(object.__getattribute__(self, "positions"))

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
        positions.update(object.__getattribute__(x, "positions"))
        return object.__getattribute__(x, "value")

    values = shown(args)
    if not all(isinstance(x, str | tuple | list | int | float) for x in values):
        raise Observed(frozenset(positions))
    return Hidden(function(*values), frozenset(positions))
