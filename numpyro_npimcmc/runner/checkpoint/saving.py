"""A chain that saves itself, and begins with what an earlier process has saved."""

import bisect
import functools
import hashlib
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

import numpyro_npimcmc
from numpyro_npimcmc._support import cancellation
from numpyro_npimcmc._support.garbage import collection_paused
from numpyro_npimcmc.alerts import CheckpointWarning
from numpyro_npimcmc.errors import CheckpointError
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.moves.core import Move
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.runner.archive import Snapshot
from numpyro_npimcmc.runner.chain import Batch, Chain
from numpyro_npimcmc.runner.checkpoint import draws, files, image
from numpyro_npimcmc.runner.checkpoint.folder import Run
from numpyro_npimcmc.runner.checkpoint.journal import journal_for
from numpyro_npimcmc.runner.loop import keys_after

SECONDS_BETWEEN_SAVES = 3.0
SHARE_OF_TIME = 0.05  # Saves are spaced more widely if they would take more than this.
GRACE = 5.0  # the seconds for which Ctrl-C waits for a transition to end, so that it can be saved

MakeChain = Callable[[Snapshot, int, ReplayTarget], Chain]

# A chain that its program has left behind must not lock the same program out.
_writers = WeakValueDictionary[Path, files.Writer]()


class SavingChain:
    """Stands in for a :class:`Chain`. It hands out the stored transitions before it makes any.

    :param move: as the kernel has it.
    """

    def __init__(
        self,
        run: Run,
        move: Move,
        make_chain: MakeChain,
        start: Snapshot,
        seed: int,
        target: ReplayTarget,
    ) -> None:
        self._run, self._log, self._move = run, run.log(run.seeds.index(seed)), move
        self._code = _hash_of_code()
        self._adopt(target)
        self._done = 0  # the transitions that it has handed out
        self._rows: list[draws.Rows] = []  # since the last save
        self._records: list[Any] = []  # that have yet to reach the disk
        self._is_whole = True  # whether the chain is between two transitions
        # The seconds that the last two saves took. One that stalls must not delay the next.
        self._durations = deque([0.0], maxlen=2)
        if (abandoned := _writers.get(self._log)) is not None:
            abandoned.close()
        self._writer = _writers[self._log] = files.Writer(self._log)
        try:
            self._begin(self._writer.resume(), make_chain, start, seed)
        except BaseException:
            self._writer.close()
            raise
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES

    @property
    def target(self) -> ReplayTarget:
        return self._journal.target

    @property
    def first_cost(self) -> float:
        return self._chain.first_cost

    # Resuming

    def _begin(
        self, found: files.Contents, make_chain: MakeChain, start: Snapshot, seed: int
    ) -> None:
        self._num_records, self._num_stored = len(found.records), 0  # the latter in transitions
        self._first_record = 0  # at which the journal of the present target begins
        if (saved := draws.load(found)) is None:
            self._chain = make_chain(start, seed, self.target)
            return
        self._stored, latest, max_dim = saved
        self._num_stored = latest.iteration - self._run.iteration
        draws.check(self._stored.snapshots, self._new_target(max_dim), self._log)
        try:
            self._chain = self._restore(found.records, found.state)
        except Exception as error:
            if self._num_stored < self._run.length:
                self._warn(
                    f"The chain in {self._log} goes on from iteration {latest.iteration}, and its "
                    "draws follow the right posterior. But they may differ from those of an "
                    f"unbroken run, for {_reason(error)}."
                )
            self._adopt(self._new_target())
            self._first_record = self._num_records
            self._chain = make_chain(latest, seed, self.target)
        else:  # the chain's own ledger goes on counting
            ledger, snapshots = self._chain.snapshot.ledger, self._stored.snapshots
            snapshots[:] = [each._replace(ledger=ledger) for each in snapshots]

    def _adopt(self, target: ReplayTarget) -> None:
        self._journal = journal_for(target)
        self._inherited = self._journal.outline(), self._journal.counters()

    def _new_target(self, max_dim: int | None = None) -> ReplayTarget:
        target = type(self.target)(self.target.model, self.target.warn)
        if max_dim:
            target.set_limit(max_dim)
        return target

    def _restore(self, records: Sequence[Any], state: dict[str, Any]) -> Chain:
        exact = state["exact"]
        if state["code"] != self._code:
            raise _Inexact("it was saved by another version of this package or of its libraries")
        if exact is None:
            raise _Inexact("the state of its moves could not be saved")
        if exact["inherited"] != self._inherited:  # perhaps the stored one took over nothing
            self._adopt(self._new_target())
        if exact["inherited"] != self._inherited:
            raise _Inexact("it took over compiled code from other runs than this one does")
        journal, self._first_record = self._journal, exact["first_record"]
        entries = (
            entry
            for record in records[self._first_record :]
            for entry in image.Unpickler(record["journal"], journal.parts(), journal.blocks).each()
        )
        journal.replay(entries, exact["serials"])
        if journal.outline() != exact["outline"]:
            raise _Inexact("the model is not recorded as it was, perhaps after an edit")
        with collection_paused():
            unpickler = image.Unpickler(exact["image"], self._given(Generator(0)), journal.blocks)
            chain, target_state = unpickler.loads()
        journal.restore(target_state)
        return chain

    def _given(self, rng: Generator) -> list[Any]:
        """Each transition seeds the generator, so a new one will do."""
        shared = self._move, *image.arguments_of(self._move)
        return [*self._journal.parts(), *self._journal.records(), rng, rng.compiled, *shared]

    # Running

    def advance(self, key: bytes, keeps: Sequence[bool]) -> Batch:
        """As :meth:`Chain.advance`."""
        old = min(max(self._num_stored - self._done, 0), len(keeps))
        batches = [self._recall(old)] if old else []
        if old < len(keeps):
            key = keys_after(key, old)[-1].tobytes() if old else key
            batches.append(self._make(key, keeps[old:]))
        if self._done == self._run.length:
            self.close()
        elif time.monotonic() >= self._due:
            self._save()
        integers, reals, _ = zip(*batches, strict=True)
        offsets = zip(batches, (0, old), strict=False)
        kept = {first + i: x for batch, first in offsets for i, x in batch.snapshots.items()}
        return Batch(np.vstack(integers), np.vstack(reals), kept)

    def _recall(self, count: int) -> Batch:
        """A transition that was not kept gets the statistics of the next one that was."""
        first, stored = self._run.iteration + self._done + 1, self._stored
        self._done += count
        ends = [
            bisect.bisect_left(stored.snapshots, iteration, key=lambda each: each.iteration)
            for iteration in (first, first + count)
        ]
        snapshots, iterations = stored.snapshots[slice(*ends)], np.arange(first, first + count)
        rows = ends[0] + np.searchsorted([each.iteration for each in snapshots], iterations)
        integers = np.column_stack([iterations, stored.integers[rows, 1:]])
        kept = {
            each.iteration - first: each for each in snapshots if self._run.keeps(each.iteration)
        }
        return Batch(integers, stored.reals[rows], kept)

    def _make(self, key: bytes, keeps: Sequence[bool]) -> Batch:
        if self._writer.is_closed:
            raise CheckpointError(f"Another run has taken over the chain in {self._log}.")
        self._is_whole = False
        with _patient():
            batch = self._chain.advance(key, keeps)
        rows = [row for row, each in batch.snapshots.items() if self._run.keeps(each.iteration)]
        kept = [batch.snapshots[row] for row in rows]
        self._rows.append(draws.Rows(batch.integers[rows], batch.reals[rows], kept))
        self._last = draws.Rows(batch.integers[-1:], batch.reals[-1:], [self._chain.snapshot])
        self._done, self._is_whole = self._done + len(keeps), True
        return batch

    # Saving

    def close(self) -> None:
        """Saves what it can. The target may go on to be used, but no longer by this chain."""
        try:
            if self._is_whole and not self._writer.is_closed:
                self._save()
        finally:
            self._journal.is_open = False
            self._writer.close()

    @collection_paused()
    def _save(self) -> None:
        began, journal, latest = time.monotonic(), self._journal, self._chain.snapshot
        if self._rows:
            # The last point is stored in any case, so that the model is checked in warm-up too.
            rows = draws.join(self._rows + [self._last] * (not self._run.keeps(latest.iteration)))
            entries = image.Pickler(journal.parts()).dumps_each(journal.entries)
            self._records.append({"draws": draws.dump_rows(rows), "journal": entries})
            self._rows, journal.entries, self._num_records = [], [], self._num_records + 1
        if not self._records:
            return
        state = draws.dump_state(latest, self.target.max_dim) | {"code": self._code}
        try:
            self._writer.save(self._records, state | {"exact": self._exact_state()})
            self._records = []
        except OSError as error:
            self._warn(
                f"The checkpoint {self._log} could not be saved ({error.strerror}). The run goes "
                "on, and the first save that succeeds will catch up."
            )
        self._durations.append(time.monotonic() - began)
        pause = max(SECONDS_BETWEEN_SAVES, min(self._durations) / SHARE_OF_TIME)
        self._due = time.monotonic() + pause

    def _exact_state(self) -> dict[str, Any] | None:
        pickler = image.Pickler(self._given(self._chain.rng))
        try:
            pickled = pickler.dumps((self._chain, self._journal.state()))
        except Exception as error:
            self._warn(
                f"The state of the moves cannot be saved whole ({error}). A resumed run will have "
                "the right posterior, but its draws may differ from those of an unbroken one."
            )
            return None
        return {
            "image": pickled,
            "serials": pickler.serials,
            "outline": self._journal.outline(),
            "inherited": self._inherited,
            "first_record": self._first_record,
        }

    def _warn(self, message: str) -> None:
        self.target.warn(CheckpointWarning(message))


class _Inexact(Exception):
    """Says why the exact level cannot be used."""


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, _Inexact) else f"restoring it raised {error!r}"


@contextmanager
def _patient() -> Iterator[None]:
    """Puts off Ctrl-C. The host finds it once the batch is over."""
    check, first_seen = cancellation.local.check, functools.cache(time.monotonic)

    def patient_check() -> None:
        try:
            if check is not None:
                check()
        except KeyboardInterrupt:
            if first_seen() + GRACE < time.monotonic():
                raise

    cancellation.local.check = patient_check
    try:
        yield
    finally:
        cancellation.local.check = check


@functools.cache
def _hash_of_code() -> str:
    """Of all the code on which the exact level depends."""
    versions = map(
        metadata.version, ["cloudpickle", "jax", "llvmlite", "numpy", "numpyro", "scipy"]
    )
    digest = hashlib.sha256(repr([sys.version_info[:2], *versions]).encode())
    for source in sorted(Path(numpyro_npimcmc.__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
