"""Lifts JAX's debugging checks, which are meant for users' code, from ours."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax

_config: Any = jax.config


def allowing_nan() -> AbstractContextManager[Any]:
    """NaN and infinity are ordinary values here: they reject proposals and pad draws."""
    return _allowing_nan() if checks_for_nan() else nullcontext()


def checks_for_nan() -> bool:
    return bool(_config.jax_debug_nans or _config.jax_debug_infs)


def leniency() -> Callable[[], AbstractContextManager[Any]]:
    """Makes contexts that also allow implicit broadcasts and casts. They are free by default."""
    promotion = _config.jax_numpy_rank_promotion, _config.jax_numpy_dtype_promotion
    return _lenient if checks_for_nan() or promotion != ("allow", "standard") else nullcontext


@contextmanager
def _allowing_nan() -> Iterator[None]:
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


@contextmanager
def _lenient() -> Iterator[None]:
    with _allowing_nan(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
