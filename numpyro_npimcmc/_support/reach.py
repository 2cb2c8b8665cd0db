"""The objects within a model's reach: its arguments, closure and globals, and what they hold."""

import functools
import gc
import sys
import types
from collections import deque
from collections.abc import Hashable, Iterator
from typing import Any

from numpyro_npimcmc._support.internals import is_jitted
from numpyro_npimcmc._support.stack import package_of

MAX_OBJECTS = 3000

_LIBRARIES = {
    *("funsor", "jax", "jaxlib", "numpy", "numpyro", "numpyro_npimcmc", "pandas", "scipy"),
    *sys.stdlib_module_names,
} - {"__main__", "test"}
_NOT_ENTERED = "jax", "jaxlib", "logging", "numpyro_npimcmc", "pandas"  # they are mostly caches
_ATOMS = bool, int, float, complex, str, bytes, type(None), types.CodeType


class Global:
    """A variable of a module."""

    __slots__ = ("name", "namespace")

    def __init__(self, namespace: dict[str, Any], name: str) -> None:
        self.namespace, self.name = namespace, name


def within_reach(root: Any) -> Iterator[tuple[Hashable, Any]]:
    """The nearest first, each with a name that says how it was reached."""
    queue: deque[tuple[Hashable, Any]] = deque([((), root)])
    seen: dict[Any, Any] = {id(root): root}
    while queue:
        name, item = queue.popleft()
        yield name, item
        for i, part in enumerate(parts(item)[:MAX_OBJECTS] + _globals_of(item)):
            key = (id(part.namespace), part.name) if type(part) is Global else id(part)
            if type(part) not in _ATOMS and key not in seen and len(seen) < MAX_OBJECTS:
                seen[key] = part
                queue.append(((name, i), part))


def parts(item: Any) -> list[Any]:
    """What an object holds itself."""
    if type(item) is Global:
        return [item.namespace.get(item.name)]
    if type(item) is types.FunctionType:
        return [*(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__, item.__dict__]
    if isinstance(item, type):
        own = [] if is_library(item.__module__) else [*vars(item).values()]
        return [*own, *item.__bases__] if own else []
    if isinstance(item, dict):
        return [*item, *item.values()]
    if isinstance(item, list | tuple):
        return [*item]
    if isinstance(item, types.ModuleType) or package_of(type(item).__module__) in _NOT_ENTERED:
        return [item.__wrapped__] if is_jitted(item) else []
    attributes = getattr(item, "__dict__", None)  # which makes the next call list it
    return (
        gc.get_referents(item)
        if type(attributes) is not dict
        else [attributes, *gc.get_referents(item)]
    )


def is_library(module: str | None) -> bool:
    return package_of(module) in _LIBRARIES


def _globals_of(item: Any) -> list[Global]:
    """Those that a function names, in its own module and in the user's modules among them."""
    if type(item) is not types.FunctionType or is_library(item.__module__):
        return []
    names, namespace = names_in(item.__code__), item.__globals__
    namespaces = [namespace]
    for known in namespaces:  # which grows by the modules and submodules that are named
        for x in map(known.get, names):
            is_users = isinstance(x, types.ModuleType) and not is_library(x.__name__)
            if is_users and not any(vars(x) is each for each in namespaces):
                namespaces.append(vars(x))
    return [Global(each, name) for each in namespaces for name in names]


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> tuple[str, ...]:
    nested = (names_in(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(dict.fromkeys(sum(nested, code.co_names)))
