"""How the numbers and names in a block follow from the turn of a loop.

In ``for i, y in enumerate(data)``, the values of ``i``, ``y``, ``i + 1`` and ``f"z_{i}"`` are the
same in all runs that are at the same turn. Each is a *term*: a plain value, together with the
Python function that made it. The terms that are live at a join are its *counters*. Applying the
same functions to other counters gives the block's constants and site names for another turn.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

MAX_INTEGER = 2**40  # machine code holds integers as doubles


class Term:
    """A value, and its index among the values of one block's formulas."""

    __slots__ = ("formulas", "index", "value")

    def __init__(self, value: Any, formulas: "Formulas", index: int) -> None:
        self.value, self.formulas, self.index = value, formulas, index


class _Earlier(NamedTuple):
    """An argument that is the value of an earlier term."""

    position: int


class _Step(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    form: Hashable  # of the result


class Formulas:
    """The terms of one block, in the order in which they were made. The counters come first."""

    def __init__(self, counters: Sequence[Term] = ()) -> None:
        """The counters are the terms of this block from now on."""
        self._steps: list[_Step] = []
        self._count = len(counters)
        self._observed: dict[int, str] = {}  # the values that the model has looked at, as text
        self.parameters: dict[int, tuple[int, Any]] = {}  # by a tape's slot, an index and a dtype
        self.names: dict[str, int] = {}  # the index of each site's name that is a term
        self.onward: list[int] = []  # the indices of the next join's counters
        self.is_reusable = bool(counters)
        for index, term in enumerate(counters):
            term.formulas, term.index = self, index

    def derive(self, function: Callable[..., Any], *args: Any) -> Term:
        """Applies a pure function to terms, and to values that will never change."""
        try:
            value = function(*(x.value if type(x) is Term else x for x in args))
        except Exception:  # the model may catch it, and go on in a way that no formula shows
            self.is_reusable = False
            raise
        args = tuple(_Earlier(self.index_of(x)) if type(x) is Term else x for x in args)
        self._steps.append(_Step(function, args, form_of(value)))
        self._count += 1
        return Term(value, self, self._count - 1)

    def observe(self, term: Term) -> Any:
        """Its value. The block now holds only for turns at which the term has this same value."""
        self._observed[self.index_of(term)] = repr(term.value)
        return term.value

    def index_of(self, term: Term) -> int:
        if term.formulas is not self:  # the join did not find it, so no counter stands for it
            self.is_reusable = False
        return term.index

    def evaluate(self, counters: Sequence[Any]) -> list[Any] | None:
        """The values of all terms. None if the model would go another way with these counters."""
        values = list(counters)
        for function, args, form in self._steps:
            try:
                with np.errstate(all="ignore"):
                    value = function(*(values[x[0]] if type(x) is _Earlier else x for x in args))
            except Exception:
                return None
            if form_of(value) != form:
                return None
            values.append(value)
        is_same = all(repr(values[index]) == text for index, text in self._observed.items())
        return values if is_same else None


def form_of(value: Any) -> Hashable:
    """All that may decide how a term is treated, without its value counting as observed."""
    kind: type = type(value)
    return kind, isinstance(value, int | np.integer) and abs(int(value)) >= MAX_INTEGER
