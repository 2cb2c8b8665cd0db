"""Adds runs of the rewritten model to the graph, and checks all that they add.

No block is trusted before a run through it has been compared with the model as it was written.
After a disagreement, the one shortcut that caused it is barred, and the graph starts afresh.
"""

import bisect
from collections.abc import Callable, Sequence
from typing import Any

from numpyro_npimcmc._support.limits import Limit, Meter
from numpyro_npimcmc.model import enumeration
from numpyro_npimcmc.model.oracle import Oracle, Results
from numpyro_npimcmc.model.replay import ReplayTarget, perform
from numpyro_npimcmc.model.taping import Astray, Patching, Rejoined, Taping
from numpyro_npimcmc.runtime.flow import Conflict, Flow, Recorded
from numpyro_npimcmc.runtime.walker import Abandoned
from numpyro_npimcmc.target import Coordinates, zero_extended
from numpyro_npimcmc.tracing.cuts import Uncaptured
from numpyro_npimcmc.tracing.joins.joiner import Skim
from numpyro_npimcmc.tracing.joins.lessons import COUNTING, Lessons, Observed, Optimisation
from numpyro_npimcmc.tracing.recorder import Recorder
from numpyro_npimcmc.tracing.recording import Recording

WHOLE_RUNS, WHOLE_BLOCKS = 8, 150
"""Runs are recorded whole until there have been so many, or they have passed so many blocks."""
PATCHES_PER_WHOLE_RUN = 64
MAX_FAILED_PATCHES = 20
SPARE_ESCAPES = 16  # runs in which a draw leaves JAX, beyond half of all, before joins end

UNSEEN_STATE = "it has state that cannot be seen"
OTHER_RESULTS = "it gives other results when its numbers are traced"

OnAdded = Callable[[list[Recorded], Any, Recording, Coordinates], Any]


class Disagreement(Exception):
    """A run of the rewritten model differs from one of the model as it was written."""


