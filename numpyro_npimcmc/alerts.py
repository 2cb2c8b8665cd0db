"""The categories of our warnings."""

import warnings
from collections.abc import Callable

from numpyro_npimcmc._support import stack


class SamplerWarning(UserWarning):
    """The base of all this package's warnings."""


class ModelWarning(SamplerWarning):
    """The model or an argument may not mean what you think, or a proposal passed a limit."""


class SlowModelWarning(SamplerWarning):
    """A line of the model keeps it from being compiled well. The results stay exact."""


class CompilerWarning(SamplerWarning):
    """The compiler failed, and a slower way took over. The results stay exact."""


class VersionWarning(SamplerWarning):
    """An untested version of JAX or NumPyro breaks something. The results stay exact."""


class CheckpointWarning(SamplerWarning):
    """A run could not be saved, or not be resumed bit for bit. The results stay exact."""


class HealthWarning(SamplerWarning):
    """The base of the reasons to distrust a finished run."""


class StuckSiteWarning(HealthWarning):
    """A site, or the dimension, never moved."""


class MixingWarning(HealthWarning):
    """There are too few effective draws, or the chains disagree."""


class DivergenceWarning(HealthWarning):
    """Many trajectories diverged."""


class TrajectoryCapWarning(HealthWarning):
    """Trajectories would need more steps than they may take."""


class NaNWarning(HealthWarning):
    """Many proposals were rejected for a weight that was NaN."""


Warn = Callable[[SamplerWarning], None]


def emit(warning: SamplerWarning) -> None:
    """Warns at the user's line, if this thread has one."""
    frames = enumerate(list(stack.frames()), 1)
    warnings.warn(warning, stacklevel=next((i for i, f in frames if not stack.is_library(f)), 2))
