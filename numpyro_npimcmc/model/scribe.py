"""Adds real runs to a model's graph, and decides when its paths should join."""

import functools
from collections import Counter
from typing import Any

from numpyro_npimcmc._support.garbage import collection_paused
from numpyro_npimcmc._support.limits import Meter
from numpyro_npimcmc.alerts import SlowModelWarning
from numpyro_npimcmc.errors import unrepeatable
from numpyro_npimcmc.model import noise
from numpyro_npimcmc.model.handler import Mode, Run
from numpyro_npimcmc.model.joining import Joining
from numpyro_npimcmc.model.oracle import Results
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.model.taping import Taping
from numpyro_npimcmc.runtime.flow import Conflict, Flow, Recorded
from numpyro_npimcmc.target import Coordinates, SiteGroup, zero_extended
from numpyro_npimcmc.tracing.joins.forking import Forking
from numpyro_npimcmc.tracing.joins.lessons import Lessons
from numpyro_npimcmc.tracing.recorder import Recorder
from numpyro_npimcmc.tracing.recording import Recording

STEPS_TO_RECHECK = 400
"""The n-th form in use is recorded again, for about this many steps over n, and at least once."""
SPOT_CHECKS = 16  # every so many recordings, one is repeated at once, in search of randomness
PATIENCE, SHARE_OF_TIME = 10.0, 0.5
"""A model is warned about when new paths have taken so many seconds, and this share of the time."""
MANY_RECORDINGS = 500
"""It must also have needed this many real runs: four times as many if its paths join, and a
fifth as many if something is known to keep them apart.
"""


class Scribe:
    def __init__(self, target: ReplayTarget, flow: Flow, lessons: Lessons) -> None:
        self._target, self._flow, self.lessons = target, flow, lessons
        lessons.listeners.append(flow.clear)
        self._generators, self._forking = noise.Generators(target.model), Forking()
        self.joining, self._rechecked = Joining(target, flow, lessons, self._watch), 0
        self.blind: set[SiteGroup] = set()  # whose draws have left JAX
        self._last_point: Coordinates = {}  # of a run that was recorded whole
        flow.overhead.listener = self._warn_if_slow

    @collection_paused()
    def record(self, x: Coordinates) -> Recording:
        self._generators.mark()
        with self._flow.overhead.counted():
            run, recording = self.joining.record(x) or self._record_whole(x)
        if run.overrun:
            raise run.overrun
        self._generators.check(functools.partial(self._attempt, _origin(recording, x)))
        if recording.holds_for is not None:
            self.blind.update(address.site_group for address in recording.path.blind)
            self._target.warn(
                SlowModelWarning(
                    f"At {run.backend.escape[1]} a continuous draw leaves JAX, so the model has to "
                    "be run for every evaluation. The result stays exact. It would be much faster "
                    "with `jax.numpy` on that line, or with the call inside `jax.pure_callback`."
                )
            )
        else:
            self._last_point = _origin(recording, x)
        return recording

    @collection_paused()
    def patch(self, x: Coordinates, known: list[Recorded]) -> bool:
        """Tries to record only what the graph lacks after the known blocks."""
        with self._flow.overhead.counted():
            return self.joining.patch(x, known)

    def _warn_if_slow(self) -> None:
        """It may be called in the middle of a walk, and so must not begin another."""
        overhead, lessons = self._flow.overhead, self.lessons
        if overhead.seconds <= PATIENCE or self.blind:  # the latter has had its own warning
            return
        factor = 0.2 if lessons.retired or lessons.obstacle else 4 if lessons.active else 1
        has_many_paths = self._flow.recordings > factor * MANY_RECORDINGS
        if has_many_paths and overhead.seconds > SHARE_OF_TIME * overhead.elapsed:
            overhead.listener = None
            self._explain(zero_extended(self._last_point))

    def as_written(self, x: Coordinates) -> Recording:
        return Taping(self._attempt(x)).finish()

    def _attempt(self, x: Coordinates) -> Run:
        return self._target.attempt(zero_extended(x))

    def _record_whole(self, x: Coordinates) -> tuple[Any, Recording]:
        run: Any = self._target.attempt(x)
        recording, lessons = Taping(run).finish(), self.lessons
        if lessons.active:  # this one run could not have joins
            return run, recording
        may_join = run.may_join and not lessons.retired
        if may_join and run.backend.escape:
            lessons.begin()  # the rewritten model may keep it: in NumPy, or in text for show alone
            return self.joining.record(x) or self._record_whole(x)
        try:
            added = self._flow.add(recording, strict=False)
        except Conflict:
            raise unrepeatable() from None
        for block in self._watch(added, run, recording, x):
            if _is_spot_check(self._flow.recordings):
                self._compare(block, _origin(recording, x), Results.of(recording))
            sites = run.backend.deciding_sites
            if may_join and self._forking.should_join(block.piece.tape, sites):
                lessons.begin()
        return run, recording

    def _watch(
        self, added: list[Recorded], run: Any, recording: Recording, x: Coordinates
    ) -> list[Recorded]:
        """Returns those that are complete."""
        if not added:
            return []
        first = (_origin(recording, x), Results.of(recording), self._target.mode)
        for block in added:
            if block.dead_end:
                block.overrun = None if run.backend.escape else run.overrun
            elif block.form.when_common is None:  # a recording freezes whatever was random in it
                block.form.when_common = functools.partial(self._recheck, block, *first)
        return [block for block in added if not block.dead_end]

    def _recheck(self, block: Recorded, origin: Coordinates, then: Results, mode: Mode) -> None:
        """It is called in the middle of a walk, and so must not begin another."""
        if mode == self._target.mode and not self.lessons.active and block in self._flow:
            self._rechecked += 1
            steps = 20 + len(block.piece.tape.steps)
            for _ in range(1 + STEPS_TO_RECHECK // (self._rechecked * steps)):
                self._compare(block, origin, then)

    def _compare(self, block: Recorded, origin: Coordinates, then: Results) -> None:
        again = self.as_written(origin)
        for piece in again.pieces():
            # A cache in the model may change the steps of a run, if not its results.
            is_excused = piece.structure != block.structure and then.agrees(Results.of(again))
            if not (is_excused or block.repeats(piece)):
                raise unrepeatable()

    def _explain(self, x: Coordinates) -> None:
        lines = Counter[str]()

        def make_recorder(x: Coordinates, meter: Meter) -> Recorder:
            return Recorder(x, meter, lines)

        self._target.attempt(x, make_backend=make_recorder)
        lessons = self.lessons
        why = lessons.retired or lessons.obstacle or "its state differs from path to path"
        for line, _ in lines.most_common(1):
            self._target.warn(
                SlowModelWarning(
                    f"The model keeps taking new paths at {line}, and recording and compiling them "
                    "takes most of the time. "
                    f"They do not join again, for {why}. Keep what depends on a branch "
                    "in numbers, or in lists and arrays of them, or write the branch with "
                    "`jnp.where`."
                )
            )


def _origin(recording: Recording, x: Coordinates) -> Coordinates:
    return {address: x[address] for address in recording.path.addresses}


def _is_spot_check(count: int) -> bool:
    return count <= SPOT_CHECKS / 4 or count % SPOT_CHECKS == 0
