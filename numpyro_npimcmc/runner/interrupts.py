"""Keeps Ctrl-C a `KeyboardInterrupt`.

Python raises it in whatever frame runs next, which is often JAX's wrapper around our callback. JAX
would turn it into an internal error. So while chains run, an interrupt there goes to the archive.
"""

import signal
import threading
from types import FrameType

from numpyro_npimcmc.runner.archive import Archive


class _Handler:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive

    def __call__(self, number: int, frame: FrameType | None) -> None:
        release()
        while frame is not None and frame.f_code.co_name not in ("_advance", "wrapped_callback"):
            frame = frame.f_back
        if frame is None or frame.f_code.co_name == "_advance":  # there it is safe to raise
            raise KeyboardInterrupt
        self._archive.failure = KeyboardInterrupt()


def divert(archive: Archive) -> None:
    """Does nothing if the program has a handler of its own."""
    release()
    if _on_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _Handler(archive))


def release() -> None:
    if _on_main_thread() and isinstance(signal.getsignal(signal.SIGINT), _Handler):
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
