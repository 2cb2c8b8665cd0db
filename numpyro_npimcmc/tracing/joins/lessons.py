"""What the runs of a model have taught about where to join, and what to leave out of the keys."""

import copy
import dataclasses
import enum
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

MAX_LESSONS = 60  # times that the graph may start afresh


class Observed(BaseException):
    """The model looked at something that had been left out of a key."""

    def __init__(self, positions: frozenset[Hashable]) -> None:
        self.positions = positions


class Technique(enum.IntEnum):
    """The kinds of optimisation. Barring one of a later kind costs more speed."""

    CALL = enum.auto()  # a call that is replaced by a traced form, or is given a list
    VALUE = enum.auto()  # a position whose value stays out of the keys
    FUNCTION = enum.auto()  # a function that runs in its rewritten form
    JOIN = enum.auto()  # the joins at a site group, or at the turns of a loop


Optimisation = tuple[Technique, Hashable]
"""A technique, and the place in the model at which it is applied."""

COUNTING = Technique.CALL, "turns"  # that the turns of long loops share their recordings
LOOKING_UP = Technique.CALL, "keys"  # that a drawn integer is looked up without showing its value


class Number(NamedTuple):
    """What a number or an array is, apart from its value."""

    kind: Any  # its Python type, or None for JAX's arrays
    aval: Any
    smooth: bool = False

    def widens(self, other: "Number") -> bool:
        """Whether the other can pass for one of these, with no more change than rounding."""
        kinds = "if" if other.kind is int else other.aval.dtype.kind
        fits = self.aval.shape == other.aval.shape and self.aval.dtype.kind in kinds
        return self.kind is None and fits and self.smooth >= other.smooth


@dataclasses.dataclass(eq=False)
class _Inheritable:
    """The lessons that a continued run takes over.

    They only say what to try, so they do no harm if the model has changed in between.
    """

    active: bool = False  # whether the model runs in its rewritten form
    # Calls of `sample` and loops at which paths join, because a branch has followed them.
    joins: set[int] = dataclasses.field(default_factory=set)
    # Positions of numbers that differ between runs, and so go into registers.
    varying: set[Hashable] = dataclasses.field(default_factory=set)
    # Positions of numbers whose type differs too, with the JAX type that they are all given.
    widened: dict[Hashable, Number] = dataclasses.field(default_factory=dict)
    # Positions of other values that differ between runs, and are left out of the keys.
    hidden: set[Hashable] = dataclasses.field(default_factory=set)
    # Positions whose values the model inspects, and which must therefore stay in the keys.
    observed: set[Hashable] = dataclasses.field(default_factory=set)
    # Calls that make a NumPy array which is hosted at once, since draws fill or change it.
    filled: set[Hashable] = dataclasses.field(default_factory=set)
    # Places that make a dict whose keys go into registers, and the texts among those keys.
    keyed: set[Hashable] = dataclasses.field(default_factory=set)
    keys: list[str] = dataclasses.field(default_factory=list)
    changing_arrays: bool = False  # whether a run changes large arrays of its own
    # Optimisations that a check has found to be wrong.
    barred: set[Optimisation] = dataclasses.field(default_factory=set)


class Lessons(_Inheritable):
    """A *position* is a variable, or a place within one, in any call and at any index."""

    def __init__(self) -> None:
        super().__init__()
        self.retired: str | None = None  # why all joins have ended, if they have
        self.obstacle: str | None = None  # the last thing that prevented a join
        self.volatile: set[Hashable] = set()  # names of outside objects that a run changes
        self.seen: dict[Hashable, Any] = {}  # by site and place, what the first run had there
        self._taken: dict[Optimisation, None] = {}  # in the order of their first use
        self.is_new = False  # whether the present run has taught something
        self.listeners: list[Callable[[], None]] = []  # are called when the graph starts afresh
        self._count = 0

    def inherit(self, earlier: "Lessons") -> None:
        """Takes over what an earlier run has learned, before this one has learned anything."""
        if earlier.active:
            for field in dataclasses.fields(_Inheritable):
                setattr(self, field.name, copy.copy(getattr(earlier, field.name)))

    def begin(self) -> None:
        self.active = True
        self.start_afresh()

    def learn(self, lesson: set[Any], item: Hashable) -> None:
        if item not in lesson:
            lesson.add(item)
            self.is_new = True

    def unlearn(self, positions: frozenset[Hashable]) -> None:
        self.observed |= positions
        self.hidden -= positions
        self.keyed -= positions
        self.widened = {key: number for key, number in self.widened.items() if key not in positions}
        self.is_new = True

    def allows(self, kind: Technique, what: Hashable) -> bool:
        """To be asked just before a shortcut is taken."""
        self._taken[kind, what] = None
        return not self.barred or (kind, what) not in self.barred

    def suspects(self) -> list[Optimisation]:
        """Those that may be to blame if a whole run goes wrong, the least valuable first.

        The outermost function is not among them, for without it nothing joins.
        """
        taken = [each for each in self._taken if each[0] is not Technique.JOIN]
        functions = [each for each in taken if each[0] is Technique.FUNCTION]
        others = sorted((each for each in taken if each not in functions), key=lambda x: x[0])
        return [each for each in (*others, *functions[:0:-1]) if each not in self.barred]

    def bar(self, shortcut: Optimisation, reason: str) -> None:
        self.obstacle = reason
        self.learn(self.barred, shortcut)

    @contextmanager
    def barring(self, shortcuts: Iterable[Optimisation]) -> Iterator[None]:
        before, self.barred = self.barred, self.barred.union(shortcuts)
        try:
            yield
        finally:
            self.barred = before

    def start_afresh(self) -> None:
        """What was recorded before a lesson has other keys than what is recorded after it."""
        self.is_new, self._count = False, self._count + 1
        if self._count > MAX_LESSONS and self.active:
            self.retire("its state keeps changing its form")
        for listener in self.listeners:
            listener()

    def retire(self, reason: str) -> None:
        self.active, self.retired, self.seen = False, reason, {}
        for listener in self.listeners:
            listener()
