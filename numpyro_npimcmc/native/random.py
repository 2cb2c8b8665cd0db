"""One stream of random numbers, NumPy's PCG64, for both Python and machine code."""

import ctypes
import hashlib
import math
import random
from typing import Any

import numpy as np

from numpyro_npimcmc.native.primitives import by_address, never_raises
from numpyro_npimcmc.native.records import Record, record


@never_raises
@by_address
def _next_double(address: int, state: int) -> float:
    raise NotImplementedError


@record
class Random(Record):
    function: int
    state: int

    def random(self) -> float:
        return _next_double(self.function, self.state)

    def below(self, count: int) -> int:
        return int(self.random() * count)

    def exponential(self) -> float:
        return -math.log(1 - self.random())

    def gauss(self) -> float:
        """Marsaglia's polar method."""
        while True:
            u, v = 2 * self.random() - 1, 2 * self.random() - 1
            square = u * u + v * v
            if 0 < square < 1:
                return u * math.sqrt(-2 * math.log(square) / square)


class Generator(random.Random):
    """Python's generator on that stream. It is also much quicker to seed than the built-in one."""

    def __init__(self, seed: int) -> None:
        self._bits = np.random.PCG64(0)
        interface = self._bits.ctypes
        function = ctypes.cast(interface.next_double, ctypes.c_void_p).value
        self.compiled = Random(function=function, state=interface.state_address, stream=self._bits)
        self.numpy = np.random.Generator(self._bits)
        vars(self)["random"] = self.numpy.random
        super().__init__(seed)

    def seed(self, a: Any = None, version: int = 2) -> None:
        """:param a: an integer of up to 128 bits."""
        state = int.from_bytes(hashlib.blake2s(a.to_bytes(16), digest_size=16).digest())
        self.gauss_next = None
        self._bits.state = {
            "bit_generator": "PCG64",
            "state": {"state": state, "inc": 1},
            "has_uint32": 0,
            "uinteger": 0,
        }

    def getrandbits(self, k: int) -> int:
        bits = 0
        for _ in range(0, k, 64):
            bits = bits << 64 | self._bits.random_raw()
        return bits >> -k % 64
