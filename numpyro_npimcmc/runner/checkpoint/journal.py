"""Brings a new target to the state of one in another process.

Draws depend on that state. Warm-up plans by what has been recorded, and the interpreter and machine
code differ in their last bits. A recording cannot be stored, for it holds the model's functions. So
the journal lists the calls that have changed the target, and a new one is put through them again.
The counters that led to those calls are then set to their stored values.

It intercepts the calls on the objects of one target, so a run without a checkpoint pays nothing.
"""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sized
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from cachetools import Cache

from numpyro_npimcmc._support import cancellation
from numpyro_npimcmc.errors import RunTooLong
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.native.records import SCALARS, Record
from numpyro_npimcmc.runtime.blocks import NO_GRAPH
from numpyro_npimcmc.runtime.walker import Abandoned
from numpyro_npimcmc.target import Address, Supply

_TARGET_FIELDS = "overruns", "nans", "nan_site", "was_audited", "make_backend"


class _Coordinates(NamedTuple):
    """Stands for those of a real run: the ones that it was given, and then the ones it drew."""

    items: list[tuple[Address, float]]
    given: int

    def supply(self) -> Supply:
        drawn = dict(self.items[self.given :])

        def extend(address: Address) -> float:
            if address not in drawn:  # the move gave up its proposal here
                raise Abandoned
            return drawn[address]

        return Supply(extend, self.items[: self.given])


class _Onward(NamedTuple):
    """Stands for the key of the join at which a block ends."""

    block: Any


class Entry(NamedTuple):
    owner: Any
    method: str
    arguments: list[Any]
    counters: dict[str, Any]  # of the real runs so far, which decide how the next is made


class Journal:
    """For a target that replays the model, and so has next to no state."""

    def __init__(self, target: ReplayTarget) -> None:
        self.target = target
        self.entries: list[Entry] = []  # since the last save
        self.blocks = WeakValueDictionary[int, Any]()  # all that were recorded, by their `serial`
        self.is_open = True

    def parts(self) -> list[Any]:
        """The objects that belong to the target, and so are never pickled themselves."""
        return [self.target, self.target.warn, NO_GRAPH]

    def records(self) -> list[Record]:
        """The further parts to which the moves may point. They come and go as the graph changes."""
        return []

    def outline(self) -> Any:
        """Plain data that differs between targets that have recorded or compiled other things."""
        return type(self.target).__name__

    def counters(self) -> Any:
        """Plain data that changes whenever the target is used."""

    def state(self) -> Any:
        return {name: getattr(self.target, name) for name in _TARGET_FIELDS}

    def restore(self, state: Any) -> None:
        vars(self.target).update(state)

    def replay(self, entries: Iterable[Entry], wanted: Collection[int]) -> None:
        """:param wanted: the serials of the blocks to keep alive, if the graph drops them."""


