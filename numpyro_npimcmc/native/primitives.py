"""What compiled functions may call beyond ``math``, with its meaning in Python."""

import ctypes
import functools
import math
import struct
import typing
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

Memory = typing.NewType("Memory", list[float])
"""Doubles that no other argument overlaps, or only to be read. ``memory[n:]`` is a view."""


def in_python(method: F) -> F:
    """Marks a record's method that stays in Python. It takes up to three integers and records,
    returns nothing, and may raise.
    """
    method.in_python = True  # type: ignore[attr-defined]
    return method


DISPATCHED: list[str] = []
"""The names of the dispatched methods, by their index in each class's table."""


def dispatched(method: F) -> F:
    """Marks a method of a ``Dispatching`` record. Its overrides need no mark."""
    if method.__name__ not in DISPATCHED:
        DISPATCHED.append(method.__name__)
    method.index = DISPATCHED.index(method.__name__)  # type: ignore[attr-defined]
    return method


def hot(method: F) -> F:
    """Marks a dispatched method that even a short run calls often enough to optimise it at once."""
    method.is_hot = True  # type: ignore[attr-defined]
    return method


def by_address(declaration: F) -> F:
    """Declares the signature of C functions. The first argument is the address of one.

    Such a function may leave an exception pending. The next call back to Python then fails.
    """
    _, *parameters, result = (
        ctypes.c_double if hint is float else ctypes.c_int64
        for hint in typing.get_type_hints(declaration).values()
    )
    function_at = functools.lru_cache(maxsize=64)(ctypes.PYFUNCTYPE(result, *parameters))

    @functools.wraps(declaration)
    def call(address: int, *args: Any) -> Any:
        return function_at(address)(*args)

    call.by_address = True  # type: ignore[attr-defined]
    return typing.cast(F, call)


def call_python(function: int, memory: Memory) -> bool:
    """Calls the Python object with this ``id`` on the address of the memory, in machine code only.

    The result is false if it returned False or raised. The exception stays pending, and the
    caller must return at once. A callback made by ctypes would print the exception and go on.
    """
    raise NotImplementedError


def copy_floats(to: Any, first: int, source: Any, source_first: int, count: int) -> None:
    """Copies ``count`` elements between two vectors that do not overlap."""
    if count:
        assert first + count <= len(to) and source_first + count <= len(source)
        ctypes.memmove(to.start + 8 * first, source.start + 8 * source_first, 8 * count)


def double_at(address: int, index: int) -> float:
    """An element of an array that never changes."""
    return ctypes.c_double.from_address(address + 8 * index).value


def memory_at(address: int) -> Memory:
    """The doubles from an address on, in machine code only."""
    raise NotImplementedError


def select(condition: bool, yes: T, no: T) -> T:
    """Unlike ``if`` it does not branch, so loops over it become vector instructions."""
    return yes if condition else no


def maximum(a: float, b: float) -> float:
    return a if a > b or a != a else b


def minimum(a: float, b: float) -> float:
    return a if a < b or a != a else b


def unordered_add(a: float, b: float) -> float:
    """A sum of many of these may be taken in any order."""
    return a + b


def loose_divide(a: float, b: float) -> float:
    """A loop may multiply by the reciprocal instead."""
    return a / b


def multiply_add(a: float, b: float, c: float) -> float:
    """Fused where the processor can."""
    return a * b + c


def to_single(x: float) -> float:
    return ctypes.c_float(x).value


def round_even(x: float) -> float:
    return math.copysign(round(x), x) if math.isfinite(x) else x


def to_bits(x: float) -> int:
    return struct.unpack("q", struct.pack("d", x))[0]


def from_bits(bits: int) -> float:
    return struct.unpack("d", struct.pack("q", bits))[0]
