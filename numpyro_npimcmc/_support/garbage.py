"""Keeps Python's collector out of work that makes many short-lived objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE = 200  # collections of the middle generation before a full one; Python's own is 10


class RareFullCollections:
    """A chain's start makes so many lasting objects that it would set off several."""

    def __enter__(self) -> None:
        self._thresholds = young, middle, old = gc.get_threshold()
        gc.set_threshold(young, middle, max(old, PATIENCE))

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
