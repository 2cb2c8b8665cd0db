"""Hands a chain's transitions to NumPyro a few at a time, and has them made in batches."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.native.bridge import Unlocking
from numpyro_npimcmc.runner import threads
from numpyro_npimcmc.runner.archive import Archive
from numpyro_npimcmc.runner.chain import Chain
from numpyro_npimcmc.runner.loop import KEY_STEP

BATCH_SECONDS = 0.1  # the aim. The clock decides only a batch's length, which changes no draw.
MAX_BATCH, MAX_GROWTH = 4096, 4


class Rows(NamedTuple):
    """The states after some transitions in a row."""

    first: int  # the handle of the first; the others count up from it
    integers: Any
    reals: Any
    keys: Any

    def part(self, start: int, stop: int | None = None) -> "Rows":
        rows = slice(start, stop)
        return Rows(self.first + start, self.integers[rows], self.reals[rows], self.keys[rows])


class Schedule(NamedTuple):
    """What `MCMC` will ask of each chain."""

    length: int
    kept: range | None  # the transitions whose draws it collects; None for any


class Feed:
    """:param handle: of the snapshot from which the chain starts.
    :param alone: whether no other chain runs at the same time.
    """

    def __init__(self, chain: Chain, archive: Archive, handle: int, alone: bool) -> None:
        # Judged once, since the number of BLAS's threads can change the last bits of its results.
        self.is_quick = chain.first_cost < threads.QUICK
        self._unlocking = Unlocking(
            threads.CROSSINGS_ALONE if alone else threads.CROSSINGS_TOGETHER
        )
        self.chain, self._archive, self.handle = chain, archive, handle
        self.pace = 1  # the length of a batch that would take about `BATCH_SECONDS`
        self.has_ended = False  # whether it has handed out all that its schedule holds
        self._made = 0
        self._batch, self._taken = Rows(handle, (), (), ()), 0
        self._passing: Sequence[int] = ()  # the handles that the batch leaves behind
        self._ends = False

    @property
    def is_empty(self) -> bool:
        return self._taken == len(self._batch.keys)

    def follows(self, key: bytes) -> bool:
        """Whether it can go on with this key."""
        return self.is_empty or key == self._batch.keys[self._taken - 1].tobytes()

    def fill(self, key: bytes, schedule: Schedule | None, most: int) -> None:
        """Without a schedule, any state may be the last, so a batch is one transition."""
        length, kept = schedule or (1, None)
        done = self._made % length  # a traced run may be called again
        count, began = min(most, length - done), time.perf_counter()
        keeps = [kept is None or i in kept for i in range(done, done + count)]
        with self._unlocking.if_it_pays():
            batch = self.chain.advance(int.from_bytes(key, "little"), keeps)
        fitting = int(count * BATCH_SECONDS / (time.perf_counter() - began + 1e-9))
        self.pace = max(1, min(fitting, MAX_GROWTH * self.pace, MAX_BATCH))
        first = self._archive.add_rows(count, batch.snapshots)
        handles = range(first, first + count)
        self._passing = [self.handle] * bool(self._made) + [*handles[:-1]]
        self._made, self._ends = self._made + count, bool(schedule) and done + count == length
        self._batch, self._taken = Rows(first, *batch[:2], _keys_after(key, count)), 0

    def take(self, most: int) -> Rows:
        rows = self._batch.part(self._taken, self._taken + most)
        self._taken += len(rows.keys)
        self.handle = self._batch.first + self._taken - 1
        self.has_ended = self._ends and self.is_empty
        if self.is_empty:
            self._archive.pass_by(self._passing)
        return rows


def _keys_after(key: bytes, count: int) -> np.ndarray:
    keys = np.tile(np.frombuffer(key, "<u8"), (count, 1))
    keys[:, 0] += np.arange(1, count + 1, dtype=np.uint64) * np.uint64(KEY_STEP)
    return keys.view(np.uint32)
