"""Where a join cuts a recording: its key, and the registers that carry values across it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp

from numpyro_npimcmc.tracing.formulas import Formulas


class Register(NamedTuple):
    """Where a live value stays between blocks."""

    name: Hashable
    aval: Any
    smooth: bool

    @property
    def parts(self) -> Sequence["Register"]:
        return self.name if type(self.name) is Several else [self]


class Several(tuple[Register, ...]):
    """The name of an array that is loaded from the registers of scalars, or stored to them."""


class Stack(NamedTuple):
    """An array in a tape that was made of some scalars, or that they were taken from."""

    slot: int
    items: tuple[int, ...]
    aval: Any
    smooth: bool

    def register(self, registers: Mapping[int, Register]) -> Register | None:
        """:param registers: by their slots. The result is None unless all items have one."""
        parts = [registers.get(slot) for slot in self.items]
        if not all(part and part.smooth == self.smooth for part in parts):
            return None
        return Register(Several(filter(None, parts)), self.aval, self.smooth)


def stack(items: list[Any]) -> Any:
    return jnp.stack(items)


def unstack(array: Any) -> list[Any]:
    return list(array)


class Description:
    """A description of a run's state, apart from its counters. It is long, so it is hashed once."""

    __slots__ = ("_hash", "_tokens")

    def __init__(self, tokens: Sequence[Hashable]) -> None:
        self._tokens = tuple(tokens)
        self._hash = hash(self._tokens)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            type(other) is Description
            and self._hash == other._hash
            and self._tokens == other._tokens
        )


@dataclass(frozen=True)
class Key:
    """Names a join. Runs with equal keys go on in the same way, given the registers."""

    pattern: Description
    exactly: str  # the counters as text, which tells 0.0 from -0.0 and makes NaN equal itself
    counters: Sequence[Any] = field(compare=False)
    join: Any = field(compare=False)  # the optimisation to bar if this key proves to say too little

    @classmethod
    def of(cls, join: Any, tokens: Sequence[Hashable], counters: Sequence[Any]) -> "Key":
        return cls(Description(tokens), repr(counters), counters, join)

    def at(self, counters: Sequence[Any]) -> "Key":
        """The key of the same join at another turn."""
        return Key(self.pattern, repr(counters), counters, self.join)


class Cut(NamedTuple):
    """A join, as one run passed it."""

    key: Key | None  # None at the start of the run
    live: Mapping[Register, int]  # the slots
    steps: int  # before it
    results: Mapping[str, int]  # likewise, for each list
    sites: int
    formulas: Formulas | None = None  # of the block that begins here
    stacks: Sequence[Stack] = ()  # likewise


class Uncaptured(Exception):
    """A value was used after a join that did not find it."""

    def __init__(self, key: Hashable) -> None:
        self.key = key  # of that join