class Joining:
    """:param on_added: takes the new blocks of a whole run, the run, its recording and point."""

    def __init__(
        self, target: ReplayTarget, flow: Flow, lessons: Lessons, on_added: OnAdded
    ) -> None:
        self._target, self._flow, self._lessons, self._on_added = target, flow, lessons, on_added
        self._whole_runs = self._whole_blocks = self._escapes = 0
        self._patches = self._failed_patches = 0
        self._counts_late = True  # until a patch goes astray

    def record(self, x: Coordinates, oracle: Oracle | None = None) -> tuple[Any, Recording] | None:
        """A whole run and its recording. None if the run has to be made without joins.

        :param oracle: for this point, if the model has just been run there as it was written.
        """
        target, lessons = self._target, self._lessons
        # A run that a wrong join confused with this one, made to go on as this one does from the
        # join before. If that join confuses the two as well, there is another conflict.
        rival: Coordinates | None = None
        while lessons.active:
            if target.mode.sums_out:
                lessons.retire("it has sites that are summed out")
                break
            point = x
            try:
                if rival is not None:
                    self._add_run(point := zero_extended(rival))
                result = self._add_run(point := x, oracle)
                if not lessons.is_new:
                    return result
            except enumeration.Needed:
                target.switch(target.mode._replace(sums_out=True))
                continue
            except Observed as observed:
                lessons.unlearn(observed.positions)
            except (Conflict, Uncaptured) as error:
                if isinstance(error, Conflict) and error.witness:
                    rival = {**error.witness, **{address: point[address] for address in error.tail}}
                self._bar_join(error)
            except Exception as error:
                before = target.mode
                target.attempt(point)  # raises the error, if it is the model's own
                if target.mode != before:
                    continue
                if not lessons.is_new:
                    self._bar_culprit(self._oracle(point, oracle), error)
            lessons.start_afresh()
        return None

    def _start(self, x: Coordinates) -> Any:
        target = self._target
        return target.make_run(Recorder(x, Meter(target.max_dim)), target.mode)

    def _oracle(self, x: Coordinates, known: Oracle | None) -> Oracle:
        is_valid = known is not None and known.x is x and known.mode == self._target.mode
        return known if known and is_valid else Oracle(self._target, x)

    def _add_run(
        self, x: Coordinates, oracle: Oracle | None = None
    ) -> tuple[Any, Recording] | None:
        """Adds nothing if the run teaches a lesson."""
        lessons, taping = self._lessons, Taping(run := self._start(x))
        try:
            perform(run, taping.with_joins(self._target.model, lessons))
        except Abandoned:  # what it did get through need not be run again
            run.stopped = True
            self._add_part(taping)
            raise
        if lessons.is_new or (run.overrun and run.overrun.limit is Limit.DEPTH):
            return None  # the rewritten model has further frames, so its depth says nothing
        recording, mode = taping.finish(), self._target.mode
        results = Results.of(recording)
        if not run.overrun and not self._oracle(x, oracle).confirms(results):
            raise Disagreement
        if self._target.mode != mode:  # the model as written needs a count to be Python's
            lessons.is_new = True
            return None
        self._whole_runs += 1
        self._whole_blocks += len(recording.cuts)
        self._escapes += bool(run.backend.escape)
        if self._escapes > SPARE_ESCAPES + self._whole_runs / 2:  # each is a real run anyway
            lessons.retire("a draw leaves JAX")
            return run, recording
        added = self._flow.add(recording, strict=True)
        if not run.overrun:
            self._flow.trust(added, dict(x), results.has_weight)
        self._on_added(added, run, recording, x)
        return run, recording

    def _add_part(self, taping: Taping) -> None:
        """Its blocks are checked when a whole evaluation first passes them."""
        try:
            if not self._lessons.is_new:
                self._flow.add(taping.finish(), strict=True)
        except (Conflict, Uncaptured) as error:
            self._bar_join(error)
        if self._lessons.is_new:
            self._lessons.start_afresh()

    def patch(self, x: Coordinates, known: Sequence[Recorded]) -> bool:
        """Adds the blocks after the known ones, up to the next known join. That takes only a
        part of a run. Returns False if it did not.
        """
        lessons, self._patches = self._lessons, self._patches + 1
        may_patch = (
            (self._whole_runs >= WHOLE_RUNS or self._whole_blocks >= WHOLE_BLOCKS)
            and self._patches % PATCHES_PER_WHOLE_RUN
            and self._failed_patches < MAX_FAILED_PATCHES
        )
        if not (may_patch and lessons.active and known and known[-1].onward is not None):
            return False
        run, last = self._start(x), known[-1].packed
        folds = 2 * self._failed_patches < MAX_FAILED_PATCHES
        registers = {register.name: register for register in last.live if folds}
        skim = Skim(len(known), registers, self._counts_late)
        taping = Patching(run, skim, last.onward, self._flow.goes_on_from)
        try:
            perform(run, taping.with_joins(self._target.model, lessons))
        except Rejoined:
            run.stopped = True
        except Observed as observed:
            lessons.unlearn(observed.positions)
        except Astray:
            run.skims, self._counts_late = True, False
        except (enumeration.Needed, Exception):  # a whole run will tell
            run.skims = True
        finally:
            if lessons.is_new:
                run.skims = True
                lessons.start_afresh()
        if run.skims or run.overrun or taping.recorder.escape:
            self._failed_patches += 1
            return False
        self._add_part(taping)
        return True

    def check(self, x: Coordinates, blocks: Sequence[Recorded], results: Results) -> bool:
        """Whether a walk along these blocks gave the model's results. If not, the graph has been
        mended, and the walk must be made again.
        """
        flow, oracle = self._flow, Oracle(self._target, x)
        if blocks[0] not in flow:  # that run has changed the mode
            return False
        if oracle.confirms(results):
            flow.trust(blocks, x, results.has_weight)
            return True
        before = len(self._target.corrections)
        self.record(oracle.x, oracle)  # which finds a wrong join, or a wrong rewriting
        if blocks[0] in flow:
            self._lessons.retire("its compiled code disagrees with a real run")
        if len(self._target.corrections) == before:
            self._target.corrections.append(self._lessons.retired or UNSEEN_STATE)
        return False

    def _bar_join(self, error: Conflict | Uncaptured) -> None:
        """The key of the join at which the block begins says less than the block depends on."""
        if isinstance(error, Conflict):
            self._target.corrections.append(UNSEEN_STATE)
        key: Any = error.key
        if key is None:
            self._lessons.retire(UNSEEN_STATE)
        elif key.counters:  # the state may differ between turns alone, which costs less to give up
            self._lessons.bar(COUNTING, UNSEEN_STATE)
        else:
            self._lessons.bar(key.join, UNSEEN_STATE)

    def _bar_culprit(self, oracle: Oracle, error: Exception) -> None:
        """Bisects for the least of the rewriting's shortcuts without which the run is right."""
        lessons = self._lessons
        if isinstance(error, Disagreement):
            self._target.corrections.append(reason := OTHER_RESULTS)
        else:
            reason = f"it fails when its numbers are traced ({type(error).__name__}: {error})"
        suspects = lessons.suspects()
        first = bisect.bisect_left(
            range(len(suspects)), True, key=lambda i: self._is_right(oracle, suspects[: i + 1])
        )
        if first < len(suspects):
            lessons.bar(suspects[first], reason)
        else:
            lessons.retire(reason)

    def _is_right(self, oracle: Oracle, without: Sequence[Optimisation]) -> bool:
        taping = Taping(run := self._start(oracle.x))
        try:
            with self._lessons.barring(without):
                perform(run, taping.with_joins(self._target.model, self._lessons))
            return oracle.confirms(Results.of(taping.finish()))
        except (Observed, enumeration.Needed, Exception):
            return False
