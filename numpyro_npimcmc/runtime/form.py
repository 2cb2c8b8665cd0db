"""The code that blocks share when they differ in nothing but constants and registers."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc.native.records import Records
from numpyro_npimcmc.runtime.blocks import ALL_HELD, GRADIENT, RESULTS, VALUES, WEIGHT, Code
from numpyro_npimcmc.runtime.code_cache import CodeCache
from numpyro_npimcmc.runtime.pattern import can_vary, is_same
from numpyro_npimcmc.runtime.program import Program
from numpyro_npimcmc.tracing.piece import Piece
from numpyro_npimcmc.tracing.tape import Load, Tape

MANY_DISCRETE = 32
"""With so many discrete coordinates, it pays to have separate code for when all are held."""


class Form:
    """The programs for one sequence of steps at one set of sizes, as in the turns of a loop.

    :param varying: the slots of the constants that differ among its blocks. Each block loads its
        own values for them, as it does registers.
    """

    def __init__(self, piece: Piece, varying: list[int], cache: CodeCache) -> None:
        self._piece, self.varying, self._cache = piece, varying, cache
        self._fixed = {slot: x for slot, x in piece.constants.items() if slot not in varying}
        slots = piece.tape.slots
        loads = [Load(slot, _aval(slots[slot]), False) for slot in varying]
        fixed = [self._fixed.get(slot) for slot in range(len(slots))] if varying else slots
        self.tape = Tape(piece.tape.steps, fixed, [*piece.tape.loads, *loads])
        self.code = Records[Code | None]([None] * (ALL_HELD + 2))
        self.programs: dict[int, Program] = {}
        self.blind: set[int] = set()  # the positions at which the gradient is incomplete
        self.when_common: Callable[[], None] | None = None  # called once, after many calls

    def generalised(self, piece: Piece) -> "Form":
        """A form for a piece of the same structure, which also serves those that this one does."""
        constants = piece.constants
        differing = [slot for slot, x in self._fixed.items() if not is_same(x, constants[slot])]
        varying = sorted([*self.varying, *differing])
        if not all(_can_vary(constants[slot], self._piece.tape.slots[slot]) for slot in varying):
            return Form(piece, [], self._cache)
        return Form(piece, varying, self._cache) if differing else self

    def prepare(self, index: int) -> None:
        """Makes the program for one of ``RESULTS``, to which ``ALL_HELD`` may have been added."""
        piece, (all_held, what) = self._piece, divmod(index, ALL_HELD)
        if all_held and len(piece.path.discrete) < MANY_DISCRETE:
            if what not in self.programs:
                self.prepare(what)
            program = self.programs[what]
        elif what == GRADIENT and not piece.dead_end:
            program = self._differentiate(bool(all_held))
        else:
            tape, weight = self.tape, {s for r, s in piece.stores if r.name == "weight"}
            stores = [(slot, register.aval.size) for register, slot in piece.stores]
            if weight and what != WEIGHT:  # nothing will read it, so its terms need no code
                tape = Tape(tape.steps, [*tape.slots, 0.0], tape.loads)
                stores = [(len(tape.slots) - 1 if s in weight else s, size) for s, size in stores]
            results = piece.results.get(RESULTS[what], [])
            approximate = weight | {slot for slot, _ in results if what != VALUES}
            program = Program(tape, results, stores, True, bool(all_held), approximate, self._cache)
        program.when_common = self._call_once
        self.programs[index], self.code[index] = program, program.code

    def _call_once(self) -> None:
        if self.when_common is not None:
            call, self.when_common = self.when_common, None
            call()

    def _differentiate(self, all_held: bool) -> Program:
        """The cotangents of the stores come in as loads, and those of the loads go out."""
        piece, tape = self._piece, self.tape
        weight, seeds = piece.results["weight"], list[tuple[int, Load | None]]()
        tape = Tape(tape.steps, list(tape.slots), list(tape.loads))
        for register, slot in piece.stores:
            if register.smooth:
                tape.loads.append(Load(tape.new_slot(), register.aval, True))
                seeds.append((slot, tape.loads[-1]))
        smooth = [load for load in self.tape.loads if load.smooth]
        tape, gradient, stops = tape.with_gradient(
            [*seeds, *((slot, None) for slot, _ in weight)], smooth
        )
        self.blind = tape.sources(stops)
        sizes = [*(len(read.keys) for read in tape.reads), *(load.aval.size for load in smooth)]
        pairs, count = list(zip(gradient, sizes, strict=True)), len(tape.reads)
        results, checks = [*weight, *pairs[:count]], piece.onward is None
        approximate = {slot for slot, _ in (*weight, *pairs)}
        return Program(tape, results, pairs[count:], checks, all_held, approximate, self._cache)


def _aval(value: Any) -> Any:
    return jax.core.ShapedArray(np.shape(value), np.asarray(value).dtype)


def _can_vary(a: Any, b: Any) -> bool:
    return type(a) is type(b) and can_vary(a) and np.asarray(a).dtype == np.asarray(b).dtype
