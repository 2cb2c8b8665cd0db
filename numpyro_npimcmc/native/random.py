"""One stream of random numbers, NumPy's SFC64, for both Python and machine code."""

import ctypes
import math
import random
from typing import Any

import numpy as np

from numpyro_npimcmc.native.primitives import by_address
from numpyro_npimcmc.native.records import Ints, Record, record

_STATE_WORDS = 5  # three words, a counter, and NumPy's buffer for draws of 32 bits
_MIXING_ROUNDS = 18


@by_address
def _next_double(address: int, state: int) -> float:
    raise NotImplementedError


@record
class Random(Record):
    function: int
    state: int
    words: Ints  # the memory at that address

    def seed(self, low: int, high: int) -> None:
        words = self.words
        words[0], words[1], words[2], words[3], words[4] = low, high, low, 1, 0
        for _ in range(_MIXING_ROUNDS):
            self.random()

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
    """Python's generator on that stream. It keeps no state of its own."""

    def __init__(self, seed: int) -> None:
        self._bits = np.random.SFC64(0)
        interface = self._bits.ctypes
        words = np.ctypeslib.as_array(
            (ctypes.c_int64 * _STATE_WORDS).from_address(state := interface.state_address)
        )
        if words[:-1].tobytes() != self._bits.state["state"]["state"].tobytes():
            raise RuntimeError("This NumPy lays out SFC64 in a new way. Install an older one.")
        function = ctypes.cast(interface.next_double, ctypes.c_void_p).value
        self.compiled = Random(
            function=function, state=state, words=Ints.over(words), stream=self._bits
        )
        self.numpy = np.random.Generator(self._bits)
        vars(self)["random"] = self.numpy.random
        super().__init__(seed)

    def seed(self, a: Any = None, version: int = 2) -> None:
        """:param a: an integer of up to 128 bits."""
        self.compiled.seed(a % 2**64, a >> 64)

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> float:
        """The inherited one would keep half of its work for the next call, across a new seed."""
        return mu + sigma * self.numpy.standard_normal()

    def getrandbits(self, k: int) -> int:
        bits = 0
        for _ in range(0, k, 64):
            bits = bits << 64 | self._bits.random_raw()
        return bits >> -k % 64
