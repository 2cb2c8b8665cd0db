"""Makes a recording of one run, as the model was written or with joins."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

from numpyro_npimcmc._support.limits import Limit
from numpyro_npimcmc.model.handler import Run
from numpyro_npimcmc.target import Origin, Path
from numpyro_npimcmc.tracing.cuts import Cut, Key, Register
from numpyro_npimcmc.tracing.formulas import Formulas
from numpyro_npimcmc.tracing.joins import stacks
from numpyro_npimcmc.tracing.joins.joiner import Joiner, Skim
from numpyro_npimcmc.tracing.joins.lessons import Lessons
from numpyro_npimcmc.tracing.recorder import Recorder
from numpyro_npimcmc.tracing.recording import Recording


class Taping:
    """Follows a run whose backend is a recorder."""

    _skim: Skim | None = None

    def __init__(self, run: Run) -> None:
        assert isinstance(run.backend, Recorder)
        self.run, self.recorder = run, run.backend
        self._cuts: list[Cut] = []
        self._slots: dict[str, list[int]] = {what: [] for what in run.results if what != "weight"}

    def with_joins(self, model: Callable[[], Any], lessons: Lessons) -> Callable[[], Any]:
        joiner = Joiner(lessons, self.recorder, self._cut, Run, self._skim)
        return functools.partial(joiner.run, model)

    def _cut(self, key: Key, live: Mapping[Register, int], formulas: Formulas) -> None:
        run, recorder = self.run, self.recorder
        if run.may_join:
            run.log_weight = weight = recorder.vary(recorder.lift(run.log_weight), smooth=True)
            live = {**live, Register("weight", weight.aval.strip_weak_type(), True): weight.slot}
            self._note_results()
            counts = {what: len(slots) for what, slots in self._slots.items()}
            steps = len(recorder.tape.steps)
            arrays = stacks.begin_block(recorder, live.values())
            self._cuts.append(Cut(key, live, steps, counts, len(run.sites), formulas, arrays))

    def _note_results(self) -> None:
        """Before a later guard can make constants of them."""
        results = self.run.results
        for what, slots in self._slots.items():
            slots += [self.recorder.lift(y).slot for y in results[what][len(slots) :]]

    def finish(self) -> Recording:
        run, recorder = self.run, self.recorder
        self._note_results()
        tape, lost = recorder.tape, recorder.lost_gradients
        addresses = [key for read in tape.reads for key in read.keys]
        origins = dict(zip(run.addresses, run.origins, strict=True))
        blind = frozenset(tape.sources(lost) if lost else ())
        path = Path(addresses, run.sites, blind, [origins.get(key, Origin()) for key in addresses])
        path.near = frozenset(recorder.meter.near)
        holds_for, complete = None, not run.stopped
        if recorder.escape is not None:
            holds_for = recorder.escape[0]
        else:
            path.cost = tape.cost
            if run.overrun and self._cuts and run.overrun.limit not in (Limit.COUNT, Limit.ARRAY):
                complete = False  # a shorter way to the same join would not have passed it
            elif run.overrun:
                holds_for = len(tape.steps)
        weight = recorder.lift(run.log_weight).slot
        return Recording(
            tape, recorder.values, weight, self._slots, self._cuts, path, holds_for, complete
        )


class Rejoined(BaseException):
    """Ends a run whose rest the graph is likely to know."""


class Astray(BaseException):
    """Ends a run that was expected at another join."""


class Patching(Taping):
    """Records only what a graph lacks: from one of its joins, until the run meets another.

    :param key: of the first of those. The run skims that far.
    """

    def __init__(
        self, run: Run, skim: Skim, key: Hashable, is_known: Callable[[Key], bool]
    ) -> None:
        super().__init__(run)
        self._skim, self._key, self._is_known, run.skims = skim, key, is_known, True

    def _cut(self, key: Key, live: Mapping[Register, int], formulas: Formulas) -> None:
        super()._cut(key, live, formulas)
        if not self.run.skims and self._is_known(key):
            raise Rejoined
        if self.run.skims and not (key == self._key and self._cuts):
            raise Astray
        self.run.skims = False

    def finish(self) -> Recording:
        return dataclasses.replace(super().finish(), has_start=False)
