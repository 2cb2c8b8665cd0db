"""Errors that more than one layer raises or catches."""


class ModelError(ValueError):
    """The model cannot be sampled as it is written."""


class TooManyLatents(ModelError):
    """A run of the model passed ``max_dim``."""


class MoveError(ValueError):
    """A user's move breaks one of its obligations."""


def unrepeatable() -> ModelError:
    return ModelError(
        "The model gave different results on two runs with the same draws, so it is random by "
        "other means (such as `np.random` or `random`) or keeps state between runs. Draw every "
        "random value with `numpyro.sample`, or outside the model."
    )
