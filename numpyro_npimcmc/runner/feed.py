"""Hands a chain's transitions to NumPyro a few at a time, and has them made in batches."""

import time
from collections import deque
from typing import Any, NamedTuple

from numpyro_npimcmc.native.bridge import Unlocking
from numpyro_npimcmc.runner import threads
from numpyro_npimcmc.runner.archive import Archive
from numpyro_npimcmc.runner.chain import Chain
from numpyro_npimcmc.runner.loop import keys_after

BATCH_SECONDS = 0.04  # the aim. The clock decides only a batch's length, which changes no draw.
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
        self.has_ended = False  # whether it has handed out all that its schedule holds
        self._pace = 1  # the length of a batch that would take about `BATCH_SECONDS`
        self._waiting = deque[Rows]()  # what is left of each batch
        self._key = b""  # of the last state that it has handed out
        self._made, self._is_complete, self._has_begun = 0, False, False
        self._is_scheduled = False

    @property
    def ready(self) -> int:
        """How many transitions it can hand out at once."""
        return len(self._waiting[0].keys) if self._waiting else 0

    @property
    def can_fill(self) -> bool:
        return not (self._waiting and self._is_complete)

    def follows(self, key: bytes) -> bool:
        """Whether it can go on with this key."""
        return not self._waiting or key == self._key

    def fill(self, key: bytes, schedule: Schedule | None) -> None:
        """Makes a batch. Without a schedule any state may be the last, so that is one transition.

        :param key: of the last state that it has handed out.
        """
        length, kept = schedule or (1, None)
        done = self._made % length  # a traced run may be called again
        count, began = min(self._pace, length - done), time.perf_counter()
        keeps = [kept is None or i in kept for i in range(done, done + count)]
        key = self._waiting[-1].keys[-1].tobytes() if self._waiting else key
        with self._unlocking.if_it_pays():
            batch = self.chain.advance(key, keeps)
        fitting = int(count * BATCH_SECONDS / (time.perf_counter() - began + 1e-9))
        self._pace = max(1, min(fitting, MAX_GROWTH * self._pace, MAX_BATCH))
        first = self._archive.add_rows(count, batch.snapshots)
        self._waiting.append(Rows(first, *batch[:2], keys_after(key, count)))
        self._made, self._is_complete = self._made + count, done + count == length
        self._is_scheduled = schedule is not None

    def take(self, count: int) -> Rows:
        """:param count: at most :attr:`ready`."""
        batch = self._waiting.popleft()
        if count < len(batch.keys):
            self._waiting.appendleft(batch.part(count))
        last = batch.first + count - 1
        self._archive.pass_by([*[self.handle] * self._has_begun, *range(batch.first, last)])
        self.handle, self._key, self._has_begun = last, batch.keys[count - 1].tobytes(), True
        self.has_ended = self._is_scheduled and self._is_complete and not self._waiting
        return batch.part(0, count)
