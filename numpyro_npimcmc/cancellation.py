"""Lets Ctrl-C stop work that is under way, in whichever thread it runs."""

import threading
from typing import Any


class _Local(threading.local):
    owner: Any = None  # of the thread's present work, which stops once that has a `failure`


local = _Local()


def check() -> None:
    """Calling any Python function also lets signal handlers and other threads run."""
    if local.owner is not None and local.owner.failure is not None:
        raise local.owner.failure
