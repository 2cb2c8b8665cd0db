"""What a chain's moves have done in one run, after warm-up. Users store it, as plain data."""

from array import array
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from numpyro_npimcmc.native.records import Floats

MAX_ROWS = 2**15  # of the replicas' log weights


@dataclass
class Ledger:
    transitions: int = 0
    # By the kind of move: its attempts, its acceptances and its evaluations.
    uses: dict[str, np.ndarray] = field(default_factory=dict)
    divergences: Counter[str] = field(default_factory=Counter)  # by the site that flew off
    nans: Counter[str] = field(default_factory=Counter)  # the transitions that met one, by site
    cap: tuple[int, str] | None = None  # the steps that were too few, and the narrowest site

    betas: list[float] = field(default_factory=list)
    log_weights: array = field(default_factory=lambda: array("d"))  # a row for each `stride`
    stride: int = 1

    def tally(self, kind: str) -> Floats:
        """A view of a kind's ``uses``, for :func:`count`."""
        return Floats.over(self.uses.setdefault(kind, np.zeros(3)))

    def end_warmup(self) -> None:
        for sums in self.uses.values():
            sums[:] = 0

    def note_replicas(self, betas: list[float], log_weights: list[float]) -> None:
        """Keeps every other row when there are too many."""
        if self.transitions % self.stride:
            return
        self.betas = betas
        self.log_weights.extend(log_weights)
        if len(self.log_weights) >= MAX_ROWS * len(betas):
            self.log_weights, self.stride = array("d", self.replicas[::2].ravel()), 2 * self.stride

    @property
    def replicas(self) -> np.ndarray:
        """Their log weights, by transition and temperature."""
        return np.reshape(self.log_weights.tolist(), (-1, len(self.betas)))


def count(tally: Floats, tried: float, accepted: float, evaluations: int) -> None:
    """The built-in moves compile this function."""
    tally[0] += tried
    tally[1] += accepted
    tally[2] += evaluations
