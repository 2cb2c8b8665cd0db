"""Catches a model that is random by other means than its sites."""

import gc
import pickle
import random
import sys
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from numpyro_npimcmc.data import agree
from numpyro_npimcmc.errors import unrepeatable
from numpyro_npimcmc.model.handler import Run

MAX_RUNS = 30  # the noise may be a coin that seldom falls
MAX_OBJECTS = 5000
MAX_FALSE_ALARMS = 5

_LIBRARIES = {"funsor", "jax", "jaxlib", "numpy", "numpyro", "numpyro_npimcmc", "pandas", "scipy"}


def check_repeatable(execute: Callable[[], Run], times: int, first: Run | None = None) -> None:
    """:param execute: runs the model, always on the same coordinates."""
    first = first or execute()
    for run in (execute() for _ in range(times)):
        if run.sites != first.sites or not agree(_results(first), _results(run)):
            raise unrepeatable()


def _results(run: Run) -> list[Any]:
    return list(map(run.backend.peek, [run.log_weight, *run.values]))


class Generators:
    """The random generators that a model can reach. If one moves in a run, that run is suspect."""

    def __init__(self, model: Callable[[], Any]) -> None:
        numpys = np.random.get_bit_generator()  # type: ignore[attr-defined]
        self._watched = [numpys, random, *_generators_within_reach(model)]
        self._alarms = 0
        self.mark()

    def mark(self) -> None:
        self._states = list(map(_state, self._watched))

    def check(self, execute: Callable[[], Run]) -> None:
        """Follows a run that followed :meth:`mark`."""
        if self._have_moved() and self._alarms < MAX_FALSE_ALARMS:
            self.mark()
            check_repeatable(execute, 1)
            if self._have_moved():  # or else something other than the model drew from it
                check_repeatable(execute, MAX_RUNS)
            self._alarms += 1

    def _have_moved(self) -> bool:
        return self._states != list(map(_state, self._watched))


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return pickle.dumps(generator.state)
    # The system's generator has no state to show, and so always counts as having moved.
    return object() if isinstance(generator, random.SystemRandom) else generator.getstate()


def _generators_within_reach(root: Any) -> Iterator[Any]:
    queue, seen = deque([root]), {id(root)}
    while queue:
        item = queue.popleft()
        if isinstance(item, np.random.BitGenerator | random.Random):
            yield item
            continue
        for part in _parts(item):
            if len(seen) < MAX_OBJECTS and id(part) not in seen and gc.is_tracked(part):
                seen.add(id(part))
                queue.append(part)


def _parts(item: Any) -> list[Any]:
    """Of a function's globals, and of the modules among them, only those that it names."""
    if isinstance(item, types.FunctionType):
        parts: list[Any] = [item.__closure__, item.__defaults__, item.__kwdefaults__]
        if not _is_library(item.__module__):
            names = set(_names(item.__code__))
            parts += [item.__globals__.get(name) for name in names]
            modules = [part for part in parts if isinstance(part, types.ModuleType)]
            own = [vars(module) for module in modules if not _is_library(module.__name__)]
            parts += [namespace.get(name) for namespace in own for name in names]
        return parts
    if isinstance(item, type):
        return [] if _is_library(item.__module__) else list(vars(item).values())
    return [] if isinstance(item, types.ModuleType) else gc.get_referents(item)[:MAX_OBJECTS]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names
