"""Changes other libraries for as long as a model runs, and only for the thread that runs it."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from numpyro.distributions.distribution import COERCIONS

_ABSENT = object()


class Overrides:
    """Attributes that classes have while :meth:`applied` is in force on the calling thread.

    All threads share the classes, so each attribute is a descriptor that gives other threads what
    they would have found without it. The last thread to leave restores the classes.

    :param values: by class and name. A class may not inherit one of these names. A module may
        stand in place of a class, if the value is a function.
    """

    def __init__(self, values: Mapping[tuple[Any, str], Any]) -> None:
        self._threads: list[int] = []  # one entry for each context that is open
        self._attributes = {key: _Attribute(value, self._threads) for key, value in values.items()}
        self._lock = threading.Lock()

    def original(self, cls: Any, name: str) -> Any:
        return self._attributes[cls, name].original

    @contextmanager
    def applied(self) -> Iterator[None]:
        thread = threading.get_ident()
        try:
            with self._lock:
                self._threads.append(thread)
                self._install()
            yield
        finally:
            with self._lock:
                self._threads.remove(thread)
                if not self._threads:
                    self._restore()

    def _install(self) -> None:
        for (cls, name), attribute in self._attributes.items():
            if (present := vars(cls).get(name, _ABSENT)) is not attribute:
                attribute.original = present
                setattr(cls, name, attribute)

    def _restore(self) -> None:
        for (cls, name), attribute in self._attributes.items():
            if vars(cls).get(name) is not attribute:
                continue
            if attribute.original is _ABSENT:
                delattr(cls, name)
            else:
                setattr(cls, name, attribute.original)


class _Attribute:
    def __init__(self, value: Any, threads: list[int]) -> None:
        self._value, self._threads = value, threads
        self.original: Any = _ABSENT

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        value = self._value if threading.get_ident() in self._threads else self.original
        if value is _ABSENT:
            raise AttributeError
        return value.__get__(instance, owner) if hasattr(value, "__get__") else value

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        function = self._value if threading.get_ident() in self._threads else self.original
        return function(*args, **kwargs)


@contextmanager
def constructing_with(construct: Callable[[Any, tuple[Any, ...], Any], Any]) -> Iterator[None]:
    """Offers each distribution that this thread makes to a function.

    :param construct: takes the class and its arguments. Returns the distribution, or None to pass.
    """
    thread = threading.get_ident()

    def coerce(cls: Any, args: tuple[Any, ...], kwargs: Any) -> Any:
        return construct(cls, args, kwargs) if threading.get_ident() == thread else None

    COERCIONS.append(coerce)
    try:
        yield
    finally:
        COERCIONS.remove(coerce)
