"""What the steps of one path show about a model. Another path may be different."""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.ir.degree import CONSTANT, LINEAR, QUADRATIC, degrees
from numpyro_npimcmc.ir.ops import Kind
from numpyro_npimcmc.runtime.flow import is_from_graph
from numpyro_npimcmc.target import Address, Coordinates, Path, SiteGroup
from numpyro_npimcmc.tracing.function import Function
from numpyro_npimcmc.tracing.tape import Call, Guard, Read, Step, look_up
from numpyro_npimcmc.tracing.whole import whole_tape

_ROUNDING = {"round_where", "to_single", "is_single", "and"}  # what may surround an addition


class Summand(NamedTuple):
    """The slot of a term that goes into a running sum, and the coordinate that sets it."""

    slot: int
    address: Address
    parameters: frozenset[Address]  # the other sites that it depends on, by their first coordinate


def is_recorded(path: Path) -> bool:
    """Whether the graph has all of the path."""
    return is_from_graph(path) and not path.blocks[-1].dead_end


class Structure:
    @classmethod
    def of(cls, path: Path) -> "Structure | None":
        return cls(path) if is_recorded(path) else None

    def __init__(self, path: Path) -> None:
        self._tape, self._terms = whole_tape([block.piece for block in path.blocks])

    def is_gaussian(self, addresses: Collection[Address]) -> bool:
        """Whether the log weight is quadratic in these coordinates, and they decide no branch."""
        found: dict[int, int] = {}
        for step in self._tape.steps:
            if type(step) is Read:
                found[step.slot] = LINEAR if step.keys and step.keys[0] in addresses else CONSTANT
            elif type(step) is Call:
                if any(given := tuple(found.get(slot, CONSTANT) for slot in step.inputs)):
                    results = _degrees(step.operation.function, given)
                    found.update(zip(step.outputs, results, strict=True))
            elif type(step) is Guard and found.get(step.slot):
                return False
        return max((found.get(slot, CONSTANT) for slot in self._terms), default=0) == QUADRATIC

    def running_sums(self) -> dict[SiteGroup, Summand]:
        """The site groups whose coordinates each set one term of a sum, of which the model uses
        more than the total. That is a cumulative sum, or a chain of additions or subtractions.
        """
        sources: dict[int, frozenset[Address]] = {}  # the first coordinate of each site
        uses = defaultdict[int, list[Step]](list)  # a copy, as at a join, has its original's list
        candidates: list[tuple[Summand, int | None]] = []  # with the sum of the earlier terms
        for step in self._tape.steps:
            if type(step) is Read:
                sources[step.slot] = frozenset(a for a in step.keys[:1] if not a.discrete)
            elif type(step) is Guard:
                uses[step.slot].append(step)
            elif type(step) is Call:
                given = [sources.get(slot, frozenset()) for slot in step.inputs]
                for slot, (_, smooth) in zip(step.outputs, step.operation.results, strict=True):
                    sources[slot] = frozenset().union(*given * smooth)
                if _is_copy(step.operation.function):
                    uses[step.outputs[0]] = uses[step.inputs[0]]
                else:
                    for slot in step.inputs:
                        uses[slot].append(step)
                candidates += _summands(step, given)
        found = {
            summand.address.site_group: summand
            for summand, partial_sum in reversed(candidates)
            if partial_sum is None or len(uses[partial_sum]) > 1
        }
        return {  # a callback may not expect the values that a table asks for
            site_group: summand
            for site_group, summand in found.items()
            if all(call.operation.function.is_cheap for call in self._calls_for(summand))
        }

    @np.errstate(all="ignore")
    def tabulate(
        self, summand: Summand, address: Address, x: Coordinates, grid: Iterable[float]
    ) -> np.ndarray:
        """For each value of a site's first coordinate, a row with the elements of the summand."""
        slots, rows = self._tape.slots.copy(), []
        for read in self._tape.reads:
            slots[read.slot] = look_up(x, read.keys, read.shape)
        (read,) = (read for read in self._tape.reads if address in read.keys[:1])
        site, varying, calls = {a: x[a] for a in read.keys}, {read.slot}, []
        for call in self._calls_for(summand):
            if varying.isdisjoint(call.inputs):
                _run(call, slots)
            else:
                varying.update(call.outputs)
                calls.append(call)
        for site[address] in grid:
            slots[read.slot] = look_up(site, read.keys, read.shape)
            for call in calls:
                _run(call, slots)
            rows.append(np.ravel(slots[summand.slot]))
        return np.array(rows)

    def _calls_for(self, summand: Summand) -> list[Call]:
        return [s for s in self._tape.needed_for([summand.slot], guards=False) if type(s) is Call]


def _run(call: Call, slots: list[Any]) -> None:
    results = call.operation.run(*[slots[i] for i in call.inputs])
    slots[call.outputs[0] : call.outputs[-1] + 1] = results


def _summands(
    call: Call, sources: list[frozenset[Address]]
) -> Iterator[tuple[Summand, int | None]]:
    function = call.operation.function
    if _is_cumulative_sum(function):
        for slot, addresses in zip(call.inputs, sources, strict=True):
            if rows := [a for a in addresses if a.index or a.site != a.site_group[0]]:
                yield Summand(slot, own := max(rows, key=repr), addresses - {own}), None
    elif _is_addition_of_scalars(function):
        for term, rest in ((0, 1), (1, 0)):
            earlier = {a.site_group for a in sources[rest] - sources[term]}
            new = [a for a in sources[term] - sources[rest] if a.site_group in earlier]
            if len(new) == 1:
                yield (
                    Summand(call.inputs[term], new[0], sources[term] - {new[0]}),
                    call.inputs[rest],
                )


@functools.lru_cache(maxsize=4096)
def _degrees(function: Function, given: tuple[int, ...]) -> list[int]:
    return degrees(function.inputs, function.outputs, given)


def _arithmetic(function: Function) -> list[str]:
    ops = [node.op for node in function.nodes if node.op and node.op.kind is not Kind.REARRANGE]
    return [op.name for op in ops if op.name not in _ROUNDING]


def _is_copy(function: Function) -> bool:
    return len(function.inputs) == len(function.outputs) == 1 and not _arithmetic(function)


def _is_cumulative_sum(function: Function) -> bool:
    return len(function.inputs) == 1 and _arithmetic(function) == ["cumsum"]


def _is_addition_of_scalars(function: Function) -> bool:
    is_binary = len(function.inputs) == 2 and not function.outputs[0].shape
    return is_binary and _arithmetic(function) in (["add"], ["sub"])
