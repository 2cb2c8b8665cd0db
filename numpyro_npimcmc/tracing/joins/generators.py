"""Generators whose state a join can describe, and the functions that consume them.

A join inside a generator must also see what its consumer holds. A ``for`` loop, `next`, `any` and
`all` hold nothing. `sum` and its like do, so they are given a list in the generator's place. They
would take in each item before the generator makes the next, which may change the one before, so the
list has to hold each item as it was at that time. Under any other consumer the generator runs
without joins, though paths may still join between its steps.
"""

import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from numpyro_npimcmc.tracing.joins.hidden import Hidden
from numpyro_npimcmc.tracing.joins.hosted import Hosted

if TYPE_CHECKING:
    from numpyro_npimcmc.tracing.joins.calls import Frame, Hooks

HOLD_NOTHING = all, any, next
_COLLECT_FIRST = list, sorted, tuple
_CONSUME_AT_ONCE = dict, max, min, set, sum
_IMMUTABLE = int, float, complex, str, bytes, np.number, np.bool_, jax.Array, type(None)


class Generator:
    """A rewritten generator, with the frame that shows its variables.

    :param generator: a new one, which stops once before its first statement.
    :param give_up: has the function run as it was written from the next run on.
    """

    def __init__(self, generator: Any, hooks: "Hooks", give_up: Callable[[], None]) -> None:
        self._generator, self._hooks, self._give_up = generator, hooks, give_up
        next(generator)
        self.frame: Frame = hooks.frames.pop()
        self.consumer_is_seen = False  # whether the frames show all that its present consumer holds

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return types.GeneratorType

    @property
    def is_suspended(self) -> bool:
        return self._generator.gi_frame is not None and not self._generator.gi_running

    def __iter__(self) -> "Generator":
        return self

    def __next__(self) -> Any:
        return self._resume(next, self._generator)

    def __getattr__(self, name: str) -> Any:
        """Such as ``send``. The rewritten form of ``yield from`` would not pass that on."""
        attribute = getattr(self._generator, name)
        self._give_up()
        return (lambda *args: self._resume(attribute, *args)) if callable(attribute) else attribute

    def _resume(self, step: Callable[..., Any], *args: Any) -> Any:
        hooks, is_seen = self._hooks, self.consumer_is_seen
        depth, before = len(hooks.frames), hooks.may_join
        hooks.frames.append(self.frame)
        hooks.may_join = before and is_seen
        try:
            item = step(*args)
        finally:
            del hooks.frames[depth:]
            hooks.may_join = before
        if type(item) is Hidden and not is_seen:
            Hidden.observe(item)
        return item


class Consumer:
    """Takes the items of a generator for a frame, which waits at the given place meanwhile.

    :param iterator: the generator, or a wrapper of it that holds nothing unseen.
    """

    def __init__(self, frame: "Frame", place: int, iterator: Any, generator: Generator) -> None:
        self._frame, self._place = frame, place
        self._iterator, self._generator = iterator, generator

    def __iter__(self) -> "Consumer":
        return self

    def __next__(self) -> Any:
        self._frame.place, self._generator.consumer_is_seen = self._place, True
        try:
            return next(self._iterator)
        finally:
            self._generator.consumer_is_seen = False


def consumer_of(frame: "Frame", place: int, iterator: Any) -> Any:
    """An iterator with the same items, through which a generator's own joins can see the frame."""
    inner = iterator.__reduce__()[1][0] if type(iterator) is enumerate else iterator
    return Consumer(frame, place, iterator, inner) if type(inner) is Generator else iterator


def may_take_list(function: Any, has_key: bool) -> bool:
    """The calls of a ``key`` would no longer take turns with the generator's steps."""
    consumers = _COLLECT_FIRST if has_key else _COLLECT_FIRST + _CONSUME_AT_ONCE
    return any(function is consumer for consumer in consumers)


def as_consumed(function: Any, item: Any) -> Any:
    """What stands in the list for an item. `NotImplemented` if nothing can."""
    if function in _COLLECT_FIRST or _is_immutable(item):
        return item
    if function is dict and type(item) in (tuple, list):
        return tuple(item)
    if function is sum and item.__class__ in (np.ndarray, list):
        return item.copy()
    return NotImplemented


def _is_immutable(x: Any) -> bool:
    if type(x) is Hosted:
        return x.kind is not np.ndarray
    if type(x) is Hidden:  # the consumer will look at it, and so end the run
        return True
    if isinstance(x, tuple | frozenset):
        return all(map(_is_immutable, x))
    return isinstance(x, _IMMUTABLE)
