"""The target that runs the model once for each path, and from then on runs the recording."""

import functools
import math
from collections.abc import Callable
from typing import Any

from numpyro_npimcmc.compiler.blame import is_undefined
from numpyro_npimcmc.compiler.recorder import Recorder
from numpyro_npimcmc.compiler.tree import PathTree, TapedPath
from numpyro_npimcmc.errors import ModelError, MoveError, unrepeatable
from numpyro_npimcmc.garbage import collection_paused
from numpyro_npimcmc.limits import Meter
from numpyro_npimcmc.model import noise
from numpyro_npimcmc.model.eager import Eager
from numpyro_npimcmc.model.handler import Mode, Run
from numpyro_npimcmc.model.replay import ReplayTarget, RunFactory, is_invalid_parameter, perform
from numpyro_npimcmc.target import Coordinates, Path, Supply

STEPS_TO_RECHECK = 400
"""The n-th path in use is recorded again, for about this many steps over n, and at least once."""
SPOT_CHECKS = 16  # every so many paths, one is recorded again at once


class CompiledTarget(ReplayTarget):
    """If the compiler fails on a model that replays, this warns and replays from then on."""

    def __init__(
        self, model: Callable[[], Any], warn: Callable[[str], None], make_run: RunFactory = Run
    ) -> None:
        super().__init__(model, warn, make_run)
        self.tree: PathTree | None = PathTree(self._record)
        self.make_backend = Recorder
        self._generators = noise.Generators(model)
        self._recorded = self._rechecked = 0

    def evaluate(self, what: str, x: Coordinates, hint: Path | None) -> tuple[Path, list[float]]:
        if self.tree is None:
            return super().evaluate(what, x, hint)
        try:
            path, results = self.tree.run(what, x, hint)
            if path.overrun and results[:1] != [-math.inf]:
                raise path.overrun.with_traceback(None)
            return path, results
        except Exception as error:
            if isinstance(error, ModelError | MoveError | Warning) or is_invalid_parameter(error):
                raise
            failure = f"{type(error).__name__}: {error}"
        # If the fault is the model's, replay raises it again, with the traceback that users know.
        result = super().evaluate(what, x, None)
        self.tree, self.make_backend = None, Eager
        self.warn(f"The compiler failed, so the model will be replayed, which is slow. {failure}")
        return result

    def is_undefined(self, x: Coordinates, path: Path) -> bool:
        return isinstance(path, TapedPath) and is_undefined(path.tape, path.outputs["weight"][0], x)

    def set_limit(self, max_dim: int | None) -> None:
        super().set_limit(max_dim)
        most = max_dim or math.inf
        if self.tree and any(p.overrun or len(p.addresses) > most for p in self.tree.paths):
            self.tree.clear()

    def switch(self, mode: Mode) -> None:
        super().switch(mode)
        if self.tree is not None:
            self.tree.clear()  # the same path now has other guards

    def recovers(self, failed: Run, x: Coordinates) -> bool:
        """Some libraries take nothing but a true integer for a count. Finds the fewest such counts,
        since each of their values is then a path.
        """

        def run_with(untraced: frozenset[str]) -> tuple[Run, bool]:
            mode = self.mode._replace(untraced=self.mode.untraced | untraced)
            run = self._make_run(Recorder(x, Meter(self.max_dim)), mode)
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

    @collection_paused()
    def _record(self, x: Coordinates) -> tuple[TapedPath, list[Any]]:
        self._generators.mark()
        run = self.attempt(x)
        path, values = self._path_of(run)
        origin = {address: x[address] for address in path.addresses}
        self._generators.check(functools.partial(self._execute_again, origin))
        if path.reusable and not path.overrun:  # a recording freezes whatever was random in it
            path.when_used = functools.partial(self._recheck, path, origin, self.mode)
            self._recorded += 1
            if self._recorded < SPOT_CHECKS / 2 or self._recorded % SPOT_CHECKS == 0:
                self._compare(path, origin)
        return path, values

    def _path_of(self, run: Run) -> tuple[TapedPath, list[Any]]:
        recorder = run.backend
        assert isinstance(recorder, Recorder)
        outputs = {what: [recorder.lift(y).slot for y in ys] for what, ys in run.results.items()}
        holds_for = None
        if recorder.escape is not None:
            holds_for, line = recorder.escape
            self.warn(
                f"At {line} a continuous draw leaves JAX (through `float`, `math`, NumPy, SciPy or "
                "printing), so the model has to be run for every evaluation. The result stays "
                "exact. With `jax.numpy` on that line, sampling would be much faster."
            )
        path = TapedPath(recorder.tape, outputs, run.sites, holds_for, recorder.lost_gradients)
        path.reusable &= not run.stopped
        path.near, path.overrun = frozenset(recorder.meter.near), run.overrun
        return path, recorder.values

    def _execute_again(self, x: Coordinates) -> Run:
        return self.attempt(Supply(lambda _: 0.0, x))

    def _recheck(self, path: TapedPath, origin: Coordinates, mode: Mode) -> None:
        self._rechecked += 1
        times = STEPS_TO_RECHECK // (self._rechecked * (20 + len(path.tape.steps)))
        for _ in range(1 + times if mode == self.mode else 0):
            self._compare(path, origin)

    def _compare(self, path: TapedPath, origin: Coordinates) -> None:
        again, _ = self._path_of(self._execute_again(origin))
        if not path.repeats(again, origin):
            raise unrepeatable()
