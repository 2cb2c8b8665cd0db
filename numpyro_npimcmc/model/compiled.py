"""The target that runs the model once for each path, and from then on runs the recording."""

import random
from collections.abc import Callable
from typing import Any

import numpy as np

from numpyro_npimcmc.compiler.blame import is_undefined
from numpyro_npimcmc.compiler.recorder import Recorder
from numpyro_npimcmc.compiler.tree import PathTree, TapedPath
from numpyro_npimcmc.errors import ModelError, MoveError
from numpyro_npimcmc.model.handler import Backend, Run, step_limit
from numpyro_npimcmc.model.replay import ReplayTarget, RunFactory, is_invalid_parameter
from numpyro_npimcmc.target import Coordinates, Path


class CompiledTarget(ReplayTarget):
    """If the compiler fails on a model that replays, this warns and replays from then on."""

    def __init__(
        self, model: Callable[[], Any], warn: Callable[[str], None], make_run: RunFactory = Run
    ) -> None:
        super().__init__(model, warn, make_run)
        self.tree: PathTree | None = PathTree(self._record)

    def evaluate(self, what: str, x: Coordinates, hint: Path | None) -> tuple[Path, list[float]]:
        if self.tree is None:
            return super().evaluate(what, x, hint)
        try:
            return self.tree.run(what, x, hint)
        except Exception as error:
            if isinstance(error, ModelError | MoveError | Warning) or is_invalid_parameter(error):
                raise
            failure = f"{type(error).__name__}: {error}"
        # If the fault is the model's, replay raises it again, with the traceback that users know.
        result = super().evaluate(what, x, None)
        self.tree = None
        self.warn(f"The compiler failed, so the model will be replayed, which is slow. {failure}")
        return result

    def is_undefined(self, x: Coordinates, path: Path) -> bool:
        return isinstance(path, TapedPath) and is_undefined(path.tape, path.outputs["weight"][0], x)

    def backend(self, x: Coordinates) -> Backend:
        return super().backend(x) if self.tree is None else Recorder(x, step_limit(self.max_dim))

    def _start_summing_out(self) -> None:
        super()._start_summing_out()
        if self.tree is not None:
            self.tree.clear()  # under funsor the same path has other guards

    def _record(self, x: Coordinates) -> tuple[TapedPath, list[Any]]:
        before = _global_random_state()
        run = self.rerun(x)
        if _global_random_state() != before:  # a recording would freeze what was drawn
            self.check_repeatable(x)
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
        return path, recorder.values


def _global_random_state() -> tuple[Any, ...]:
    state: Any = np.random.get_state(legacy=False)["state"]
    return state.get("pos"), state.get("key", [0])[0], random.getstate()
