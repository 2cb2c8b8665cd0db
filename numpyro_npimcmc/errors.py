"""Errors that more than one layer raises or catches."""

from typing import Any


class ModelError(ValueError):
    """The model cannot be sampled as it is written."""


class RunTooLong(ModelError):
    """A run of the model passed a limit, such as ``max_dim`` or Python's recursion limit."""

    limit: Any
    what: str  # the limit, in words
    steps = 0  # the sites and decisions that it took to find out


class MoveError(ValueError):
    """A user's move breaks one of its obligations."""


class CheckpointError(ValueError):
    """A checkpoint belongs to another run, is in use, or cannot be read or made."""


def unrepeatable() -> ModelError:
    return ModelError(
        "The model gave different results on two runs with the same draws, so it is random by "
        "other means (such as `np.random` or `random`) or keeps state between runs. Draw every "
        "random value with `numpyro.sample`, or outside the model."
    )
