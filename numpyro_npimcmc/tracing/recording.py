"""One real run of a model, and the pieces that its joins cut it into."""

import functools
import itertools
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.target import Address, Origin, Path, Site, address
from numpyro_npimcmc.tracing import lookup
from numpyro_npimcmc.tracing.formulas import Formulas
from numpyro_npimcmc.tracing.operation import Operation
from numpyro_npimcmc.tracing.tape import Call, Guard, Load, Read, Step, Tape, flatten, outcome
from numpyro_npimcmc.tracing.translate import widen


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
            piece if begin.formulas is None else _for_its_turn(piece, begin.formulas, copy.numbers)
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


def _for_its_turn(piece: Piece, formulas: Formulas, numbers: Mapping[int, int]) -> Piece:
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
