"""Copies between the registers and a code's memory. ``spans`` are pairs of an offset and a size."""

from numpyro_npimcmc.native.primitives import copy_floats
from numpyro_npimcmc.native.records import Floats, Ints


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
