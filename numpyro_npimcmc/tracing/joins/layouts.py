"""What an object holds, judged by how Python lays it out in memory, and not by what it shows."""

import functools
import struct
import sys
import types
from typing import Any

from numpyro_npimcmc._support import reach

_POINTER = struct.calcsize("P")
_UNSET = object()  # stands for a slot without a value


@functools.lru_cache(maxsize=1024)
def adds_only_attributes(kind: Any, base: Any) -> bool:
    """Whether instances hold nothing but what those of ``base`` do, slots and a ``__dict__``.

    A type from an extension module has further bytes, which nothing here can read.
    """
    offsets = "__dictoffset__", "__weakrefoffset__"
    pointers = sum(_has_pointer(kind, name) and not getattr(base, name) for name in offsets)
    expected = base.__basicsize__ + _POINTER * (pointers + len(_slots(kind, base)))
    return kind.__basicsize__ <= expected and kind.__itemsize__ == base.__itemsize__


def dict_of(value: Any) -> dict[str, Any]:
    return object.__getattribute__(value, "__dict__") if type(value).__dictoffset__ else {}


def slots_of(value: Any, base: Any) -> list[Any]:
    kind: Any = type(value)
    return [_content(slot, value) for slot in _slots(kind, base)]


def is_librarys_own(function: Any) -> bool:
    """Whether a library exports this very object. A wrapper may only have copied its name."""
    module, name = getattr(function, "__module__", None), getattr(function, "__name__", None)
    if not (type(module) is type(name) is str and reach.is_library(module)):
        return False
    return getattr(sys.modules.get(module), "__dict__", {}).get(name) is function


def _has_pointer(kind: type, offset: str) -> bool:
    """A negative offset counts from the end of a tuple, or else lies outside the object."""
    return getattr(kind, offset) > 0 or (getattr(kind, offset) < -1 and kind.__itemsize__ > 0)


@functools.lru_cache(maxsize=1024)
def _slots(kind: Any, base: Any) -> list[Any]:
    members = (item for c in kind.__mro__ if c not in base.__mro__ for item in vars(c).items())
    return [
        member
        for name, member in members
        if type(member) is types.MemberDescriptorType and name != "__dict__"
    ]


def _content(slot: Any, value: Any) -> Any:
    try:
        return slot.__get__(value)
    except AttributeError:
        return _UNSET
