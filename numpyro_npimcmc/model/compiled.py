"""The target that runs the model once for each block, and from then on runs the recordings."""

import itertools
import math
from array import array
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from numpyro_npimcmc._support.garbage import collection_paused
from numpyro_npimcmc._support.internals import is_invalid_parameter
from numpyro_npimcmc._support.limits import Meter
from numpyro_npimcmc.alerts import CompilerWarning, Warn
from numpyro_npimcmc.errors import ModelError, MoveError
from numpyro_npimcmc.model.eager import Eager
from numpyro_npimcmc.model.handler import Mode, Run
from numpyro_npimcmc.model.oracle import Results
from numpyro_npimcmc.model.plates import Splits
from numpyro_npimcmc.model.replay import (
    NO_OTHERS,
    Draw,
    Packed,
    ReplayTarget,
    RunFactory,
    perform,
)
from numpyro_npimcmc.model.scribe import Scribe
from numpyro_npimcmc.model.summing.target import SummedTarget
from numpyro_npimcmc.model.untaped import Untaped
from numpyro_npimcmc.native.records import Records, records_at
from numpyro_npimcmc.runtime.blocks import RESULTS, VALUES, WEIGHT
from numpyro_npimcmc.runtime.bulk import BulkReader
from numpyro_npimcmc.runtime.flow import Flow
from numpyro_npimcmc.runtime.reader import Reader
from numpyro_npimcmc.target import Coordinates, Path, Shortcut, zero_extended
from numpyro_npimcmc.tracing.blame import is_undefined
from numpyro_npimcmc.tracing.joins.lessons import Lessons
from numpyro_npimcmc.tracing.recorder import Recorder

BYTES_PER_BATCH = 1_000_000  # of the draws whose values are computed together
MAX_PATCHES = 3  # for one evaluation; each begins at the start of the model
WALKS_PER_TURN_AHEAD = 50
"""A walk starts again whenever it lacks a turn's block. The more often that happens, the more turns
are added ahead of it, so that a long loop does not take quadratic time.
"""


