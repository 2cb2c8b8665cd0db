"""The search for peaks in a model that has no gradient, and whose evaluations are expensive."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from numpyro_npimcmc.adaptation.alternatives import Alternatives, continuous_of
from numpyro_npimcmc.target import Address, Coordinates

STEP = 0.02  # of the differences; a shorter one would show the rounding of 32 bits
MAX_NEWTON_STEPS, MAX_HALVINGS = 8, 5
SMALL_GAIN = 1.0  # in the log density, after which a climb ends


class AlternativesByDifferences(Alternatives):
    """Climbs by Newton's method, which takes fewer evaluations than an optimiser that is given
    finite differences. It assumes a smooth weight, so its findings can aim jumps and prove nothing.
    """

    def _optimise(self, x: Coordinates) -> Coordinates:
        x, path, (log_weight,) = self._evaluate("weight", x)
        addresses = continuous_of(path)
        if log_weight == -math.inf or not addresses:
            return x
        top = np.array([x[address] for address in addresses])
        for _ in range(MAX_NEWTON_STEPS):
            slope, curvatures, axes = self._shape(x, addresses, top)
            step, before = -axes @ (slope @ axes / curvatures), self._height(x, addresses, top)
            tries = (top + step / 2**i for i in range(MAX_HALVINGS))
            heights = ((self._height(x, addresses, each), each) for each in tries)
            after, top = next((pair for pair in heights if pair[0] > before), (before, top))
            if after - before < SMALL_GAIN:
                break
        return self._hold({**x, **dict(zip(addresses, top.tolist(), strict=True))})

    def _derivatives(
        self, x: Coordinates, addresses: Sequence[Address], top: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        centre, steps = self._height(x, addresses, top), STEP * np.eye(len(top))

        def fall(step: np.ndarray) -> float:
            return centre - self._height(x, addresses, top + step)

        ahead, behind = (np.array([fall(sign * step) for step in steps]) for sign in (1, -1))
        hessian = np.diag(ahead + behind)
        for i, j in itertools.combinations(range(len(top)), 2):
            hessian[i, j] = hessian[j, i] = fall(steps[i] + steps[j]) - ahead[i] - ahead[j]
        slope = (ahead - behind) / (2 * STEP)
        return np.nan_to_num(slope, posinf=0, neginf=0), np.nan_to_num(
            hessian / STEP**2, posinf=0, neginf=0
        )

    def _height(self, x: Coordinates, addresses: Sequence[Address], vector: np.ndarray) -> float:
        moved = dict(zip(addresses, vector.tolist(), strict=True))
        return self._weight({**x, **moved}) - 0.5 * vector @ vector
