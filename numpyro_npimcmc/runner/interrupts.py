"""Keeps Ctrl-C a `KeyboardInterrupt`, and makes it reach chains on other threads.

Python raises it in whatever frame runs next, which is often JAX's wrapper around our callback. JAX
would turn it into an internal error. So while chains run, an interrupt there goes to the archive.

Python handles signals on the main thread alone, which newer JAX holds until parallel chains have
ended. So those chains look at a socket to which the signal writes.
"""

import signal
import socket
import threading
from types import FrameType

from numpyro_npimcmc._support.internals import CALLBACK_WRAPPER
from numpyro_npimcmc.runner.archive import Archive


class Pending(KeyboardInterrupt):
    """Stops a chain. Another thread has the cause, and raises that once it is free."""


class Alarm:
    """The socket. It must stay open for as long as signals write to it."""

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)
        theirs = signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        if theirs != -1:  # an event loop needs it more
            signal.set_wakeup_fd(theirs)

    def check(self) -> None:
        try:
            signals = self._reader.recv(4096, socket.MSG_PEEK)
        except OSError:  # there are none, or it is closed
            return
        if signal.SIGINT in signals:
            raise Pending

    def close(self) -> None:
        if (present := signal.set_wakeup_fd(-1)) != self._writer.fileno():
            signal.set_wakeup_fd(present)
        self._reader.close()
        self._writer.close()


_alarms: list[Alarm] = []


class _Handler:
    def __init__(self, archive: Archive) -> None:
        self.archive = archive

    def __call__(self, number: int, frame: FrameType | None) -> None:
        release()
        while frame is not None and frame.f_code.co_name not in ("_advance", CALLBACK_WRAPPER):
            frame = frame.f_back
        is_safe = frame is None or frame.f_code.co_name == "_advance"
        if is_safe and not self.archive.on_stop:  # a chain can be saved only between transitions
            raise KeyboardInterrupt
        self.archive.failure = KeyboardInterrupt()


def divert(archive: Archive) -> None:
    """Sends interrupts to the archive, unless the program has a handler of its own."""
    if handler := _ours():
        handler.archive = archive
    elif _on_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _Handler(archive))


def set_alarm(archive: Archive) -> Alarm | None:
    """Diverts interrupts, and opens the socket. Returns None if they cannot be diverted."""
    release()
    divert(archive)
    if _ours() is None:
        return None
    _alarms.append(Alarm())
    return _alarms[-1]


def release() -> None:
    if _ours():
        signal.signal(signal.SIGINT, signal.default_int_handler)
    while _alarms and _on_main_thread():
        _alarms.pop().close()


def _ours() -> _Handler | None:
    handler = signal.getsignal(signal.SIGINT)
    return handler if isinstance(handler, _Handler) and _on_main_thread() else None


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
