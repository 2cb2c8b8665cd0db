"""The host's side of the callback: one run of `MCMC`, with the model's arguments bound."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from threading import Event
from typing import Any

import jax
import numpy as np

from numpyro_npimcmc._support import cancellation
from numpyro_npimcmc._support.device import host_device
from numpyro_npimcmc._support.garbage import collection_paused
from numpyro_npimcmc._support.leniency import allowing_nan, checks_for_nan
from numpyro_npimcmc.model.replay import Draw, ReplayTarget
from numpyro_npimcmc.native import bridge
from numpyro_npimcmc.runner import health, interrupts, padding, threads
from numpyro_npimcmc.runner.archive import Archive, Snapshot, Values
from numpyro_npimcmc.runner.chain import Chain
from numpyro_npimcmc.runner.checkpoint.saving import SavingChain
from numpyro_npimcmc.runner.feed import Feed, Rows, Schedule
from numpyro_npimcmc.runner.statistics import INTEGERS, REALS

FAILED = -1  # the handle of a chain that has failed, and the only negative one
SECONDS_SIDE_BY_SIDE = 0.4  # for which vectorized chains run before NumPyro gets their draws

Call = tuple[int, bytes]
"""A state's handle and key."""

_NO_STATISTICS = np.zeros((1, len(INTEGERS)), np.int32), np.zeros((1, len(REALS)))
_AS_IT_IS = nullcontext()


