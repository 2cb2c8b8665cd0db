"""Rewrites the tape of a path into one without some sites, and one that draws those back."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_npimcmc.ir.graph import ancestors
from numpyro_npimcmc.ir.ops import FLOAT
from numpyro_npimcmc.ir.separation import Inseparable
from numpyro_npimcmc.model import sites
from numpyro_npimcmc.model.summing.conditional import Conditional
from numpyro_npimcmc.target import Path, held
from numpyro_npimcmc.tracing import lookup
from numpyro_npimcmc.tracing.flat import FlatTape
from numpyro_npimcmc.tracing.operation import Operation, shaped
from numpyro_npimcmc.tracing.piece import Piece
from numpyro_npimcmc.tracing.recording import Recording
from numpyro_npimcmc.tracing.tape import Call, Guard, Load, Read, Step, Tape, scalar_or_array
from numpyro_npimcmc.tracing.whole import whole_results


class _SummedSite(NamedTuple):
    read: Read
    conditional: Conditional
    arguments: list[int]  # the slots that the conditional's operations take


class Rewriting:
    """Sums sites out of one path. Each piece that it gives is a whole path, without joins."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._tape, self._results = whole_results([block.piece for block in path.blocks])
        self._terms = [slot for slot, _ in self._results["terms"]]
        self._summed: list[_SummedSite] = []
        self._guarded = Tape([*self._tape.steps], [*self._tape.slots])  # as it was recorded

    def discrete_reads(self, names: Collection[str]) -> list[Read]:
        """Those of the named sites, the last first, which is the order in which to sum them."""
        reads = [read for read in reversed(self._guarded.reads) if read.keys]
        return [read for read in reads if read.keys[0].discrete and read.keys[0].site in names]

    def sum_out(self, read: Read) -> None:
        """Changes nothing if it raises :class:`Inseparable`."""
        tape, calls = self._tape, _calls_after(self._tape.steps, read.slot)
        used = {slot for call in calls for slot in call.inputs}
        others = [r for r in tape.reads if r is not read and r.keys and r.keys[0].discrete]
        # Another discrete site that depends on this one would need intervals for each value.
        if any(r.slot in used for r in others) or self._first_guard_on([read]) is not None:
            raise Inseparable
        changed = {slot for call in calls for slot in call.outputs}
        terms = [slot for slot in self._terms if slot in changed]
        part, own_terms, arguments = _part_between(tape, read, terms)
        conditional = Conditional(part, own_terms)
        last = max(i for i, slot in enumerate(self._terms) if slot in changed)
        (self._terms[last],) = conditional.total.call(tape, arguments)
        self._terms = [slot for slot in self._terms if slot not in changed]
        _fix(tape, read)
        self._summed.append(_SummedSite(read, conditional, arguments))

    def summed(self) -> Piece:
        """Gives the weight with the sites summed out, and does not read them."""
        tape = Tape([*self._tape.steps], [*self._tape.slots])
        results = {what: self._of_other_sites(what) for what in ("integers", "intervals")}
        results |= {"terms": [(slot, 1) for slot in self._terms], "values": []}
        return self._piece(tape, _add_up(tape, self._terms), results)

    def drawing(self) -> Piece:
        """Reads what :meth:`summed` does, and then a uniform draw for each summed element.

        In place of a weight, it gives the log probability of what it drew, and then the held
        coordinates in the order of those reads.
        """
        tape, renamed = Tape([*self._tape.steps], [*self._tape.slots]), dict[int, int]()
        chances, drawn = [], []
        for read, conditional, arguments in reversed(self._summed):
            tape.steps.append(uniform := read._replace(slot=tape.new_slot()))
            inputs = [*(renamed.get(slot, slot) for slot in arguments), uniform.slot]
            renamed[read.slot], chance = conditional.draw.call(tape, inputs)
            for call in _calls_after(self._tape.steps, read.slot):  # now with the drawn values
                outputs = tape.call(call.operation, [renamed.get(i, i) for i in call.inputs])
                renamed.update(zip(call.outputs, outputs, strict=True))
            chances.append(chance)
            drawn.append((renamed[read.slot], len(read.keys)))
        piece = self._piece(tape, _add_up(tape, chances), {"drawn": drawn})
        piece.results["weight"] += piece.results.pop("drawn")
        return piece

    def dead_end(self, reads: Sequence[Read]) -> Piece:
        """For a path on which summing fails: its guards, up to the first that needs the reads."""
        tape, guard = (
            Tape([*self._guarded.steps], [*self._guarded.slots]),
            self._first_guard_on(reads),
        )
        for read in reads:
            _fix(tape, read)
        end = next((i for i, step in enumerate(tape.steps) if step is guard), len(tape.steps))
        return self._piece(tape, 0, {}, dead_end=end)

    def _first_guard_on(self, reads: Sequence[Read]) -> Guard | None:
        """The first whose outcome depends on the values of these sites, once they are held."""
        tape = self._guarded
        calls = [call for read in reads for call in _calls_after(tape.steps, read.slot)]
        changed = {slot for call in calls for slot in call.outputs}
        if guards := [guard for guard in tape.guards if guard.slot in changed]:
            flat = FlatTape(tape, [], checks=True, all_held=True)
            inputs = {flat.inputs[read.slot] for read in reads}
            guards = [g for g in guards if inputs.intersection(ancestors([flat.guarded(g.slot)]))]
        return guards[0] if guards else None

    def _of_other_sites(self, what: str) -> list[tuple[int, int]]:
        """Of results that come in the order of the discrete coordinates, those that remain."""
        addresses, names = self._path.discrete, {each.read.keys[0].site for each in self._summed}
        each = sum(size for _, size in self._results[what]) // max(len(addresses), 1)
        kept, position = [], 0
        for slot, size in self._results[what]:
            if size and addresses[position].site not in names:
                kept.append((slot, size))
            position += size and size // each
        return kept

    def _piece(
        self,
        tape: Tape,
        weight: int,
        results: Mapping[str, Sequence[tuple[int, int]]],
        dead_end: int | None = None,
    ) -> Piece:
        values: list[Any] = [0.0] * len(tape.slots)  # a recording only looks at their sizes
        for slot, size in (pair for pairs in results.values() for pair in pairs):
            values[slot] = np.empty(size)
        slots = {what: [slot for slot, _ in pairs] for what, pairs in results.items()}
        (piece,) = Recording(tape, values, weight, slots, [], self._path, dead_end, True).pieces()
        return piece


