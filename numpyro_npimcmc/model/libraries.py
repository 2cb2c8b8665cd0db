"""All that is different about other libraries while we run a model."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from numpyro.distributions.distribution import Unit

from numpyro_npimcmc._support.overrides import Overrides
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
        _QUICK_FACTORS.applied(),
    ):
        yield


def _no_elements(fn: Unit, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
    """The value that `numpyro.factor` observes. JAX takes longer to make it than to run a site."""
    return np.empty((*sample_shape, *fn.shape()), np.float32)


_QUICK_FACTORS = Overrides({(Unit, "sample"): _no_elements})
