"""Stands in for a dict whose keys differ between runs, so that only its length tells runs apart.

It is two lists: the values, and a number for each key. Registers can hold both.
"""

from collections.abc import Hashable, ItemsView, Iterator, MutableMapping, ValuesView
from typing import Any, NoReturn

import jax.numpy as jnp

from numpyro_npimcmc.tracing.joins import branchless, hosted
from numpyro_npimcmc.tracing.joins.lessons import Lessons, Observed


class Entries(MutableMapping[Any, Any]):
    """A use that it does not cover ends the run, and from then on the dict is a real one.

    :param origin: stands for the ``{}`` that made it.
    """

    def __init__(self, origin: Hashable, lessons: Lessons) -> None:
        self.origin, self.lessons = origin, lessons
        self.numbers: list[Any] = []
        self.contents: list[Any] = []

    def observe(self, *_: Any, **__: Any) -> NoReturn:
        raise Observed(frozenset([self.origin]))

    __ior__ = __or__ = __reduce_ex__ = __reversed__ = __ror__ = observe
    clear = copy = fromkeys = popitem = observe

    def __repr__(self) -> str:
        return repr(dict(self.items()))

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Any]:
        return map(self._key, self.numbers)

    def values(self) -> ValuesView[Any]:
        return _Values(self)

    def items(self) -> ItemsView[Any, Any]:
        return _Items(self)

    def __contains__(self, key: Any) -> bool:
        return self._find(key) is not None

    def __getitem__(self, key: Any) -> Any:
        if (index := self._find(key)) is None:
            raise KeyError(key)
        value = (
            branchless.item(self.contents, index) if hosted.is_dynamic(index) else NotImplemented
        )
        return self.contents[index] if value is NotImplemented else value

    def __setitem__(self, key: Any, value: Any) -> None:
        if (index := self._find(key)) is None:
            self.numbers.append(self._number(key))
            self.contents.append(value)
        else:
            self.contents[index] = value

    def __delitem__(self, key: Any) -> None:
        if (index := self._find(key)) is None:
            raise KeyError(key)
        del self.numbers[index], self.contents[index]

    def _number(self, key: Any) -> int:
        key, known = hosted.shown(key), self.lessons.keys
        if type(key) not in (int, str):  # others may be equal without being alike
            self.observe()
        if key not in known:
            known.append(key)
        return known.index(key)

    def _key(self, number: Any) -> Any:
        return self.lessons.keys[number]

    def _find(self, key: Any) -> Any:
        number = self._number(key)
        if not any(map(hosted.is_dynamic, self.numbers)):
            return self.numbers.index(number) if number in self.numbers else None
        index = hosted.compute(_index, self.numbers, number, python=True)
        return index if index >= 0 else None


class _Values(ValuesView[Any]):
    _mapping: Entries

    def __iter__(self) -> Iterator[Any]:
        return iter(self._mapping.contents)

    __repr__ = __reversed__ = lambda self: self._mapping.observe()


class _Items(ItemsView[Any, Any]):
    _mapping: Entries

    def __iter__(self) -> Iterator[Any]:
        return zip(self._mapping, self._mapping.contents, strict=False)

    __repr__ = __reversed__ = lambda self: self._mapping.observe()


def _index(numbers: list[Any], number: Any) -> Any:
    matches = jnp.stack(numbers) == number
    return jnp.where(matches.any(), matches.argmax(), -1)
