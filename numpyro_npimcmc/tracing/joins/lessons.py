"""What the runs of a model have taught about where to join, and what to leave out of the keys."""

import enum
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

MAX_LESSONS = 60  # times that the graph may start afresh


class Observed(BaseException):
    """The model looked at something that had been left out of a key."""

    def __init__(self, positions: frozenset[Hashable]) -> None:
        self.positions = positions


class Kind(enum.IntEnum):
    """Of a shortcut. The later ones cost more speed when they are barred."""

    CALL = enum.auto()  # a call that is replaced by a traced form, or is given a list
    VALUE = enum.auto()  # a position whose value stays out of the keys
    FUNCTION = enum.auto()  # a function that runs in its rewritten form
    JOIN = enum.auto()  # the joins at a site group of sites, or at the turns of a loop


Shortcut = tuple[Kind, Hashable]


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


class Lessons:
    """A *position* is a variable, or a place within one, in any call and at any index."""

    def __init__(self) -> None:
        self.active = False
        self.retired: str | None = None  # why
        self.obstacle: str | None = None  # the last thing that prevented a join
        self.joins: set[int] = set()  # the calls of `sample`, and loops, that a guard has followed
        self.varying: set[Hashable] = set()  # positions of numbers that go into registers
        self.widened: dict[Hashable, Number] = {}  # and of those that go there as JAX's
        self.hidden: set[Hashable] = set()  # positions of other things that stay out of keys
        self.observed: set[Hashable] = set()  # and of those for which neither will do
        self.filled: set[Hashable] = set()  # calls that make a NumPy array which draws then fill
        self.keyed: set[Hashable] = set()  # origins of dicts whose keys go into registers
        self.keys: list[int | str] = []  # which the numbers in those registers stand for
        self.volatile: set[Hashable] = set()  # names of outside objects that a run changes
        self.changing_arrays = False  # whether a run changes large arrays of its own
        self.seen: dict[Hashable, Any] = {}  # by site and place, what the first run had there
        self.barred: set[Shortcut] = set()  # those that were found to be wrong
        self._taken: dict[Shortcut, None] = {}  # in the order of their first use
        self.is_new = False  # whether the present run has taught something
        self.listeners: list[Callable[[], None]] = []
        self._count = 0

    def inherit(self, earlier: "Lessons") -> None:
        """Lessons only say what to try, so they do no harm if the model has changed since."""
        if earlier.active:
            self.active, self.changing_arrays = True, earlier.changing_arrays
            for name in ("joins", "varying", "widened", "hidden", "observed", "filled", "keyed"):
                getattr(self, name).update(getattr(earlier, name))
            self.barred |= earlier.barred
            self.keys += earlier.keys  # their numbers are constants of the inherited code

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

    def allows(self, kind: Kind, what: Hashable) -> bool:
        """To be asked just before a shortcut is taken."""
        self._taken[kind, what] = None
        return not self.barred or (kind, what) not in self.barred

    def suspects(self) -> list[Shortcut]:
        """Those that may be to blame if a whole run goes wrong, the least valuable first.

        The outermost function is not among them, for without it nothing joins.
        """
        taken = [each for each in self._taken if each[0] is not Kind.JOIN]
        functions = [each for each in taken if each[0] is Kind.FUNCTION]
        others = sorted((each for each in taken if each not in functions), key=lambda x: x[0])
        return [each for each in (*others, *functions[:0:-1]) if each not in self.barred]

    def bar(self, shortcut: Shortcut, reason: str) -> None:
        self.obstacle = reason
        self.learn(self.barred, shortcut)

    @contextmanager
    def barring(self, shortcuts: Iterable[Shortcut]) -> Iterator[None]:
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
