"""Gives each register of a graph its place in one array."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from numpyro_npimcmc.native.records import Floats, Ints
from numpyro_npimcmc.runtime.blocks import WEIGHT_REGISTER
from numpyro_npimcmc.tracing.cuts import Register

NEIGHBOURS = 32
"""So many items of a list of scalars lie side by side, and can be loaded or stored in one copy."""


class Places:
    def __init__(self) -> None:
        self.registers, self.cotangents = Floats([0.0]), Floats([0.0])  # the weight's come first
        self._offsets: dict[Register, int] = {}
        self._groups: dict[Hashable, int] = {}  # the offsets of the first of some neighbours

    def spans(
        self, registers: Sequence[Register], constants: Iterable[np.ndarray] = ()
    ) -> tuple[Ints, int]:
        """The spans that hold these, and how many of them are smooth. Those come first."""
        smooth = self._merged(register for register in registers if register.smooth)
        spans = smooth + self._merged(register for register in registers if not register.smooth)
        for values in constants:
            spans += self._allocate(values), len(values)
        return Ints(spans), len(smooth) // 2

    def _merged(self, registers: Iterable[Register]) -> list[int]:
        spans: list[int] = []
        for whole in registers:
            for i, part in enumerate(whole.parts):
                offset, size = self._offset(part), part.aval.size
                if i and spans[-2] + spans[-1] == offset:
                    spans[-1] += size
                else:
                    spans += offset, size
        return spans

    def _offset(self, register: Register) -> int:
        if register not in self._offsets:
            self._offsets[register] = self._new_offset(register)
        return self._offsets[register]

    def _new_offset(self, register: Register) -> int:
        match register.name:
            case "weight":
                return WEIGHT_REGISTER
            case (container, int(index)) if register.aval.size == 1:
                group = container, index // NEIGHBOURS, register.aval, register.smooth
                if group not in self._groups:
                    self._groups[group] = self._allocate(np.zeros(NEIGHBOURS))
                return self._groups[group] + index % NEIGHBOURS
        return self._allocate(np.zeros(register.aval.size))

    def _allocate(self, values: np.ndarray) -> int:
        offset = len(self.registers)
        self.registers.extend(values.tolist())
        self.cotangents.extend([0.0] * len(values))
        return offset
