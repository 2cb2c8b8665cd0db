"""Keeps BLAS to one thread while a chain evaluates a quick model.

On small matrices its threads gain nothing, and they spin. If the other cores are busy, as they are
with parallel chains, a factorisation then takes a hundred times as long.
"""

import functools
from typing import Any

import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
from threadpoolctl import ThreadpoolController

QUICK = 1000.0  # microseconds for an evaluation


class OneBlasThread:
    def __enter__(self) -> None:
        self._before = [(each, n) for each in _libraries() if (n := each.get_num_threads()) > 1]
        for library, _ in self._before:
            library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        for library, count in self._before:
            library.set_num_threads(count)


@functools.cache
def _libraries() -> list[Any]:
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if library.get_num_threads()]