class Host:
    def __init__(
        self,
        earlier: list[ReplayTarget],
        make_target: Callable[[], ReplayTarget],
        make_chain: Callable[[Snapshot, int, ReplayTarget], Chain],
        parallel: bool,
        jit: bool,
        collected: range | None,
        may_repeat: bool,
        alarm: interrupts.Alarm | None,
    ) -> None:
        """:param earlier: the targets of the run before, whose code continued chains may inherit.
        :param collected: the transitions of a chain that `MCMC` keeps, last first, if known.
        :param may_repeat: whether the run is traced, and so may be called again.
        """
        self._schedule = (
            Schedule(max(collected[0] + 1, 1), None if may_repeat else collected)
            if collected
            else None
        )
        self._alarm, self._parallel = alarm, parallel
        self._earlier, self._make_target, self._make_chain = earlier, make_target, make_chain
        self.targets: list[ReplayTarget] = []
        self._eager: Callable[[], Any] = nullcontext
        if parallel:
            from numpyro_npimcmc.tracing.rehoming import rehoming  # builds on JAX's internals

            self._eager = rehoming
        self._x64 = _uses_x64()
        # Without the compiler, JAX's search for NaN is a way to debug the model.
        self._checks = allowing_nan if jit and checks_for_nan() else nullcontext
        self.feeds: dict[tuple[Archive, int], Feed] = {}  # by their latest handle
        self._last: tuple[Any, list[Rows]] = None, []

    def transitions(
        self, archive: Archive, calls: list[Call], in_mcmc: bool, rows: int
    ) -> list[Rows]:
        """Up to so many for each chain. It never raises, for an exception in a callback is
        undefined. The archive carries it out.

        :param in_mcmc: whether `MCMC` makes the calls, and so keeps to its schedule.
        """
        try:
            if archive.failure is None and calls[0][0] != FAILED:
                call, last = (archive, calls), self._last
                if last[0] != call:  # JAX may repeat a call
                    last = self._last = call, self._advance(archive, calls, in_mcmc, rows)
                return last[1]
        except interrupts.Pending:
            pass
        except BaseException as error:
            archive.failure = error
        return [
            Rows(FAILED, *_NO_STATISTICS, np.frombuffer(key, np.uint32)[None]) for _, key in calls
        ]

    def _advance(self, archive: Archive, calls: list[Call], in_mcmc: bool, rows: int) -> list[Rows]:
        feeds = [self._feed(archive, *call, len(calls) == 1) for call in calls]
        if not all(feed.ready for feed in feeds):
            # All work for the same time, so a quicker chain gets ahead and never waits.
            schedule = self._schedule if in_mcmc else None
            until = time.monotonic() + SECONDS_SIDE_BY_SIDE * (len(feeds) > 1)
            fill = functools.partial(self._fill, archive, schedule, until)
            keys = [key for _, key in calls]
            threads.side_by_side(
                [functools.partial(fill, *pair) for pair in zip(feeds, keys, strict=True)]
            )
        count = min(rows, *(feed.ready for feed in feeds))
        reports = [feed.take(count) for feed in feeds]
        for feed in feeds:
            self.feeds[archive, feed.handle] = feed
        archive.has_ended = feeds[0].has_ended
        return reports

    def _feed(self, archive: Archive, handle: int, key: bytes, alone: bool) -> Feed:
        feed = self.feeds.pop((archive, handle), None)
        if feed is not None and feed.follows(key):
            return feed
        with self._running(archive, is_quick=True, given_up=Event()):
            interrupts.divert(archive)
            snapshot, archive.host = archive.snapshots[handle], self
            chain = self._make_chain(
                snapshot, int.from_bytes(key, "little"), self._target_for(snapshot)
            )
            self.targets.append(chain.target)
            if isinstance(chain, SavingChain):
                archive.on_stop.append(chain.close)
        return Feed(chain, archive, handle, alone and not self._parallel)

    def _fill(
        self,
        archive: Archive,
        schedule: Schedule | None,
        until: float,
        feed: Feed,
        key: bytes,
        given_up: Event,
    ) -> None:
        with self._running(archive, feed.is_quick, given_up):
            while not feed.ready or (feed.can_fill and time.monotonic() < until):
                feed.fill(key, schedule)
                cancellation.check()

    @contextmanager
    def _running(self, archive: Archive, is_quick: bool, given_up: Event) -> Iterator[None]:
        """Makes this thread fit to run the model."""
        with (
            bridge.turn,
            threads.rare_full_collections,
            threads.one_blas_thread if is_quick else _AS_IT_IS,
            jax.default_device(host_device()),
            self._precision(),
            self._eager(),
            self._checks(),
        ):
            cancellation.local.check = functools.partial(self._check, archive, given_up)
            try:
                self._check(archive, given_up)
                yield
            finally:
                cancellation.local.check = None

    def _check(self, archive: Archive, given_up: Event) -> None:
        if given_up.is_set():
            raise interrupts.Pending
        if archive.failure is not None:
            raise archive.failure
        if self._alarm is not None:
            self._alarm.check()

    def _precision(self) -> AbstractContextManager[Any]:
        """Gives a callback's thread the run's precision. Checking is cheaper than setting it."""
        return _AS_IT_IS if _uses_x64() == self._x64 else jax.enable_x64(self._x64)

    def _target_for(self, snapshot: Snapshot) -> ReplayTarget:
        """Warm-up plans by what has been recorded, so it must start from nothing."""
        target = self._make_target()
        is_continued = snapshot.start_dim is not None and snapshot.iteration >= snapshot.num_warmup
        if self._earlier and is_continued:
            target.inherit(self._earlier.pop(0))
        return target

    def latest_targets(self) -> list[ReplayTarget]:
        """The targets that the next run inherits: the earlier ones, if this run made none."""
        return list(self.targets or self._earlier)

    @collection_paused()
    def unpack(self, table: Sequence[Sequence[Snapshot]]) -> tuple[Values, list[str]]:
        with bridge.turn, jax.default_device(host_device()), self._precision(), allowing_nan():
            draws = (Draw(s.addresses, s.coordinates) for row in table for s in row)
            return padding.unpack(self.targets[-1], draws, (len(table), len(table[0])))

    def examine(self, draws: Sequence[Snapshot], values: Values) -> health.Findings | None:
        with bridge.turn, jax.default_device(host_device()), self._precision(), allowing_nan():
            return health.examine(draws, values, self.targets[-1])


def _uses_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
