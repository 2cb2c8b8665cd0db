"""All that is different about other libraries while we run a model."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from numpyro_npimcmc.model import columns
from numpyro_npimcmc.model.empty_plates import allowing_empty_plates
from numpyro_npimcmc.model.handler import Mode
from numpyro_npimcmc.model.validation import validating_once


@contextmanager
def adapted_libraries(mode: Mode) -> Iterator[None]:
    # A count is untraced because a library wants a true integer, and that library may be pandas.
    with_counts = not mode.untraced
    with (
        columns.explaining_refusals(),
        nullcontext() if mode.keeps_columns else columns.columns_as_arrays(with_counts),
        columns.converting_parameters(),
        validating_once(),
        allowing_empty_plates(),
    ):
        yield
