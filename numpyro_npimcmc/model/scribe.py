"""Adds real runs to a model's graph, joined where that pays, and keeps checking them.

A join is only an optimisation. If anything about one is in doubt, the model goes on without any.
"""

import functools
import time
from collections import Counter
from typing import Any

import numpy as np

from numpyro_npimcmc.alerts import SlowModelWarning
from numpyro_npimcmc.compiler.flow import Conflict, Flow, Recorded
from numpyro_npimcmc.compiler.recorder import Recorder
from numpyro_npimcmc.compiler.recording import Recording, Uncaptured
from numpyro_npimcmc.errors import unrepeatable
from numpyro_npimcmc.garbage import collection_paused
from numpyro_npimcmc.joins.forking import Forking
from numpyro_npimcmc.joins.joiner import Skim
from numpyro_npimcmc.joins.lessons import Lessons, Observed
from numpyro_npimcmc.limits import Limit, Meter
from numpyro_npimcmc.model import enumeration, noise
from numpyro_npimcmc.model.handler import Mode, Run
from numpyro_npimcmc.model.replay import ReplayTarget, perform
from numpyro_npimcmc.model.taping import Astray, Patching, Rejoined, Taping
from numpyro_npimcmc.target import Coordinates, Family, Path, Supply
from numpyro_npimcmc.walk.walker import Abandoned

STEPS_TO_RECHECK = 400
"""The n-th form in use is recorded again, for about this many steps over n, and at least once."""
SPOT_CHECKS = 16  # every so many recordings, one is checked at once
WHOLE_RUNS = 8  # with joins, before it records parts of runs
PATCHES = 64  # such parts, for each further whole run
MAX_STRAYS = 20  # and those that came to nothing
# It says why recording is slow after so many seconds and runs, if that is this share of the time.
PATIENCE, MANY_RECORDINGS, SHARE_OF_TIME = 10.0, 500, 0.5

Results = tuple[Path, np.ndarray]  # the weight and the values


