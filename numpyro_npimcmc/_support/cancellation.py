"""Lets Ctrl-C stop work that is under way, in whichever thread it runs."""

import threading
from collections.abc import Callable


class _Local(threading.local):
    check: Callable[[], None] | None = None  # raises if the thread's present work must stop


local = _Local()


def check() -> None:
    """Calling any Python function also lets signal handlers and other threads run."""
    if local.check is not None:
        local.check()
