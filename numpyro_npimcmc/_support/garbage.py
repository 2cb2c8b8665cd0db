"""Keeps Python's collector out of work that makes many short-lived objects."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# How many collections of the next younger generation come first. Python has ten for both.
MIDDLE_THRESHOLD, OLD_THRESHOLD = 100, 20


class RareFullCollections:
    """A chain's start makes so many lasting objects that it would set off several full collections.

    Collections of the middle generation are made rare too. Otherwise they would add up, and set
    off a full one as soon as Python's own thresholds hold again.
    """

    def __enter__(self) -> None:
        self._thresholds = young, middle, old = gc.get_threshold()
        gc.set_threshold(young, max(middle, MIDDLE_THRESHOLD), max(old, OLD_THRESHOLD))

    def __exit__(self, *_: object) -> None:
        gc.set_threshold(*self._thresholds)


@contextmanager
def collection_paused() -> Iterator[None]:
    """Such work sets off full collections, and with JAX loaded each takes a quarter of a second."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def return_freed_memory() -> None:
    """The GNU C library keeps small blocks that were freed, and cannot use them for a large one."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