class GraphJournal(Journal):
    """For a target that has a graph of blocks."""

    target: Any

    def __init__(self, target: Any) -> None:
        super().__init__(target)
        self._flow, self._scribe = flow, scribe = target.flow, target.scribe
        self._reader, self._splits = target.reader, target.shortcut.split.__self__
        self._inserted, self._is_busy = 0, False
        self._wanted: Collection[int] = ()
        self._kept: list[Any] = []
        for owner, method in [(scribe, "record"), (scribe, "patch"), (flow, "add_turns")]:
            self._watch(owner, method, self._summary)  # most of these calls add nothing
        self._watch(scribe.joining, "check")
        self._watch(target, "switch")
        self._watch(target, "set_limit")
        self._watch(flow, "clear")
        self._watch(target.summed, "use")
        self._watch(target.summed, "add")
        flow._insert = functools.partial(self._insert, flow._insert)

    # Writing

    def _watch(self, owner: Any, method: str, summary: Callable[[], Any] = object) -> None:
        """:param summary: a call gets an entry if it changes this. By default every call does."""
        function = getattr(owner, method)

        def watched(*arguments: Any) -> Any:
            if self._is_busy or not self.is_open:  # the outer call's entry covers this one
                return function(*arguments)
            before, counters = summary(), _numbers(self._scribe.joining)
            given = len(arguments[0]) if arguments and isinstance(arguments[0], Mapping) else None
            self._is_busy = True
            try:
                return function(*arguments)
            finally:
                self._is_busy = False
                if summary() != before:
                    noted = list(arguments)
                    if given is not None:
                        noted[0] = _Coordinates(list(noted[0].items()), given)
                    elif method == "add_turns":
                        noted[0] = _Onward(self._block_before(noted[0]))
                    self.entries.append(Entry(owner, method, noted, counters))

        setattr(owner, method, watched)

    def _summary(self) -> Any:
        parts = vars(self._scribe.lessons).values()
        lessons = [len(part) if isinstance(part, Sized) else part for part in parts]
        found = len(self.target.corrections), len(self._scribe.blind)
        return self._inserted, len(self._flow.blocks), self.target.mode, found, lessons

    def _block_before(self, key: Any) -> Any:
        return next(block for block in reversed(self._flow.blocks) if block.packed.onward is key)

    def _insert(self, insert: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        block = insert(*args, **kwargs)
        block.serial, self.blocks[self._inserted] = self._inserted, block
        self._inserted += 1
        if block.serial in self._wanted:
            self._kept.append(block)
        self._watch(block, "prepare")
        block.interpret = functools.partial(self._run, block, block.interpret)
        block.review = functools.partial(self._run, block, block.review)
        return block

    def _run(self, block: Any, method: Callable[..., Any], what: int, *args: Any) -> Any:
        """Of the many calls that a program gets, only those that bring it new code are noted."""
        program = block.form.programs[what]
        before = program._compiled
        try:
            return method(what, *args)
        finally:
            if program._compiled is not before and self.is_open:
                self.entries.append(Entry(self, "_compile", [block, what], {}))

    # Replaying

    def _compile(self, block: Any, what: int) -> None:
        program = block.form.programs[what]
        if program._compiled is None:
            program.use_machine_code()
        else:
            program.specialise()

    def replay(self, entries: Iterable[Entry], wanted: Collection[int]) -> None:
        self._wanted, self._is_busy = wanted, True
        for owner, method, noted, counters in entries:
            cancellation.check()
            vars(self._scribe.joining).update(counters)
            with suppress(Abandoned, RunTooLong, ValueError):  # as the first call may have raised
                getattr(owner, method)(*map(_argument, noted))
        self._is_busy = False

    # The counters

    def parts(self) -> list[Any]:
        scribe = self._scribe
        graphs = self._flow, *self._flow.derived.values(), self.target.summed
        return [*super().parts(), self, *graphs, scribe, scribe.joining, self._splits]

    def records(self) -> list[Record]:
        return [*self._flow.joins.values(), *(program.code for program in self._programs())]

    def outline(self) -> Any:
        blocks = [
            (block.serial, block.layout.value, [bool(code and code.address) for code in block.code])
            for block in self._flow.blocks
        ]
        return self._inserted, blocks, [len(each.compiled) for each in self._structures()]

    def counters(self) -> Any:
        reviews = [program.code.calls_to_review for program in self._programs()]
        return [_numbers(each) for each in self._counting()], reviews

    def state(self) -> Any:
        guesses = [join.guess for join in self._flow.joins.values()]
        # A cached path keeps what was known of its gradient when it was made.
        caches = self._reader.route._recent, self._splits._known, self.target._untaped.paths
        pointed_to = self._flow.blocks, self.records()  # so that the image has their addresses
        return super().state(), self.counters(), guesses, caches, pointed_to

    def restore(self, state: Any) -> None:
        fields, (counters, reviews), guesses, caches, _ = state
        super().restore(fields)
        for each, numbers in zip(self._counting(), counters, strict=True):
            for name, number in numbers.items():
                setattr(each, name, number)
        for program, calls in zip(self._programs(), reviews, strict=True):
            program.code.calls_to_review = calls
        for join, guess in zip(self._flow.joins.values(), guesses, strict=True):
            join.guess = guess
        recent, self._splits._known, self.target._untaped.paths = caches
        self._reader.route._recent = {path.packed: path for path in recent.values()}
        self._kept.clear()

    def _counting(self) -> list[Any]:
        flow = self._flow
        graph = flow, *flow.derived.values(), *flow.blocks, *flow.joins.values()
        return [self._scribe.joining, *graph, *self._structures(), *self._programs()]

    def _structures(self) -> list[Any]:
        return list(_peek(self._flow._forms._code._structures))

    def _programs(self) -> Iterable[Any]:
        inherited = [form for forms in _peek(self._flow._forms._inherited) for form in forms]
        forms = dict.fromkeys([*(block.form for block in self._flow.blocks), *inherited])
        return [program for form in forms for program in form.programs.values()]


def journal_for(target: ReplayTarget) -> Journal:
    """The target must not have been evaluated yet."""
    return GraphJournal(target) if hasattr(target, "flow") else Journal(target)


def _argument(noted: Any) -> Any:
    if isinstance(noted, _Coordinates):
        return noted.supply()
    return noted.block.packed.onward if isinstance(noted, _Onward) else noted


def _numbers(owner: Any) -> dict[str, Any]:
    """An object's attributes that are numbers, or such fields of a record."""
    if isinstance(owner, Record):
        return {name: getattr(owner, name) for name in _number_fields(type(owner))}
    return {name: value for name, value in vars(owner).items() if type(value) in SCALARS}


@functools.cache
def _number_fields(cls: type[Record]) -> list[str]:
    return [name for name, kind in cls.fields() if kind in SCALARS.values()]


def _peek(cache: Any) -> Iterable[Any]:
    """The values of an LRU cache. Reading them in the usual way would count as a use."""
    return (Cache.__getitem__(cache, key) for key in cache)
