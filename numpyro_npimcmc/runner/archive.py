"""The host-side states of chains, by handle."""

import math
import threading
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from numpyro_npimcmc._support.limits import DEFAULT_MAX_DIM
from numpyro_npimcmc.moves.ledger import Ledger
from numpyro_npimcmc.target import Address

Values = dict[str, Any]

MAX_DIM_PER_START_DIM = 20


class Snapshot(NamedTuple):
    """All that is needed to continue a chain, apart from the key. Only its ledger changes."""

    num_warmup: int
    init_params: Values  # constrained if there are coordinates, which then come from another run
    iteration: int = 0
    start_dim: int | None = None  # None until the first transition has found a start
    addresses: Sequence[Address] = ()
    coordinates: bytes = b""  # doubles; the garbage collector need not look inside
    mean_accept_prob: float = 0.0
    saved: Any = None  # what the move needs to continue, such as its adapted settings
    log_weight: float = math.nan
    ledger: Ledger | None = None  # which all snapshots of a run share

    @property
    def x(self) -> dict[Address, float]:
        return dict(zip(self.addresses, array("d", self.coordinates), strict=True))

    def max_dim(self, given: int | None) -> int:
        return given or max(DEFAULT_MAX_DIM, MAX_DIM_PER_START_DIM * (self.start_dim or 0))


class Archive:
    """Handles are positive. Zero is a row that `MCMC` has not filled, and -1 a failed chain."""

    def __init__(self) -> None:
        self.snapshots: dict[int, Snapshot] = {}
        self.latents: dict[int, Values] = {}  # what `state.z` shows, where it has been worked out
        self.failure: BaseException | None = None
        # They save the chains that have a checkpoint, and are called once the loop has stopped.
        self.on_stop: list[Callable[[], None]] = []
        self.has_ended = False  # set at the end of a chain's run, and cleared by the main thread
        self.host: Any = None  # the last run's `Host`, which turns snapshots into values
        self.findings: list[Any] = []  # of the last run's checks of health, for each chain
        # Under `jit`, a run's draws may come out in any shape, and more than once.
        self.under_trace = False
        self.unpacked: tuple[dict[int, int], Values] = {}, {}  # each handle's row, and the arrays
        self._passed: list[int] = []
        self._next, self._lock = 1, threading.Lock()

    def add(self, snapshot: Snapshot) -> int:
        return self.add_rows(1, {0: snapshot})

    def add_rows(self, count: int, snapshots: Mapping[int, Snapshot]) -> int:
        """Gives out so many handles in a row, and returns the first. Only some have a snapshot."""
        with self._lock:
            first, self._next = self._next, self._next + count
        self.snapshots.update({first + row: snapshot for row, snapshot in snapshots.items()})
        return first

    def pass_by(self, handles: Iterable[int]) -> None:
        """Notes handles in the middle of a run, to which only collected draws refer."""
        self._passed.extend(filter(self.snapshots.__contains__, handles))

    def release(self) -> None:
        """Drops the snapshots that were kept only until the collected draws had been unpacked."""
        for handle in self._passed:
            self.snapshots.pop(handle, None)
        self._passed.clear()