class CompiledTarget(ReplayTarget):
    """If the compiler fails on a model that replays, this warns and replays from then on."""

    def __init__(self, model: Callable[[], Any], warn: Warn, make_run: RunFactory = Run) -> None:
        super().__init__(model, warn, make_run)
        self.flow, self.make_backend = Flow(), Recorder
        self.reader = Reader(self.flow)
        self._route = self.reader.route
        self.scribe = Scribe(self, self.flow, Lessons())
        self._untaped = Untaped(self, self.scribe.blind)
        self.summed = SummedTarget(self, self.flow)
        splits = Splits(self)
        self.shortcut = Shortcut(
            self.flow, split=splits.find, localise=splits.localise, summed=self.summed
        )

    @property
    def seconds_on_new_paths(self) -> float:
        return self.flow.overhead.seconds

    def evaluate(self, what: str, x: Coordinates) -> tuple[Path, list[float]]:
        if self.make_backend is Eager:
            return super().evaluate(what, x)
        try:
            return self._evaluate_compiled(what, x)
        except Exception as error:
            if isinstance(error, ModelError | MoveError | Warning) or is_invalid_parameter(error):
                raise
            failure = f"{type(error).__name__}: {error}"
        # If the fault is the model's, replay raises it again, with the traceback that users know.
        result = super().evaluate(what, x)
        self.make_backend = Eager
        self.flow.clear()
        message = f"The compiler failed, so the model will be replayed, which is slow. {failure}"
        self.warn(CompilerWarning(message))
        return result

    def _evaluate_compiled(self, what: str, x: Coordinates) -> tuple[Path, list[float]]:
        results = self._walk(what, x)
        if results is None and what != "gradient" and self._ends_outside_jax():
            return self._untaped.evaluate(what, x)
        for _ in range(MAX_PATCHES):
            if results is not None or not self.scribe.patch(x, self._route.blocks.tolist()):
                break
            results = self._walk(what, x)
        if results is None:
            recording = self.scribe.record(x)
            return recording.path, recording.evaluate(what)
        path, has_weight = self._route.path, what in ("weight", "gradient")
        needs_check = self.reader.needs_check(self._route, has_weight and math.isfinite(results[0]))
        if needs_check and not self._check(path, x):
            return self._evaluate_compiled(what, x)
        return path, results

    @collection_paused()
    def _check(self, path: Path, x: Coordinates) -> bool:
        """Compares the graph with the model as it was written. False if it had to be mended."""
        x = {address: x[address] for address in path.addresses}
        given = zero_extended(x)
        # Predictions may read an input twice, and the graph then gives values but no weight.
        weight, values = (self.reader.evaluate(what, given) for what in (WEIGHT, VALUES))
        if values is None:  # two tiers round a guard differently here, so check at another point
            return True
        results = Results(self._route.path.sites, weight[0] if weight else None, values)
        with self.flow.overhead.counted():
            return self.scribe.joining.check(x, self._route.blocks.tolist(), results)

    def _walk(self, what: str, x: Coordinates) -> list[float] | None:
        walks = 0
        while (results := self.reader.evaluate(RESULTS.index(what), x)) is None:
            blocks, walks = self._route.blocks.tolist(), walks + 1
            key = blocks[-1].packed.onward if blocks else None
            if key is None or not self.flow.add_turns(key, walks // WALKS_PER_TURN_AHEAD):
                break
        for block in self._route.blocks.tolist()[-1:] if results is None else ():
            if block.overrun:
                raise block.overrun.with_traceback(None)
        return results

    def _ends_outside_jax(self) -> bool:
        """Whether the walk came to where a draw leaves JAX, after which no tape is of use."""
        blocks = self._route.blocks.tolist()
        return bool(blocks) and blocks[-1].dead_end

    def values_of(self, draws: Iterable[Draw]) -> Iterator[Packed]:
        reader = BulkReader(self.flow)
        for is_whole, alike in itertools.groupby(draws, lambda draw: draw.others is NO_OTHERS):
            if is_whole:
                while batch := _next_batch(alike):
                    yield from self._values_in_bulk(reader, batch)
            else:
                yield from super().values_of(alike)

    def _values_in_bulk(self, reader: BulkReader, draws: list[Draw]) -> Iterator[Packed]:
        reader.give_draws([draw[:2] for draw in draws])
        last = None
        while reader.walked < len(draws):
            with self.flow.keeping_blocks_in({}):
                is_lost = not reader.walk_on()
                done = _packed(reader.lengths.tolist(), reader.blocks, reader.all_values.tobytes())
            if done.lengths:
                yield done
            if is_lost:
                if (draw := draws[reader.walked]) != last:  # a rejection repeats a draw
                    last, packed = draw, super()._values_of(draw)
                reader.walked += 1
                yield packed

    def _values_of(self, draw: Draw) -> Packed:
        reader = self.reader
        reader.give(draw.addresses, draw.coordinates)
        if not reader.walk_given(VALUES, draw.others) or reader.needs_check(reader.route, False):
            return super()._values_of(draw)
        blocks = reader.route.blocks
        return _packed([len(blocks)], blocks, reader.results.tobytes(reader.num_results))

    def is_undefined(self, x: Coordinates) -> bool:
        if self.make_backend is Eager:
            return False
        recording = self.scribe.as_written(x)
        return is_undefined(recording.tape, recording.weight, x)

    def inherit(self, earlier: ReplayTarget) -> None:
        if isinstance(earlier, CompiledTarget):
            self.flow.inherit_code(earlier.flow)
            self.scribe.lessons.inherit(earlier.scribe.lessons)

    def set_limit(self, max_dim: int | None) -> None:
        super().set_limit(max_dim)
        self.flow.max_dim = max_dim or 2**62
        if any(block.overrun for block in self.flow.blocks):
            self.flow.clear()

    def switch(self, mode: Mode) -> None:
        super().switch(mode)
        self.flow.clear()  # the same path now has other guards

    def recovers(self, failed: Run, x: Coordinates) -> bool:
        """Some libraries take nothing but a true integer for a count. Finds the fewest such counts,
        since each of their values is then a path.
        """

        def run_with(untraced: frozenset[str]) -> tuple[Run, bool]:
            mode = self.mode._replace(untraced=self.mode.untraced | untraced)
            run = self.make_run(Recorder(x, Meter(self.max_dim)), mode)
            try:
                perform(run, self.model)
            except Exception:
                return run, False
            return run, True

        needed, works = frozenset[str](), False
        while not works:
            if failed.counts <= needed | self.mode.untraced or isinstance(failed.backend, Eager):
                return False
            needed |= failed.counts
            failed, works = run_with(needed)
        for site_group in sorted(needed):
            if len(needed) > 1 and run_with(needed - {site_group})[1]:
                needed -= {site_group}
        self.switch(self.mode._replace(untraced=self.mode.untraced | needed))
        return True


def _next_batch(draws: Iterator[Draw]) -> list[Draw]:
    batch, size = [], 0
    for draw in draws:
        batch.append(draw)
        if (size := size + 200 + len(draw.coordinates)) > BYTES_PER_BATCH:
            break
    return batch


def _packed(lengths: list[int], blocks: Records[Any], values: bytes) -> Packed:
    distinct = records_at(array("q", set(blocks.pointers())).tobytes())
    return Packed(lengths, blocks.tobytes(), values, {b.pointer: b.path for b in distinct})
