"""Decides for each live number and array whether it goes into the key or into a register."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc.ir.ops import PLAIN, widened
from numpyro_npimcmc.tracing.cuts import Register
from numpyro_npimcmc.tracing.formulas import Term, form_of
from numpyro_npimcmc.tracing.joins import hosted
from numpyro_npimcmc.tracing.joins.calls import Hooks
from numpyro_npimcmc.tracing.joins.description import Digests, Place, Tokens, Undescribable
from numpyro_npimcmc.tracing.joins.hosted import Hosted
from numpyro_npimcmc.tracing.joins.lessons import Number, Technique
from numpyro_npimcmc.tracing.recorder import Recorder
from numpyro_npimcmc.tracing.traced import Traced


class Numbers:
    """They are noted as they are met, and described when it is known what else refers to them.

    :param site: says which descriptions of other runs to learn from. None for none.
    :param registers: those that there must be, whatever the lessons say, by name.
    """

    def __init__(
        self,
        key: Tokens,
        site: Hashable | None,
        hooks: Hooks,
        recorder: Recorder,
        digests: Digests,
        registers: Mapping[Hashable, Register],
    ) -> None:
        self._key, self._site, self._hooks, self._lessons = key, site, hooks, hooks.lessons
        self._recorder, self._digests, self._registers = recorder, digests, registers
        self.live: dict[Register, int] = {}
        self.counters: list[Term] = []
        self._noted: list[tuple[Any, Place, int | None]] = []  # with an array's identity
        self._pinned: set[int] = set()  # arrays that must stay what they are
        self._slots: dict[int, int] = {}
        self._boxes: dict[int, Any] = {}
        self._wrappers: dict[int, Any] = {}  # by the id of an array, itself or the box it came in

    def note(self, value: Any, place: Place) -> None:
        array = hosted.peek(value)
        identity = id(array) if isinstance(array, np.ndarray) else None
        if type(array) is np.ndarray:
            if id(array) in self._key.outside.names:
                self._key.append(("outside", self._key.outside.names[id(array)]))
                return
            if array.base is not None:
                self._note_view(array)
            is_stuck = place.holder is None and place.pins and value is array
            if is_stuck or self._wrappers.setdefault(id(array), value) is not value:
                self._pinned.add(id(array))
        if type(value) is Hosted and value.slice_of is not None:  # it changes with its base
            self._key.append(value.slice_of[1])
            self.note(value.slice_of[0], place.frozen().at(None, None, "base", "base"))
        self._key.append(None)
        self._noted.append((value, place, identity))

    def note_counter(self, term: Term) -> None:
        """Only its form goes into the key's pattern, which the turns of a loop share."""
        if term not in self.counters:
            self.counters.append(term)
        self._key += Term, self.counters.index(term), form_of(term.value)

    def describe(self) -> None:
        for noted in self._noted:
            self._number(*noted)

    def _note_view(self, view: np.ndarray) -> None:
        """A change of a view is one of its base, and of other views."""
        base: Any = view.base
        while isinstance(base, np.ndarray) and base.base is not None:  # as behind a subclass
            base = base.base
        self._pinned.update([id(view), id(base)])
        self._key.refers_to(base)
        if isinstance(base, np.ndarray):
            self._key += view.ctypes.data - base.ctypes.data, view.strides

    def _number(self, value: Any, place: Place, identity: int | None) -> None:
        lessons = self._lessons
        if identity in self._boxes:  # one array under two names
            number, box = self._boxes[identity]
            if place.holder is not None:
                place.set(box)
            elif box is not value:  # such as a distribution, which goes on with the old array
                self._key.append(self._constant(value))
            self._key.append(("again", number))
            return
        if identity in self._key.met:  # it has views
            self._key.append(("base", self._key.met[identity][0]))
        new = self._generalised(value, place) if place.holder is not None else value
        if new is not value:
            place.set(new)
        if identity is not None:
            self._boxes[identity] = len(self._boxes), new
        number = hosted.number_of(new) if _fits_register(new) else None
        if number is not None and hosted.is_dynamic(new):
            token: Hashable = self._register(new, number, place)
        elif hosted.is_dynamic(new):
            raise Undescribable(f"a traced array of {new.dtype}")
        else:
            token = self._constant(new)
        if hosted.is_counted(new):
            self.note_counter(new.term)
        else:
            self._key += number, token, type(new) is Hosted and new.is_shared
        if self._site is not None and place.holder is not None and number is not None:
            first = lessons.seen.setdefault((self._site, place.name), (number, token))
            if first != (number, token):
                self._learn(place, first[0], number)

    def _generalised(self, value: Any, place: Place) -> Any:
        """The value as the lessons want it at this place."""
        lessons, recorder = self._lessons, self._recorder
        wide = lessons.widened.get(place.position)
        wanted = self._registers.get(place.name)
        if not (wide or wanted or place.position in lessons.varying) or not _fits_register(value):
            return value
        if not (lessons.allows(Technique.VALUE, place.position) or wanted):
            return value
        number = hosted.number_of(value)
        if wide and number.kind is not np.ndarray and wide.widens(number):
            if number != wide or not hosted.is_dynamic(value):
                traced = recorder.lift(hosted.for_jax(value))
                value = recorder.vary(recorder.cast(traced, wide.aval), wide.smooth)
            self._hooks.widened[id(value)] = value, place.position
        elif not hosted.is_dynamic(value) and number.kind is None:
            value = recorder.vary(recorder.lift(value), bool(wanted and wanted.smooth))
        elif not hosted.is_dynamic(value) and id(hosted.peek(value)) not in self._pinned:
            box = hosted.host(recorder, value)
            if type(value) is not Hosted or number.kind is not np.ndarray:
                return box
            value.traced = box.traced  # others may hold this box too
        elif id(value) in self._hooks.arrays:  # it can be hosted before anything else refers to it
            lessons.learn(lessons.filled, self._hooks.arrays[id(value)][1])
        return value

    def _register(self, value: Any, number: Number, place: Place) -> Hashable:
        """Two registers must never stand for one slot, for in other runs they may differ."""
        traced = value.traced if type(value) is Hosted else value
        if traced._trace is not self._recorder:
            raise Undescribable("a value from an earlier run")
        if traced.slot in self._slots:
            if place.holder is None:
                return "again", self._slots[traced.slot]
            traced = self._recorder.vary(traced, traced.smooth)
            if number.kind is np.ndarray:
                value.traced = traced
            else:
                place.set(Hosted(value.kind, traced) if type(value) is Hosted else traced)
        self._slots[traced.slot] = len(self._slots)
        self.live[Register(place.name, traced.aval, traced.smooth)] = traced.slot
        return Register

    def _constant(self, value: Any) -> Any:
        value = value.value if type(value) is Traced else hosted.peek(value)
        if isinstance(value, int | float | np.generic):
            return type(value), repr(value)
        if isinstance(value, jax.core.Tracer):
            raise Undescribable("a tracer of another transformation")
        return value.dtype, value.shape, self._digests.of(value)

    def _learn(self, place: Place, a: Number, b: Number) -> None:
        lessons, position = self._lessons, place.position
        if a == b:
            lessons.learn(lessons.varying, position)
        elif place.is_among_many and position not in lessons.observed:
            # Items that are each of one of two kinds would make exponentially many keys.
            known = lessons.widened.get(position)
            candidates = [n for n in (known, a, b) if n and n.widens(a) and n.widens(b)]
            if candidates and candidates[0] != known and (not known or candidates[0].widens(known)):
                lessons.widened[position], lessons.is_new = candidates[0], True


def _fits_register(x: Any) -> bool:
    if type(x) is Traced or isinstance(x, jax.Array):
        return widened(x.dtype) in PLAIN
    return hosted.is_host(x)
