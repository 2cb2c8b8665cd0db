"""The part of a recording between two joins, and its copies for the other turns of a loop."""

import functools
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc.target import Path, address
from numpyro_npimcmc.tracing import lookup
from numpyro_npimcmc.tracing.cuts import (
    Key,
    Register,
    Several,
    stack,
    unstack,
)
from numpyro_npimcmc.tracing.formulas import Formulas
from numpyro_npimcmc.tracing.operation import Operation
from numpyro_npimcmc.tracing.tape import Call, Guard, Load, Step, Tape, outcome
from numpyro_npimcmc.tracing.translate import widen


@dataclass
class Piece:
    """The steps between two cuts, with slots and coordinates numbered afresh."""

    tape: Tape
    results: dict[str, list[tuple[int, int]]]  # slots and sizes
    loads: list[Register]  # one for each of `tape.loads`
    stores: list[tuple[Register, int]]
    path: Path
    onward: Key | None  # the key of the next join
    dead_end: bool
    live: Collection[Register]  # at its start
    template: "Template | None" = None  # if it can be made for other turns of a loop too

    @property
    def outcomes(self) -> list[Any]:
        return [outcome(guard.value) for guard in self.tape.guards]

    @property
    def constants(self) -> dict[int, Any]:
        return {slot: value for slot, value in enumerate(self.tape.slots) if value is not None}

    @property
    def structure(self) -> Hashable:
        """All that its code depends on, apart from the constants."""
        steps = (
            Guard(s.slot, outcome(s.value)) if type(s) is Guard else s for s in self.tape.steps
        )
        stores = tuple((register[1:], slot) for register, slot in self.stores)
        results = tuple(map(tuple, self.results.values()))
        return tuple(steps), tuple(self.tape.loads), stores, results, self.onward is None


@dataclass
class Template:
    """A piece in which some constants and names follow from the counters of its join.

    :param parameters: for each slot of such a constant, the index of its term, and its dtype.
    """

    piece: Piece
    formulas: Formulas
    parameters: dict[int, tuple[int, Any]]

    def at(self, key: Key) -> Piece | None:
        """What a real run would record at this join. None if it would take other steps there."""
        piece, formulas = self.piece, self.formulas
        if (values := formulas.evaluate(key.counters)) is None:
            return None
        try:
            with np.errstate(all="ignore"):
                given = {s: widen(values[i], t).item() for s, (i, t) in self.parameters.items()}
        except OverflowError:
            return None
        names = {old: values[index] for old, index in formulas.names.items()}
        addresses = [
            address(names.get(a.site, a.site), a.index, a.discrete) for a in piece.path.addresses
        ]
        sites = [site._replace(name=names.get(site.name, site.name)) for site in piece.path.sites]
        path = Path(addresses, sites, origins=piece.path.origins)
        path.cost = piece.path.cost
        assert piece.onward is not None
        onward = piece.onward.at([values[index] for index in formulas.onward])
        return _with_parameters(replace(piece, path=path, onward=onward), given)


def _with_parameters(piece: Piece, given: Mapping[int, Any]) -> Piece | None:
    """Sets some constants, and folds what follows from constants and at least one of those.

    Returns None if a guard on such a value fails.
    """
    slots, folded, steps = list(piece.tape.slots), set(given), list[Step]()
    for slot, value in given.items():
        slots[slot] = value
    for step in piece.tape.steps:
        if type(step) is Guard and step.slot in folded:
            if outcome(slots[step.slot]) != outcome(step.value):
                return None
        elif (
            type(step) is Call
            and not folded.isdisjoint(step.inputs)
            and all(slots[i] is not None for i in step.inputs)
        ):
            with np.errstate(all="ignore"):
                results = step.operation.run(*(slots[i] for i in step.inputs))
            for slot, value in zip(step.outputs, results, strict=True):
                slots[slot] = value
            folded.update(step.outputs)
        else:
            steps.append(step)
    used = {slot for step in steps if type(step) is Call for slot in step.inputs}
    used.update(step.slot for step in steps if type(step) is Guard)
    used.update(slot for _, slot in piece.stores)
    used.update(slot for results in piece.results.values() for slot, _ in results)
    slots = [value if slot in used else None for slot, value in enumerate(slots)]
    return replace(piece, tape=Tape(steps, slots, piece.tape.loads))


def for_its_turn(piece: Piece, formulas: Formulas, numbers: Mapping[int, int]) -> Piece:
    """:param numbers: of the piece's slots, by those of the whole tape."""
    parameters = {numbers[s]: term for s, term in formulas.parameters.items() if s in numbers}
    given = {slot: piece.tape.slots[slot] for slot in parameters}
    result = _with_parameters(piece, given) if given else replace(piece)
    assert result is not None
    if formulas.is_reusable and piece.onward is not None:
        result.template = Template(piece, formulas, parameters)
    return result


def unpacked(piece: Piece) -> Piece:
    """An equal piece that loads and stores each register alone, and so fits any other piece."""
    if not any(type(r.name) is Several for r in (*piece.loads, *dict(piece.stores))):
        return piece
    tape = Tape([], list(piece.tape.slots))
    loads, stores = list[Register](), list[tuple[Register, int]]()
    for register, load in zip(piece.loads, piece.tape.loads, strict=True):
        slots = [load.slot]
        if type(register.name) is Several:
            slots = [tape.new_slot() for _ in register.parts]
            tape.steps.append(Call(_stacking(*register[1:]), slots, [load.slot]))
        loads += register.parts
        tape.loads += [Load(slot, *r[1:]) for slot, r in zip(slots, register.parts, strict=True)]
    tape.steps += piece.tape.steps
    for register, slot in piece.stores:
        is_array = type(register.name) is Several
        slots = list(tape.call(_unstacking(*register[1:]), [slot])) if is_array else [slot]
        stores += zip(register.parts, slots, strict=True)
    return replace(piece, tape=tape, loads=loads, stores=stores)


@functools.lru_cache(maxsize=256)
def _stacking(aval: Any, smooth: bool) -> Operation:
    with jax.enable_x64(True):
        return lookup.alone(
            lambda *xs: stack([*xs]), ((aval.update(shape=()), smooth),) * aval.size
        )


@functools.lru_cache(maxsize=256)
def _unstacking(aval: Any, smooth: bool) -> Operation:
    with jax.enable_x64(True):
        return lookup.alone(unstack, ((aval, smooth),))
