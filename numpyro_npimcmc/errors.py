"""Errors that more than one layer raises or catches."""


class ModelError(ValueError):
    """The model cannot be sampled as it is written."""


class RunTooLong(ModelError):
    """A run of the model passed ``max_dim``, or a limit that follows from it."""


class MoveError(ValueError):
    """A user's move breaks one of its obligations."""


def too_long(where: str, limit: str) -> RunTooLong:
    return RunTooLong(
        f"{where}, one run of the model passed {limit}. If the model can run forever, make it stop "
        "with probability one. Otherwise give the kernel a larger `max_dim`."
    )


def unrepeatable() -> ModelError:
    return ModelError(
        "The model gave different results on two runs with the same draws, so it is random by "
        "other means (such as `np.random` or `random`) or keeps state between runs. Draw every "
        "random value with `numpyro.sample`, or outside the model."
    )