def _calls_after(steps: Sequence[Step], slot: int) -> list[Call]:
    """The calls that use the slot, directly or not."""
    changed, calls = {slot}, []
    for step in steps:
        if isinstance(step, Call) and not changed.isdisjoint(step.inputs):
            changed.update(step.outputs)
            calls.append(step)
    return calls


def _fix(tape: Tape, read: Read) -> None:
    """Replaces a read by a constant, for the guards that use it but do not depend on it."""
    tape.steps = [step for step in tape.steps if step is not read]
    tape.slots[read.slot] = scalar_or_array(np.full(read.shape, held(0)))


def _part_between(
    tape: Tape, read: Read, terms: Sequence[int]
) -> tuple[Tape, list[int], list[int]]:
    """The steps between a read and some terms, as a tape of their own, numbered afresh.

    Also returns the terms' new slots, and the old slots of what the new tape loads.
    """
    part, loaded = Tape(), list[int]()
    slots = {read.slot: part.new_slot()}
    part.steps.append(Read((), read.shape, slots[read.slot]))
    calls = _calls_after(tape.steps, read.slot)
    for call in Tape([*calls]).needed_for(terms):
        assert isinstance(call, Call)
        for slot, (aval, smooth) in zip(call.inputs, call.operation.signature, strict=True):
            if slot not in slots:
                slots[slot] = part.new_slot(tape.slots[slot])
                if tape.slots[slot] is None:
                    part.loads.append(Load(slots[slot], aval, smooth))
                    loaded.append(slot)
        outputs = part.call(call.operation, tuple(slots[slot] for slot in call.inputs))
        slots.update(zip(call.outputs, outputs, strict=True))
    return part, [slots[slot] for slot in terms], loaded


def _add_up(tape: Tape, terms: Sequence[int]) -> int:
    total = tape.new_slot(0.0)
    for term in terms:
        (total,) = tape.call(_addition(), [total, term])
    return total


@functools.cache
def _addition() -> Operation:
    with jax.enable_x64(True), lookup.no_folding():
        return lookup.alone(sites.add, ((shaped((), FLOAT), True),) * 2)
