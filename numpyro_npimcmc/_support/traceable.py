"""What a function needs if it is to be traced once for all sizes, with symbols in their place."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import jax

from numpyro_npimcmc._support.stack import package_of

SIZES_ARE_SYMBOLS = ContextVar("sizes_are_symbols", default=False)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """A shape as an argument. The function sees its sizes, or their symbols, and no tracer."""

    shape: tuple[int, ...]


@contextmanager
def unless_it_fails() -> Iterator[None]:
    """Suppresses any error, unless a symbol may have caused it.

    The function would then go on in another way than it does with numbers, and disagree with those
    that were traced with numbers. The error has it traced with numbers too.
    """
    try:
        yield
    except Exception as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        is_missing = type(error) is NotImplementedError
        is_missing &= package_of(frame.f_globals.get("__name__")) == "numpyro"
        if SIZES_ARE_SYMBOLS.get() and not is_missing:
            raise
