"""One real run of a model, and how its joins cut it into pieces."""

import functools
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.target import Address, Origin, Path, Site
from numpyro_npimcmc.tracing.cuts import (
    Cut,
    Key,
    Register,
    Uncaptured,
)
from numpyro_npimcmc.tracing.piece import Piece, for_its_turn
from numpyro_npimcmc.tracing.tape import Call, Guard, Load, Read, Step, Tape, flatten


@dataclass
class Recording:
    """:param holds_for: how many steps hold for other inputs too, if not all do.
    :param complete: False if the run stopped for a reason that its guards do not show.
    :param has_start: False if it holds only from its first cut.
    """

    tape: Tape
    values: list[Any]  # of all slots
    weight: int
    results: Mapping[str, Sequence[int]]  # the other ones
    cuts: Sequence[Cut]
    path: Path
    holds_for: int | None
    complete: bool
    has_start: bool = True

    @functools.cached_property
    def _origins(self) -> dict[Address, Origin]:
        return dict(zip(self.path.addresses, self.path.origins, strict=True))

    def evaluate(self, what: str) -> list[float]:
        weight = self.weight
        if what != "gradient":
            return flatten([self.values[slot] for slot in self.results.get(what, [weight])])
        tape, gradient, stops = self.tape.with_gradient([(weight, None)])
        self.path.blind |= tape.sources(stops)
        values = self.values + tape.slots[len(self.values) :]
        with np.errstate(all="ignore"):
            for step in tape.steps[len(self.tape.steps) :]:
                assert isinstance(step, Call)
                inputs, outputs = [values[i] for i in step.inputs], step.outputs
                values[outputs[0] : outputs[-1] + 1] = step.operation.run(*inputs)
        return flatten([values[slot] for slot in (weight, *gradient)])

    @property
    def keys(self) -> list[Key | None]:
        """Of the joins at which the pieces begin."""
        return [*[None] * self.has_start, *(cut.key for cut in self.cuts)]

    def pieces(self) -> Iterator[Piece]:
        """Those that hold for other inputs too."""
        start = Cut(None, {}, 0, dict.fromkeys(self.results, 0), 0)
        for begin, end in itertools.pairwise([*[start] * self.has_start, *self.cuts, None]):
            assert begin is not None
            if self.holds_for is not None and (end is None or end.steps > self.holds_for):
                yield self._piece(begin, None, self.holds_for)
                return
            if end is not None or self.complete:
                yield self._piece(begin, end, None)

    def _piece(self, begin: Cut, end: Cut | None, dead_end: int | None) -> Piece:
        results = {
            what: slots[begin.results[what] : end and end.results[what]] if dead_end is None else []
            for what, slots in self.results.items()
        }
        results["weight"] = [self.weight] if end is None and dead_end is None else []
        live, stores = _loads_and_stores(begin, end)
        stores.sort(key=lambda pair: not pair[0].smooth)
        outputs = [*itertools.chain(*results.values()), *(slot for _, slot in stores)]
        steps = self.tape.steps[begin.steps : end.steps if end else dead_end]
        steps = [step for step in steps if type(step) is not Call or step.outputs[0] not in live]
        whole, copy = Tape(steps, self.tape.slots), _Renumbering(self.tape.slots, begin.key, live)
        steps = list(map(copy.step, whole.needed_for(outputs)))
        sizes = {
            what: [(copy.use(slot), np.size(self.values[slot])) for slot in slots]
            for what, slots in results.items()
        }
        stores = [(register, copy.use(slot)) for register, slot in stores]
        loads = sorted(copy.loads, key=lambda pair: not pair[0].smooth)
        sites: Sequence[Site] = self.path.sites[begin.sites : end and end.sites]
        path = Path(copy.addresses, sites, origins=[self._origins[a] for a in copy.addresses])
        path.near = frozenset() if end else self.path.near
        tape = Tape(steps, copy.slots, [Load(slot, r.aval, r.smooth) for r, slot in loads])
        path.cost = cost.BLOCK + tape.cost
        registers = [register for register, _ in loads]
        piece = Piece(
            tape,
            sizes,
            registers,
            stores,
            path,
            end and end.key,
            dead_end is not None,
            (*begin.live,),
        )
        return (
            piece if begin.formulas is None else for_its_turn(piece, begin.formulas, copy.numbers)
        )


def _loads_and_stores(
    begin: Cut, end: Cut | None
) -> tuple[dict[int, Register], list[tuple[Register, int]]]:
    """The registers that a block may load, by slot, and those that it must store."""
    live = {slot: register for register, slot in begin.live.items()}
    ending = end.live if end else {}
    stores = {
        slot: register for register, slot in ending.items() if begin.live.get(register) != slot
    }
    arrays = []
    for array in begin.stacks:
        if register := array.register(live):
            live[array.slot] = register
        elif register := array.register(stores):
            arrays.append((register, array.slot))
            stores = {slot: each for slot, each in stores.items() if slot not in array.items}
    return live, [*arrays, *((register, slot) for slot, register in stores.items())]


class _Renumbering:
    def __init__(
        self, constants: Sequence[Any], key: Hashable, live: Mapping[int, Register]
    ) -> None:
        self._constants, self._key, self.numbers = constants, key, dict[int, int]()
        self._live = live
        self.slots: list[Any] = []
        self.loads: list[tuple[Register, int]] = []
        self.addresses: list[Address] = []

    def step(self, step: Step) -> Step:
        if type(step) is Call:
            inputs = tuple(map(self.use, step.inputs))
            return Call(step.operation, inputs, tuple(map(self._define, step.outputs)))
        if type(step) is Guard:
            return Guard(self.use(step.slot), step.value)
        assert type(step) is Read
        first = len(self.addresses)
        self.addresses += step.keys
        return Read(range(first, len(self.addresses)), step.shape, self._define(step.slot))

    def use(self, slot: int) -> int:
        if slot not in self.numbers:
            number = self._define(slot)
            if self._constants[slot] is None:
                if slot not in self._live:
                    raise Uncaptured(self._key)
                self.loads.append((self._live[slot], number))
        return self.numbers[slot]

    def _define(self, slot: int) -> int:
        self.numbers[slot] = len(self.slots)
        self.slots.append(self._constants[slot])
        return len(self.slots) - 1
