"""All that is different about other libraries while we run a model."""

from collections.abc import Iterator
from contextlib import contextmanager

from numpyro_npimcmc.model.empty_plates import allowing_empty_plates
from numpyro_npimcmc.model.validation import validating_once


@contextmanager
def adapted_libraries() -> Iterator[None]:
    with validating_once(), allowing_empty_plates():
        yield
