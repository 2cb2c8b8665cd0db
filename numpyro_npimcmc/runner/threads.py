"""The threads on which chains run, and the settings of the process that they share."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, ExitStack, contextmanager
from threading import Event
from typing import Any

import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
from threadpoolctl import ThreadpoolController

from numpyro_npimcmc._support.garbage import RareFullCollections

QUICK = 1000.0  # microseconds for an evaluation, below which BLAS gets one thread
THREADS_PER_CORE = 2  # so that three chains keep two cores busy
CROSSINGS_ALONE, CROSSINGS_TOGETHER = 200.0, 20_000.0
"""The calls back to Python per second, above which a chain keeps Python's lock. Chains hand it to
each other in some 20 µs, but a busy thread of the user's keeps it for 5 ms each time.
"""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(tasks: Sequence[Callable[[Event], None]]) -> None:
    """Returns, or raises the first exception, once all tasks have ended.

    Each task gets an event, which tells it to give up because another has raised.
    """
    given_up = Event()
    if min(len(tasks), cores()) == 1:
        for task in tasks:
            task(given_up)
        return
    with ThreadPoolExecutor(THREADS_PER_CORE * cores(), "chain") as pool:
        try:
            for future in as_completed([pool.submit(task, given_up) for task in tasks]):
                future.result()
        finally:
            given_up.set()


class _Shared:
    """A context of the whole process, which holds for as long as any thread is within it.

    Threads may leave in any order, but only one may enter or leave at a time.
    """

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make, self._within, self._stack = make, 0, ExitStack()

    def __enter__(self) -> None:
        if not self._within:
            self._stack.enter_context(self._make())
        self._within += 1

    def __exit__(self, *_: object) -> None:
        self._within -= 1
        if not self._within:
            self._stack.close()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """On small matrices its threads gain nothing, and they spin. If the other cores are busy, as
    they are with several chains, a factorisation then takes a hundred times as long.
    """
    before = [(each, n) for each in _libraries() if (n := each.get_num_threads()) > 1]
    for library, _ in before:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in before:
            library.set_num_threads(count)


@functools.cache
def _libraries() -> list[Any]:
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if library.get_num_threads()]


one_blas_thread, rare_full_collections = _Shared(_one_blas_thread), _Shared(RareFullCollections)
