"""Keeps the results of components under their arguments, for all the blocks of one chain.

So a component is found again after a rejected proposal, at another position, or in the block for
another number of components. An entry has the very bits that computing it again would give, so the
draws do not depend on what the memo holds.

The entries lie in a ring, in which the newest overwrites the oldest. Each is a key and then the
results. A key starts with a digest of the code and of the constant arrays that it reads.
"""

import hashlib
from collections.abc import Iterable

import numpy as np

from numpyro_npimcmc._support import data
from numpyro_npimcmc.ir.sizes import Shape
from numpyro_npimcmc.native.primitives import Memory, copy_floats, memory_at, to_bits

DIGEST_SIZE = 3  # doubles, of 32 bits each
ENTRIES = 128  # of the largest size, for which the ring has room at least
MAX_RING = 2**22  # doubles
MIN_ENTRIES = 8  # an entry of which fewer would fit into the ring is not kept

# A component that is never met twice, as in a trajectory, is not worth copying into the ring.
PATIENCE = 32  # misses in a row at one place in the code, after which only some results are kept
KEPT_ONE_IN = 8  # a power of two

# The header has these fields, and then a hash table with the position of each entry. Positions
# count the doubles that have ever been written, so they tell whether an entry is still there.
_RING, _CAPACITY, _WRITTEN, _TABLE = range(4)
_HASH_BITS = 12
_MULTIPLIER = 0x1E3779B97F4A7C15


class Memo:
    """Machine code finds it by ``address``, so whoever runs that code must keep it alive."""

    def __init__(self) -> None:
        self._header = np.zeros(_TABLE + 2**_HASH_BITS)
        self._ring = np.zeros(0)
        self.address = self._header.ctypes.data

    def make_room(self, entry_size: int) -> None:
        capacity = min(1 << (ENTRIES * entry_size).bit_length(), MAX_RING)
        if capacity > len(self._ring):
            self._ring = np.zeros(capacity)
            self._header[:] = 0
            # It starts at the second lap, so that position zero counts as overwritten.
            self._header[:_TABLE] = self._ring.ctypes.data, capacity, 2 * capacity


NO_MEMO = Memo()
"""It never gets any room, so code that uses it computes everything, and writes nothing to it."""


def digest(source: str, form: tuple[Shape, ...], constants: Iterable[np.ndarray]) -> np.ndarray:
    """The start of the keys for the loop with this source, which reads these constant arrays.

    :param form: the shape and the strides of its results.
    """
    contents = [source, form, *((x.shape, data.digest(x)) for x in constants)]
    hashed = hashlib.sha1(repr(contents).encode(), usedforsecurity=False)
    return np.frombuffer(hashed.digest(), np.uint32)[:DIGEST_SIZE]


# These run as machine code only.


def look_up(address: int, misses: Memory, key: Memory, key_size: int, size: int) -> int:
    """The address of the results for a key, if the memo has them.

    Otherwise it is minus the address to which the caller must copy them, or zero.

    :param misses: counts the caller's misses in a row.
    :param size: of the whole entry.
    """
    header = memory_at(address)
    ring, capacity, written = int(header[_RING]), int(header[_CAPACITY]), int(header[_WRITTEN])
    if MIN_ENTRIES * size > capacity:
        return 0
    slot, mask = _TABLE + _hash(key, key_size), capacity - 1
    position = int(header[slot])
    entry = ring + 8 * (position & mask)
    if written - position <= capacity and _is_same(memory_at(entry), key, key_size):
        misses[0] = 0.0
        return entry + 8 * key_size
    misses[0] += 1.0
    if misses[0] > PATIENCE and int(misses[0]) & (KEPT_ONE_IN - 1) != 0:
        return 0
    if (written & mask) + size > capacity:  # an entry never wraps around
        written += capacity - (written & mask)
    header[slot], header[_WRITTEN] = written, written + size
    entry = ring + 8 * (written & mask)
    copy_floats(memory_at(entry), 0, key, 0, key_size)
    return -(entry + 8 * key_size)


def transfer(found: int, index: int, result: Memory, size: int) -> None:
    """Copies one of a component's results out of its entry, or into it.

    :param found: as :func:`look_up` returned it.
    """
    if found > 0:
        copy_floats(result, 0, memory_at(found), index * size, size)
    elif found < 0:
        copy_floats(memory_at(-found), index * size, result, 0, size)


def _hash(key: Memory, size: int) -> int:
    total = 0
    for i in range(size):
        bits = to_bits(key[i])
        total += (bits ^ (bits >> 32)) * (2 * i + 1)
    return ((total * _MULTIPLIER) >> (64 - _HASH_BITS)) & ((1 << _HASH_BITS) - 1)


def _is_same(entry: Memory, key: Memory, size: int) -> bool:
    """It stops at the first difference, for an entry with another digest may be shorter."""
    i = 0
    while i < size and to_bits(entry[i]) == to_bits(key[i]):
        i += 1
    return i == size
