"""A NumPyro model as a target: effect handlers turn coordinates into values and a weight."""

from collections.abc import Callable
from typing import Any

from numpyro_npimcmc.alerts import CompilerWarning, Warn
from numpyro_npimcmc.model.handler import Run
from numpyro_npimcmc.model.replay import ReplayTarget, RunFactory


def make_target(
    model: Callable[[], Any], jit: bool, warn: Warn, make_run: RunFactory = Run
) -> ReplayTarget:
    if jit:
        try:  # the compiler builds on JAX's internals, which a new release may have moved
            from numpyro_npimcmc.model.compiled import CompiledTarget
        except (ImportError, AttributeError, TypeError) as error:
            warn(
                CompilerWarning(
                    "The compiler does not work with this JAX, so the model will be replayed. "
                    f"{error}"
                )
            )
        else:
            return CompiledTarget(model, warn, make_run)
    return ReplayTarget(model, warn, make_run)
