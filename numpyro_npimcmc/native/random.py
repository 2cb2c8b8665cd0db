"""Random numbers for machine code, from NumPy's PCG64."""

import ctypes
import math

import numpy as np

from numpyro_npimcmc.native.primitives import by_address
from numpyro_npimcmc.native.records import Record, record


@by_address
def _next_double(address: int, state: int) -> float:
    raise NotImplementedError


@record
class Random(Record):
    function: int
    state: int

    def __init__(self) -> None:
        self._bits = np.random.PCG64(0)
        interface = self._bits.ctypes
        function = ctypes.cast(interface.next_double, ctypes.c_void_p).value
        super().__init__(function=function, state=interface.state_address)

    def seed(self, bits: int) -> None:
        """:param bits: 128 random ones."""
        self._bits.state = {
            "bit_generator": "PCG64",
            "state": {"state": bits, "inc": 1},
            "has_uint32": 0,
            "uinteger": 0,
        }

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