class Scribe:
    def __init__(self, target: ReplayTarget, flow: Flow, lessons: Lessons) -> None:
        self._target, self._flow, self.lessons = target, flow, lessons
        lessons.listeners.append(flow.clear)
        self._generators, self._forking = noise.Generators(target.model), Forking()
        self._rechecked = self._joined = self._escapes = 0
        self._patches = self._strays = 0
        self.blind: set[Family] = set()  # whose draws have left JAX
        self._began, self._seconds = time.monotonic(), 0.0  # they decide nothing but a warning

    @collection_paused()
    def record(self, x: Coordinates) -> Recording:
        began, before = time.monotonic(), self._flow.recordings
        self._generators.mark()
        run, recording = self._record_with_joins(x) or self._record_whole(x)
        if run.overrun:
            raise run.overrun
        self._generators.check(functools.partial(self._attempt, _origin(recording, x)))
        if recording.holds_for is not None:
            self.blind.update(address.family for address in recording.path.blind)
            self._target.warn(
                SlowModelWarning(
                    f"At {run.backend.escape[1]} a continuous draw leaves JAX, so the model has to "
                    "be run for every evaluation. The result stays exact. It would be much faster "
                    "with `jax.numpy` on that line, or with the call inside `jax.pure_callback`."
                )
            )
        else:
            self._note_time(began, before, x)
        return recording

    def _note_time(self, began: float, before: int, x: Coordinates) -> None:
        if self._flow.recordings > before:
            self._seconds += time.monotonic() - began
            long = max(PATIENCE, SHARE_OF_TIME * (time.monotonic() - self._began))
            many = MANY_RECORDINGS * (4 if self.lessons.active else 1)  # its joins may be many too
            if self._seconds > long and before > many:
                self._explain(x)

    def as_written(self, x: Coordinates) -> Recording:
        return Taping(self._attempt(x)).finish()

    def _attempt(self, x: Coordinates) -> Run:
        return self._target.attempt(Supply(lambda _: 0.0, x))

    def _record_whole(self, x: Coordinates) -> tuple[Any, Recording]:
        run: Any = self._target.attempt(x)
        recording, lessons = Taping(run).finish(), self.lessons
        if lessons.active:  # this one run could not have joins
            return run, recording
        may_join = run.may_join and not lessons.retired
        if may_join and run.backend.escape:
            lessons.begin()  # the rewritten model may keep it: in NumPy, or in text for show alone
            return self._record_with_joins(x) or self._record_whole(x)
        try:
            added = self._flow.add(recording, strict=False)
        except Conflict:
            raise unrepeatable() from None
        for stretch in self._watch(added, run, recording, x):
            if _is_spot_check(self._flow.recordings):
                self._compare(stretch, _origin(recording, x), _results(recording))
            sites = run.backend.deciding_sites
            if may_join and self._forking.is_explosive(stretch.outcomes, sites):
                lessons.begin()
        return run, recording

    def _watch(
        self, added: list[Recorded], run: Any, recording: Recording, x: Coordinates
    ) -> list[Recorded]:
        """Returns those that are complete."""
        if not added:
            return []
        first = (_origin(recording, x), _results(recording), self._target.mode)
        for stretch in added:
            if stretch.dead_end:
                stretch.overrun = None if run.backend.escape else run.overrun
            elif stretch.form.when_common is None:  # a recording freezes whatever was random in it
                stretch.form.when_common = functools.partial(self._recheck, stretch, *first)
        return [stretch for stretch in added if not stretch.dead_end]

    def _recheck(self, stretch: Recorded, origin: Coordinates, then: Results, mode: Mode) -> None:
        """It is called in the middle of a walk, and so must not begin another."""
        if mode == self._target.mode and not self.lessons.active and stretch in self._flow:
            self._rechecked += 1
            steps = 20 + len(stretch.piece.tape.steps)
            for _ in range(1 + STEPS_TO_RECHECK // (self._rechecked * steps)):
                self._compare(stretch, origin, then)

    def _compare(self, stretch: Recorded, origin: Coordinates, then: Results) -> None:
        again = self.as_written(origin)
        for piece in again.pieces():
            # A cache in the model may change the steps of a run, if not its results.
            is_excused = piece.structure != stretch.structure and _agree(then, _results(again))
            if not (is_excused or stretch.repeats(piece)):
                raise unrepeatable()

    # With joins

    def _record_with_joins(self, x: Coordinates) -> tuple[Any, Recording] | None:
        target, lessons = self._target, self.lessons
        while lessons.active:
            if target.mode.sums_out:
                lessons.retire("it has sites that are summed out")
                break
            taping = Taping(run := target.make_run(Recorder(x, Meter(target.max_dim)), target.mode))
            try:
                perform(run, taping.with_joins(target.model, lessons))
                if not lessons.is_new:
                    if run.overrun and run.overrun.limit is Limit.DEPTH:  # it has further frames
                        return None
                    return self._add_joined(run, taping.finish(), x)
            except Abandoned:  # what it did get through need not be run again
                run.stopped = True
                self._keep_part(run, taping, x)
                raise
            except enumeration.Needed:
                target.switch(target.mode._replace(sums_out=True))
                continue
            except Observed as observed:
                lessons.unlearn(observed.positions)
            except Exception as error:
                before = target.mode
                target.attempt(x)  # raises the error, if it is the model's own
                if target.mode == before:
                    lessons.retire(_reason(error))
                continue
            lessons.start_afresh()
        return None

    @collection_paused()
    def patch(self, x: Coordinates, known: list[Recorded]) -> bool:
        """Adds the stretches after the known ones, up to the next known join. That takes a part of
        a run, and checks less than a whole one. Returns False if it did not.
        """
        target, lessons, self._patches = self._target, self.lessons, self._patches + 1
        is_trusted = (
            self._joined >= WHOLE_RUNS and self._patches % PATCHES and self._strays < MAX_STRAYS
        )
        if not (is_trusted and lessons.active and known and known[-1].onward is not None):
            return False
        began, before = time.monotonic(), self._flow.recordings
        run = target.make_run(Recorder(x, Meter(target.max_dim)), target.mode)
        last, folds = known[-1].piece, 2 * self._strays < MAX_STRAYS
        skim = Skim(len(known), {register.name: register for register in last.live if folds})
        taping = Patching(run, skim, last.onward, self._flow.goes_on_from)
        try:
            perform(run, taping.with_joins(target.model, lessons))
        except Rejoined:
            run.stopped = True
        except Observed as observed:
            lessons.unlearn(observed.positions)
        except (Astray, enumeration.Needed, Exception):  # a whole run will tell
            run.skims = True
        finally:
            if lessons.is_new:
                run.skims = True
                lessons.start_afresh()
        if run.skims or run.overrun or taping.recorder.escape:
            self._strays += 1
            return False
        try:
            self._flow.add(taping.finish(), strict=True)
        except (Conflict, Uncaptured) as error:
            lessons.retire(_reason(error))
        self._note_time(began, before, x)
        return True

    def _keep_part(self, run: Run, taping: Taping, x: Coordinates) -> None:
        try:
            if self.lessons.is_new:
                self.lessons.start_afresh()
            else:
                self._add_joined(run, taping.finish(), x)
        except (Conflict, Uncaptured) as error:
            self.lessons.retire(_reason(error))

    def _add_joined(self, run: Run, recording: Recording, x: Coordinates) -> tuple[Any, Recording]:
        self._joined += 1
        self._escapes += bool(run.backend.escape)  # type: ignore[attr-defined]
        if self._escapes > SPOT_CHECKS + self._joined / 2:  # each evaluation is a real run anyway
            self.lessons.retire("a draw leaves JAX")
            return run, recording
        if _is_spot_check(self._joined) and recording.complete and not run.overrun:
            plain = self.as_written(_origin(recording, x))
            if not _agree(_results(recording), _results(plain)):
                raise Conflict
        self._watch(self._flow.add(recording, strict=True), run, recording, x)
        return run, recording

    def audit(self, x: Coordinates) -> bool:
        """If the graph does not agree at ``x``, joins end."""
        if not self.lessons.active or self.agrees(x):
            return True
        self.lessons.retire(_reason(Conflict()))
        return False

    def agrees(self, x: Coordinates) -> bool:
        """Whether the graph gives at ``x`` what the model does, as it was written."""
        evaluate, supply = self._target.evaluate, Supply(lambda _: 0.0, x)
        (path, weight), (_, values) = evaluate("weight", supply), evaluate("values", supply)
        return _agree((path, np.array(weight + values)), _results(self.as_written(x)))

    def _explain(self, x: Coordinates) -> None:
        self._seconds = -np.inf
        lines = Counter[str]()

        def make_recorder(x: Coordinates, meter: Meter) -> Recorder:
            return Recorder(x, meter, lines)

        self._target.attempt(x, make_backend=make_recorder)
        lessons = self.lessons
        why = lessons.retired or lessons.obstacle or "its state differs from path to path"
        for line, _ in lines.most_common(1):
            self._target.warn(
                SlowModelWarning(
                    f"The model keeps taking new paths at {line}, and recording them takes most of "
                    f"the time. They do not join again, for {why}. Keep what depends on a branch "
                    "in numbers, or in lists and arrays of them, or write the branch with "
                    "`jnp.where`."
                )
            )


def _origin(recording: Recording, x: Coordinates) -> Coordinates:
    return {address: x[address] for address in recording.path.addresses}


def _is_spot_check(count: int) -> bool:
    return count <= SPOT_CHECKS / 4 or count % SPOT_CHECKS == 0


def _results(recording: Recording) -> Results:
    return recording.path, np.array(recording.evaluate("weight") + recording.evaluate("values"))


def _agree(these: Results, those: Results) -> bool:
    (a, ours), (b, theirs) = these, those
    is_one_path = (a.addresses, a.sites) == (b.addresses, b.sites)
    return is_one_path and np.allclose(ours, theirs, 1e-4, 1e-4, equal_nan=True)


def _reason(error: Exception) -> str:
    if isinstance(error, Conflict | Uncaptured):
        return "it has state that cannot be seen"
    return f"it fails when its numbers are traced ({type(error).__name__}: {error})"
