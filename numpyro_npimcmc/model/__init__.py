"""A NumPyro model as a target: effect handlers turn coordinates into values and a weight."""

from collections.abc import Callable
from typing import Any

from numpyro_npimcmc.alerts import CompilerWarning, Warn
from numpyro_npimcmc.model.handler import Run
from numpyro_npimcmc.model.replay import ReplayTarget, RunFactory

_import_failure: str | None = None
try:  # the compiler builds on JAX's internals, which a new release may have moved
    from numpyro_npimcmc.model.compiled import CompiledTarget
except (ImportError, AttributeError, TypeError) as error:
    _import_failure = str(error)


def make_target(
    model: Callable[[], Any], jit: bool, warn: Warn, make_run: RunFactory = Run
) -> ReplayTarget:
    if jit and _import_failure is None:
        return CompiledTarget(model, warn, make_run)
    if jit:
        message = "The compiler does not work with this JAX, so the model will be replayed."
        warn(CompilerWarning(f"{message} {_import_failure}"))
    return ReplayTarget(model, warn, make_run)
