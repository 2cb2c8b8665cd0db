"""The target that runs the model once for each stretch, and from then on runs the recordings."""

from collections.abc import Callable
from typing import Any, cast

from numpyro_npimcmc.compiler.blame import is_undefined
from numpyro_npimcmc.compiler.flow import Flow
from numpyro_npimcmc.compiler.reader import Reader
from numpyro_npimcmc.compiler.recorder import Recorder
from numpyro_npimcmc.errors import ModelError, MoveError
from numpyro_npimcmc.joins.lessons import Lessons
from numpyro_npimcmc.limits import Meter
from numpyro_npimcmc.model.eager import Eager
from numpyro_npimcmc.model.handler import Mode, Run
from numpyro_npimcmc.model.replay import (
    Draw,
    ReplayTarget,
    RunFactory,
    is_invalid_parameter,
    perform,
)
from numpyro_npimcmc.model.scribe import Scribe
from numpyro_npimcmc.target import Coordinates, Path, Shortcut
from numpyro_npimcmc.walk import RESULTS, VALUES


class CompiledTarget(ReplayTarget):
    """If the compiler fails on a model that replays, this warns and replays from then on."""

    def __init__(
        self, model: Callable[[], Any], warn: Callable[[str], None], make_run: RunFactory = Run
    ) -> None:
        super().__init__(model, warn, make_run)
        self.flow, self.make_backend = Flow(), Recorder
        self.reader, self.shortcut = Reader(self.flow), Shortcut(self.flow)
        self._route = self.reader.route
        self.scribe = Scribe(self, self.flow, Lessons())
        self._held: CompiledTarget | None = None

    def held(self) -> ReplayTarget:
        if self._held is None:
            self._held = target = cast(CompiledTarget, super().held())
            target.scribe = Scribe(target, target.flow, self.scribe.lessons)
        return self._held

    def evaluate(self, what: str, x: Coordinates) -> tuple[Path, list[float]]:
        if self.make_backend is Eager:
            return super().evaluate(what, x)
        try:
            results = self.reader.evaluate(RESULTS.index(what), x)
            if results is not None:
                return self._route.path, results
            for stretch in self._route.stretches.tolist()[-1:]:
                if stretch.overrun:
                    raise stretch.overrun.with_traceback(None)
            recording = self.scribe.record(x)
            return recording.path, recording.evaluate(what)
        except Exception as error:
            if isinstance(error, ModelError | MoveError | Warning) or is_invalid_parameter(error):
                raise
            failure = f"{type(error).__name__}: {error}"
        # If the fault is the model's, replay raises it again, with the traceback that users know.
        result = super().evaluate(what, x)
        self.make_backend = Eager
        self.flow.clear()
        self.warn(f"The compiler failed, so the model will be replayed, which is slow. {failure}")
        return result

    def _values_of(self, draw: Draw, parts: dict[int, Path]) -> tuple[bytes, bytes]:
        reader = self.reader
        reader.give(draw.addresses, draw.coordinates)
        if not reader.walk_given(VALUES, draw.others):
            return super()._values_of(draw, parts)
        stretches = reader.route.stretches
        if not all(map(parts.__contains__, stretches.pointers())):
            parts.update({stretch.pointer: stretch.path for stretch in stretches.tolist()})
        return stretches.tobytes(), reader.results.tobytes(reader.num_results)

    def is_undefined(self, x: Coordinates) -> bool:
        if self.make_backend is Eager:
            return False
        recording = self.scribe.as_written(x)
        return is_undefined(recording.tape, recording.weight, x)

    @property
    def has_joins(self) -> bool:
        return self.scribe.lessons.active

    def audit_joins(self, x: Coordinates) -> bool:
        agrees = self.scribe.audit(x)
        if agrees and self._held and self._held.flow.stretches and self.has_joins:
            path, integers = self.evaluate("integers", x)
            agrees = self._held.scribe.audit(
                {**x, **dict(zip(path.discrete, integers, strict=True))}
            )
        return agrees

    def set_limit(self, max_dim: int | None) -> None:
        super().set_limit(max_dim)
        self.flow.max_dim = max_dim or 2**62
        if any(stretch.overrun for stretch in self.flow.stretches):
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
        for family in sorted(needed):
            if len(needed) > 1 and run_with(needed - {family})[1]:
                needed -= {family}
        self.switch(self.mode._replace(untraced=self.mode.untraced | needed))
        return True
