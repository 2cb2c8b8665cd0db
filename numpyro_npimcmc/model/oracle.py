"""The model as it was written, against which everything that joins do is checked.

Its run has no rewriting, no registers and no tape, so it shares none of their faults.
"""

import functools
import math
import random
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc._support.limits import Meter
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.target import Coordinates, Site, zero_extended
from numpyro_npimcmc.tracing.recorder import Recorder
from numpyro_npimcmc.tracing.recording import Recording
from numpyro_npimcmc.tracing.tape import flatten

WEIGHT_TOLERANCE = 1e-3, 1e-5  # absolute and relative
VALUE_TOLERANCE = 1e-4, 1e-4
ROUNDING = 2.0**-20  # a few units in the last place of a 32-bit float


class Results(NamedTuple):
    """What one evaluation gave."""

    sites: Sequence[Site]
    log_weight: float | None  # None if it is not known
    values: Sequence[float]
    complete: bool = True  # False if the run stopped early, with zero weight

    @classmethod
    def of(cls, recording: Recording) -> "Results":
        (log_weight,), values = recording.evaluate("weight"), recording.evaluate("values")
        return cls(recording.path.sites, log_weight, values, recording.complete)

    @property
    def has_weight(self) -> bool:
        return self.log_weight is None or math.isfinite(self.log_weight)

    def has_sites_of(self, other: "Results") -> bool:
        ours, theirs = ([site[:2] for site in each.sites] for each in (self, other))
        return ours == theirs and len(self.values) == len(other.values)

    def agrees(self, other: "Results", slack: Any = 0.0) -> bool:
        """:param slack: further tolerance, for the weight and then for each value."""
        if not (self.complete and other.complete):
            return None in (self.log_weight, other.log_weight) or not (
                self.has_weight or other.has_weight
            )
        if not self.has_sites_of(other):
            return False
        absolute, relative = np.array([WEIGHT_TOLERANCE, *[VALUE_TOLERANCE] * len(self.values)]).T
        ours, theirs = self.numbers, other.numbers
        with np.errstate(all="ignore"):
            close = np.abs(ours - theirs) <= absolute + relative * np.minimum(
                abs(ours), abs(theirs)
            )
            close |= np.abs(ours - theirs) < slack
        close |= (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        close[0] |= None in (self.log_weight, other.log_weight)
        return bool(close.all())

    @property
    def numbers(self) -> np.ndarray:
        return np.array([self.log_weight or 0.0, *self.values], float)


class _Evaluator(Recorder):
    """Computes the weight and the values at once, in the recorder's arithmetic, and no more."""

    def __init__(self, x: Coordinates, meter: Meter) -> None:
        super().__init__(x, meter, folds=True)

    def process_primitive(self, primitive: Any, args: Any, params: Any, /) -> Any:
        """With tracers for arguments the results are tracers too, and not slow device arrays."""
        return super().process_primitive(primitive, list(map(self.lift, args)), params)


class Oracle:
    """Says whether results are those of the model at one point."""

    def __init__(self, target: ReplayTarget, x: Coordinates) -> None:
        self._target, self.x = target, zero_extended(x)
        self._expected, self.mode = self._run(self.x), target.mode

    def confirms(self, results: Results) -> bool:
        """NumPy gets a draw in 32 bits as the model is written, and in 64 where it is rewritten. So
        a difference is excused if moving the point by a rounding error makes one as large.
        """
        expected = self._expected
        if expected is None or results.agrees(expected):
            return True
        nearby = self._nearby
        if any(other is None or not other.has_sites_of(expected) for other in nearby):
            return True  # the point is on the edge of a branch
        with np.errstate(all="ignore"):
            changes = [np.abs(other.numbers - expected.numbers) for other in nearby if other]
        return results.agrees(expected, 4 * np.fmax(*changes))

    @functools.cached_property
    def _nearby(self) -> list[Results | None]:
        rng = random.Random(0)
        steps = {
            address: 0.0 if address.discrete or x % 1 == 0 else x * ROUNDING * rng.choice((-1, 1))
            for address, x in self.x.items()
        }
        points = ({a: self.x[a] + way * step for a, step in steps.items()} for way in (-1, 1))
        return [self._run(zero_extended(point)) for point in points]

    def _run(self, x: Coordinates) -> Results | None:
        """None if the run passes a limit, which says nothing about what follows."""
        run: Any = self._target.attempt(x, self._target.make_run_to_compare, _Evaluator)
        if run.overrun:
            return None
        log_weight, *values = flatten(
            [run.backend.lift(y).value for y in (run.log_weight, *run.values)]
        )
        return Results(run.sites, log_weight, values, not run.stopped)
