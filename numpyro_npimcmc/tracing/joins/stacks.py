"""Lets a block see a list of scalars as one array, so that lists of all lengths share its code.

The list stays a list, and each item keeps its own register, so appending costs one store. But where
the items are stacked, consecutive registers become one load, and where a list is made from an
array, its registers become one store.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc.tracing.cuts import Stack, stack, unstack
from numpyro_npimcmc.tracing.joins import hosted
from numpyro_npimcmc.tracing.joins.hosted import Hosted
from numpyro_npimcmc.tracing.recorder import Recorder
from numpyro_npimcmc.tracing.traced import Traced


class _Block:
    """What is known about the block that a recorder is in."""

    def __init__(self, live: Collection[int]) -> None:
        self.live = set(live)  # the slots of the registers at its start
        self.stacks: list[Stack] = []
        self.arrays: dict[tuple[int, ...], tuple[int, Any]] = {}  # slot and value, by the items'
        self.sources: dict[int, int] = {}  # for an item that comes from an array, that one's slot

    def add(self, array: Traced, items: Sequence[Traced]) -> None:
        slots = tuple(x.slot for x in items)
        self.stacks.append(Stack(array.slot, slots, array.aval, array.smooth))
        self.arrays[slots] = array.slot, array.value

    def source(self, item: Any) -> Hashable:
        """Equal for items that may be parts of one array. None for those that stand alone."""
        x = _traced(item)
        if not hosted.is_dynamic(item) or x.shape or item.__class__ is np.ndarray:
            return None
        source = "registers" if x.slot in self.live else self.sources.get(x.slot)
        return None if source is None else (source, hosted.number_of(item))

    def array_of(self, items: Sequence[Traced]) -> Traced | None:
        slots, recorder = tuple(x.slot for x in items), items[0]._trace
        if slots not in self.arrays and slots[0] in self.live:
            self.add(_operate(recorder, stack, list(items)), items)
        if slots not in self.arrays:  # only some of an array's items, or in another order
            return None
        slot, value = self.arrays[slots]
        return Traced(
            recorder, items[0].aval.update(shape=(len(items),)), value, slot, items[0].smooth
        )


_blocks: WeakKeyDictionary[Recorder, _Block] = WeakKeyDictionary()


def begin_block(recorder: Recorder, live: Collection[int]) -> list[Stack]:
    """Returns the list in which the block's stacks will be collected."""
    block = _blocks[recorder] = _Block(live)
    return block.stacks


def gather(function: Callable[..., Any], items: Sequence[Any]) -> Traced | None:
    """``function(items)``, where that is JAX's `array` or `stack`. None if nothing is gained."""
    if (parts := _parts(items)) is None:
        return None
    recorder = next(array for _, array in parts if array is not None)._trace
    firsts: list[Any] = [recorder.lift(hosted.for_jax(first)) for first, _ in parts]
    like, arrays = _result(function, *dict.fromkeys(x.aval for x in firsts)), []
    for first, (item, array) in zip(firsts, parts, strict=True):
        if array is not None and type(item) is Hosted:
            array = recorder.narrowed(array, first.aval.weak_type)
        arrays.append(first if array is None else array)
    result = recorder.operate(_concatenation(like.dtype), *arrays)
    return recorder.alias(result, result.aval.update(weak_type=like.weak_type))


def as_array(items: Sequence[Any]) -> Any:
    """An array of scalars of one type, hosted unless they are JAX's. None if nothing is gained."""
    if (parts := _parts(items)) is None or len({hosted.number_of(x) for x, _ in parts}) > 1:
        return None
    number = hosted.number_of(items[0])
    if number.kind is None:
        return gather(jnp.stack, items)
    arrays = [item if array is None else Hosted(np.ndarray, array) for item, array in parts]
    if len(arrays) == 1:
        return arrays[0]
    return hosted.compute(_concatenation(number.aval.dtype), *arrays)


def as_list(array: Any, like: Any) -> list[Any]:
    """The items of such an array, with the type of the given item."""
    whole, number = _traced(array), hosted.number_of(like)
    recorder = whole._trace
    items = [recorder.alias(x, number.aval) for x in _operate(recorder, unstack, whole)]
    _blocks[recorder].add(whole, items)
    _blocks[recorder].sources.update((x.slot, whole.slot) for x in items)
    return items if number.kind is None else [Hosted(number.kind, x) for x in items]


def _parts(items: Sequence[Any]) -> list[tuple[Any, Traced | None]] | None:
    """Splits scalars into single ones and arrays, each with its first item. None if no array."""
    first = next(filter(hosted.is_dynamic, items), None)
    block = None if first is None else _blocks.get(_traced(first)._trace)
    if block is None or not all(map(_is_scalar, items)):
        return None
    parts = list(_runs(block, items))
    return parts if any(array is not None for _, array in parts) else None


def _runs(block: _Block, items: Sequence[Any]) -> Iterator[tuple[Any, Traced | None]]:
    for source, group in itertools.groupby(items, block.source):
        run = list(group)
        array = None if source is None else block.array_of(list(map(_traced, run)))
        yield from ((item, None) for item in run) if array is None else [(run[0], array)]


def _is_scalar(x: Any) -> bool:
    return (type(x) is Traced or hosted.is_host(x)) and not hosted.number_of(x).aval.shape


def _traced(x: Any) -> Any:
    return x.traced if type(x) is Hosted else x


def _operate(recorder: Recorder, function: Callable[..., Any], argument: Any) -> Any:
    with jax.enable_x64(True):  # which hosted numbers need
        return recorder.operate(function, argument)


@functools.lru_cache(maxsize=1024)
def _result(function: Callable[..., Any], *avals: Any) -> Any:
    with jax.core.eval_context():
        return jax.eval_shape(lambda *items: function(list(items)), *avals)


@functools.cache
def _concatenation(dtype: Any) -> Callable[..., Any]:
    return lambda *parts: jnp.concatenate([jnp.atleast_1d(x).astype(dtype) for x in parts])
