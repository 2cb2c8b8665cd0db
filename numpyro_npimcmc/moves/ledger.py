"""Statistics of a chain's moves in one run. Users store them, as plain data."""

from array import array
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from numpyro_npimcmc.native.records import Floats

PHASES = "warm-up", "sampling", "recording and compiling"
"""The last is the time for the model's new paths, which the other two leave out."""
MAX_ROWS = 2**15  # the most transitions for which the replicas' log weights are kept


@dataclass
class Ledger:
    """All but ``seconds`` leave out warm-up."""

    transitions: int = 0
    # By the kind of move: its attempts, its acceptances and its evaluations.
    uses: dict[str, np.ndarray] = field(default_factory=dict)
    # The same by the name of a site group and the kind. A kind that moves several site groups at
    # once has one array for all of them.
    uses_by_site: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    # Seconds in `PHASES`. They are only reported, and decide nothing.
    seconds: list[float] = field(default_factory=lambda: [0.0] * len(PHASES), compare=False)
    divergences: Counter[str] = field(default_factory=Counter)  # by the site with the most momentum
    # Transitions that met a NaN weight, by site.
    nans: Counter[str] = field(default_factory=Counter)
    # If trajectories are at their cap: its steps, and the narrowest site.
    cap: tuple[int, str] | None = None

    betas: list[float] = field(default_factory=list)  # the tempering ladder
    log_weights: array = field(default_factory=lambda: array("d"))  # by row and replica
    stride: int = 1  # transitions between two rows of `log_weights`

    def tally(self, kind: str) -> Floats:
        """A view of one kind's entry in ``uses``, for :func:`count`."""
        return Floats.over(self.uses.setdefault(kind, np.zeros(3)))

    def tally_at(self, site_group: str, kind: str) -> Floats:
        """Likewise for ``uses_by_site``."""
        return Floats.over(self.uses_by_site.setdefault((site_group, kind), np.zeros(3)))

    def credit(self, site_group: str, kind: str) -> None:
        """Notes that every use of a kind may move this site group."""
        self.uses_by_site[site_group, kind] = self.uses.setdefault(kind, np.zeros(3))

    def end_warmup(self) -> None:
        for sums in (*self.uses.values(), *self.uses_by_site.values()):
            sums[:] = 0

    def note_replicas(self, transition: int, betas: list[float], log_weights: list[float]) -> None:
        """Records a row. When the table is full, drops every other row and doubles the stride."""
        if transition % self.stride:
            return
        self.betas = betas
        self.log_weights.extend(log_weights)
        if len(self.log_weights) >= MAX_ROWS * len(betas):
            self.log_weights, self.stride = array("d", self.replicas[::2].ravel()), 2 * self.stride

    @property
    def replicas(self) -> np.ndarray:
        """The replicas' log weights, by transition and temperature."""
        return np.reshape(self.log_weights.tolist(), (-1, len(self.betas)))


def count(tally: Floats, tried: float, accepted: float, evaluations: int) -> None:
    """Adds to a tally from :meth:`Ledger.tally`. The built-in moves compile this function."""
    tally[0] += tried
    tally[1] += accepted
    tally[2] += evaluations
