"""Measures the time that goes into new paths. It decides nothing but a warning."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

clock = time.monotonic


class Overhead:
    """The seconds of recording, checking, preparing, interpreting and compiling blocks."""

    def __init__(self) -> None:
        self._began, self.seconds = clock(), 0.0
        self.listener: Callable[[], None] | None = None  # is called when the seconds have grown

    @property
    def elapsed(self) -> float:
        return clock() - self._began

    @contextmanager
    def counted(self) -> Iterator[None]:
        """It may be nested, and counts each second once."""
        began, before = clock(), self.seconds
        yield
        self.seconds = before + clock() - began
        if self.listener is not None:
            self.listener()
