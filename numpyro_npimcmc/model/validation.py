"""Keeps NumPyro from validating the same constants on every run, and traced values on any."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from numpyro.distributions.distribution import COERCIONS, Distribution

MAX_KNOWN, MAX_SIZE = 100_000, 1000

_valid: set[Hashable] = set()


@contextmanager
def validating_once() -> Iterator[None]:
    COERCIONS.append(_construct)
    try:
        yield
    finally:
        COERCIONS.remove(_construct)


def _construct(cls: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """None leaves it to NumPyro. A user's class may look at the setting, and so always does."""
    if not (Distribution._validate_args and cls.__module__.startswith("numpyro.")):
        return None
    key = cls, *map(_fingerprint, args), *kwargs, *map(_fingerprint, kwargs.values())
    if NotImplemented in key:
        return None
    Distribution._validate_args = key not in _valid
    try:
        result = type.__call__(cls, *args, **kwargs)
    finally:
        Distribution._validate_args = True
    if len(_valid) > MAX_KNOWN:
        _valid.clear()
    _valid.add(key)
    return result


def _fingerprint(x: Any) -> Hashable:
    if x is None or isinstance(x, int | float):
        return x
    if isinstance(x, jax.core.Tracer):  # NumPyro would compute the test, and then ignore it
        return jax.core.Tracer
    if isinstance(x, np.ndarray | np.generic | jax.Array) and x.size <= MAX_SIZE:
        return x.shape, np.asarray(x).tobytes()
    return NotImplemented
