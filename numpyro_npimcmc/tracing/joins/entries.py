"""Stands in for a dict whose keys differ between runs, so that only its length tells runs apart.

It is two lists: the values, and a number for each key. Registers can hold both.
"""

from collections.abc import Hashable, ItemsView, Iterator, MutableMapping, ValuesView
from typing import Any, NoReturn

from numpyro_npimcmc.tracing.joins import branchless, hosted, keyed
from numpyro_npimcmc.tracing.joins.lessons import Lessons, Observed

FIRST_TEXT = 2**36
"""An integer key is its own number, and must be smaller than this. Texts are numbered from here."""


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
            return
        contents = NotImplemented
        if hosted.is_dynamic(index):
            contents = branchless.with_item(self.contents, index, value)
        if contents is NotImplemented:
            self.contents[index] = value
        else:
            self.contents[:] = contents

    def __delitem__(self, key: Any) -> None:
        if (index := self._find(key)) is None:
            raise KeyError(key)
        del self.numbers[index], self.contents[index]

    def _number(self, key: Any) -> Any:
        if type(key) is hosted.Hosted and key.kind is int:
            return key if abs(key) < FIRST_TEXT else self.observe()
        key, known = hosted.shown(key), self.lessons.keys
        if type(key) is int and abs(key) < FIRST_TEXT:
            return key
        if type(key) is not str:  # others may be equal without being alike
            self.observe()
        if key not in known:
            known.append(key)
        return FIRST_TEXT + known.index(key)

    def _key(self, number: Any) -> Any:
        number = hosted.shown(number)
        return number if number < FIRST_TEXT else self.lessons.keys[number - FIRST_TEXT]

    def _find(self, key: Any) -> Any:
        number = self._number(key)
        if (index := keyed.position(self.numbers, number)) is not NotImplemented:
            return index
        return self.numbers.index(number) if number in self.numbers else None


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
