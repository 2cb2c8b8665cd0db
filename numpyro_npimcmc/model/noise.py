"""Catches a model that is random by other means than its sites."""

import pickle
import random
from collections.abc import Callable
from typing import Any

import numpy as np

from numpyro_npimcmc._support.data import agree
from numpyro_npimcmc._support.reach import within_reach
from numpyro_npimcmc.errors import unrepeatable
from numpyro_npimcmc.model.handler import Run

MAX_RUNS = 30  # the noise may be a coin that seldom falls
MAX_FALSE_ALARMS = 5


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


def _generators_within_reach(model: Any) -> list[Any]:
    found = (item for _, item in within_reach(model))
    return [item for item in found if isinstance(item, np.random.BitGenerator | random.Random)]
