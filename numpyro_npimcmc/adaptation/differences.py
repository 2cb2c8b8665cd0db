"""The search for peaks in a model that has no gradient, and whose evaluations are expensive."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from numpyro_npimcmc.adaptation.alternatives import Alternatives, continuous_of
from numpyro_npimcmc.target import Address, Coordinates

STEP = 0.02  # of the differences, unless the posterior is narrower
RESOLUTION = 1e-3  # the least second difference, relative to a log density of 32 bits
MAX_NEWTON_STEPS, MAX_HALVINGS = 50, 8
MAX_MOVE = 2.0  # of a coordinate in one step
SMALL_GAIN = 0.1  # in the log density, after which a climb ends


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
            slope, hessian = self._derivatives(x, addresses, top)
            curvatures, axes = np.linalg.eigh(hessian)
            curvatures = np.maximum(np.abs(curvatures), 1.0)  # so that it leaves a saddle
            step = -axes @ (slope @ axes / curvatures)
            step /= max(np.abs(step).max() / MAX_MOVE, 1.0)
            before = self._height(x, addresses, top)
            tries = (top + step / 2**i for i in range(MAX_HALVINGS))
            heights = ((self._height(x, addresses, each), each) for each in tries)
            after, top = next((pair for pair in heights if pair[0] > before), (before, top))
            if after - before < SMALL_GAIN:
                break
        return self._hold({**x, **dict(zip(addresses, top.tolist(), strict=True))})

    def _derivatives(
        self, x: Coordinates, addresses: Sequence[Address], top: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        centre = self._height(x, addresses, top)

        def fall(step: np.ndarray) -> float:
            return float(np.nan_to_num(centre - self._height(x, addresses, top + step), posinf=0))

        sizes, (ahead, behind) = np.full(len(top), STEP), np.zeros((2, len(top)))
        enough = max(1.0, RESOLUTION * abs(centre))
        for i, axis in enumerate(np.eye(len(top))):
            ahead[i], behind[i] = fall(STEP * axis), fall(-STEP * axis)
            if ahead[i] + behind[i] > 4 * enough:
                sizes[i] *= math.sqrt(enough / (ahead[i] + behind[i]))
                ahead[i], behind[i] = fall(sizes[i] * axis), fall(-sizes[i] * axis)
        second, steps = np.diag(ahead + behind), np.diag(sizes)
        for i, j in itertools.combinations(range(len(top)), 2):
            second[i, j] = second[j, i] = fall(steps[i] + steps[j]) - ahead[i] - ahead[j]
        return (ahead - behind) / (2 * sizes), second / np.outer(sizes, sizes)

    def _height(self, x: Coordinates, addresses: Sequence[Address], vector: np.ndarray) -> float:
        moved = dict(zip(addresses, vector.tolist(), strict=True))
        return self._weight({**x, **moved}) - 0.5 * vector @ vector
