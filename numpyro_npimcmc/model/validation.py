"""Keeps NumPyro from validating the same constants on every run, and traced values on any."""

import copy
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from numpyro.distributions.distribution import Distribution

from numpyro_npimcmc._support.overrides import Overrides, constructing_with

MAX_KNOWN, MAX_SIZE = 100_000, 1000

_valid: set[Hashable] = set()


@contextmanager
def validating_once() -> Iterator[None]:
    with constructing_with(_construct), _SKIPPING_TRACERS.applied():
        yield


def _validate_known_args(fn: Distribution, strict: bool = True) -> None:
    """NumPyro would compute its test of a traced argument, and then ignore the result."""
    if not strict:
        known = {k: x for k, x in fn.get_args().items() if not isinstance(x, jax.core.Tracer)}
        fn = copy.copy(fn)
        vars(fn)["get_args"] = lambda: known
    _SKIPPING_TRACERS.original(Distribution, "validate_args")(fn, strict)


_SKIPPING_TRACERS = Overrides({(Distribution, "validate_args"): _validate_known_args})


def _construct(cls: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Makes the distribution, or returns None to let NumPyro make it.

    A user's class is always left to NumPyro, since it may read the setting for validation.
    """
    if not (Distribution._validate_args and cls.__module__.startswith("numpyro.")):
        return None
    key = cls, *map(_fingerprint, args), *kwargs, *map(_fingerprint, kwargs.values())
    # NumPyro's checks of vectors fail on an empty batch, such as a site of an empty plate gives.
    is_empty = any(map(_has_empty_batch, (*args, *kwargs.values())))
    if NotImplemented in key and not is_empty:
        return None
    Distribution._validate_args = not (is_empty or key in _valid)
    try:
        result = type.__call__(cls, *args, **kwargs)
    finally:
        Distribution._validate_args = True
    if len(_valid) > MAX_KNOWN:
        _valid.clear()
    if not is_empty:
        _valid.add(key)
    return result


def _has_empty_batch(x: Any) -> bool:
    return isinstance(x, np.ndarray | jax.Array) and 0 in x.shape[:-1]


def _fingerprint(x: Any) -> Hashable:
    if x is None or isinstance(x, int | float):
        return x
    if isinstance(x, jax.core.Tracer):
        return jax.core.Tracer
    if isinstance(x, np.ndarray | np.generic | jax.Array) and x.size <= MAX_SIZE:
        return x.shape, np.asarray(x).tobytes()
    return NotImplemented
