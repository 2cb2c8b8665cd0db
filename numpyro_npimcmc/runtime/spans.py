"""Copies between the registers and a code's memory. ``spans`` are pairs of an offset and a size."""

from typing import Any

from numpyro_npimcmc.native.primitives import copy_floats, to_bits
from numpyro_npimcmc.native.records import Floats, Ints, Vector


def append(to: Vector[Any], source: Vector[Any], first: int, count: int) -> None:
    """Appends a part of one vector to another."""
    if count:
        to.resize(len(to) + count)
        copy_floats(to, len(to) - count, source, first, count)


def load(spans: Ints, registers: Floats, memory: Floats, first: int) -> None:
    for i in range(len(spans) >> 1):
        offset, size = spans[2 * i], spans[2 * i + 1]
        if size == 1:
            memory[first] = registers[offset]
        else:
            copy_floats(memory, first, registers, offset, size)
        first += size


def store(spans: Ints, memory: Floats, first: int, registers: Floats) -> None:
    for i in range(len(spans) >> 1):
        offset, size = spans[2 * i], spans[2 * i + 1]
        if size == 1:
            registers[offset] = memory[first]
        else:
            copy_floats(registers, offset, memory, first, size)
        first += size


def are_same(spans: Ints, registers: Floats, memory: Floats, first: int, end: int) -> bool:
    """Whether :func:`load` would change no bit of the memory from ``first`` up to ``end``."""
    i = 0
    while first < end:
        for j in range(spans[i], spans[i] + spans[i + 1]):
            if to_bits(registers[j]) != to_bits(memory[first]):
                return False
            first += 1
        i += 2
    return True


def take(spans: Ints, count: int, cotangents: Floats, memory: Floats, first: int) -> None:
    """Moves the cotangents of the first ``count`` spans into the memory, and leaves zeros."""
    for i in range(count):
        for j in range(spans[2 * i], spans[2 * i] + spans[2 * i + 1]):
            memory[first], cotangents[j] = cotangents[j], 0.0
            first += 1


def accumulate(spans: Ints, count: int, memory: Floats, first: int, cotangents: Floats) -> None:
    for i in range(count):
        for j in range(spans[2 * i], spans[2 * i] + spans[2 * i + 1]):
            cotangents[j] += memory[first]
            first += 1
