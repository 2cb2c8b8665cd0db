"""The host's side of the callback: one run of `MCMC`, with the model's arguments bound."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from numpyro_npimcmc._support import cancellation
from numpyro_npimcmc._support.device import host_device
from numpyro_npimcmc._support.garbage import RareFullCollections
from numpyro_npimcmc._support.leniency import allowing_nan, checks_for_nan
from numpyro_npimcmc._support.special import LOG_SQRT_TAU
from numpyro_npimcmc.model.replay import Draw, ReplayTarget
from numpyro_npimcmc.runner import health, interrupts, padding, threads
from numpyro_npimcmc.runner.archive import Archive, Snapshot, Values
from numpyro_npimcmc.runner.chain import Chain
from numpyro_npimcmc.runner.state import INTEGERS, REALS

FAILED = -1  # the handle of a chain that has failed, and the only negative one

Report = tuple[int, Sequence[int], Sequence[float], int]
"""The new handle, the state's integers and reals, and the next seed."""

# NumPyro's handler stack is global, and parallel chains call back from several threads.
_lock = threading.RLock()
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
        self._collected, self._alarm = None if may_repeat else collected, alarm
        self._length = collected[0] + 1 if collected else None
        self._earlier, self._make_target, self._make_chain = earlier, make_target, make_chain
        self.targets: list[ReplayTarget] = []
        self._eager: Callable[[], Any] = nullcontext
        if parallel:
            from numpyro_npimcmc.tracing.rehoming import rehoming  # builds on JAX's internals

            self._eager = rehoming
        self._x64 = _uses_x64()
        # Without the compiler, JAX's search for NaN is a way to debug the model.
        self._checks = allowing_nan if jit and checks_for_nan() else nullcontext
        self._chains: dict[tuple[Archive, int], Chain] = {}  # by their latest handle
        self._last_call: tuple[Any, Report] | None = None

    def transition(self, archive: Archive, handle: int, seed: int) -> Report:
        """Never raises, for an exception in a callback is undefined. The archive carries it out."""
        try:
            if archive.failure is None and handle != FAILED:
                with (
                    _lock,
                    RareFullCollections(),
                    jax.default_device(host_device()),
                    self._precision(),
                    self._eager(),
                    self._checks(),
                    self._threads(archive, handle),
                ):
                    cancellation.local.check = functools.partial(self._check, archive)
                    self._check(archive)
                    call = archive, handle, seed
                    if self._last_call is None or self._last_call[0] != call:  # JAX may repeat one
                        self._last_call = call, self._advance(*call)
                    return self._last_call[1]
        except interrupts.Pending:
            pass
        except BaseException as error:
            archive.failure = error
        finally:
            cancellation.local.check = None
        return FAILED, [0] * len(INTEGERS), [0.0] * len(REALS), seed

    def _check(self, archive: Archive) -> None:
        if archive.failure is not None:
            raise archive.failure
        if self._alarm is not None:
            self._alarm.check()

    def _precision(self) -> AbstractContextManager[Any]:
        """Gives a callback's thread the run's precision. Checking is cheaper than setting it."""
        return _AS_IT_IS if _uses_x64() == self._x64 else jax.enable_x64(self._x64)

    def _threads(self, archive: Archive, handle: int) -> AbstractContextManager[Any]:
        chain = self._chains.get((archive, handle))
        is_quick = chain is None or chain.point.path.cost < threads.QUICK
        return threads.OneBlasThread() if is_quick else _AS_IT_IS

    def _advance(self, archive: Archive, handle: int, seed: int) -> Report:
        chain = self._chains.pop((archive, handle), None)
        passes = None if chain is None else handle
        if chain and self._collected is not None and chain.transitions - 1 not in self._collected:
            archive.discard(handle)
            passes = None
        if chain is None:
            interrupts.divert(archive)
            self.targets.append(self._target_for(archive.snapshots[handle]))
            archive.host = self
            chain = self._make_chain(archive.snapshots[handle], seed, self.targets[-1])
        outcome, seed = chain.advance(seed)
        point, accept_prob, chance, diverging, num_steps, step_size, kinetic, _ = outcome
        snapshot, dimension = chain.snapshot, len(point.x)
        handle = archive.add(snapshot, passes)
        self._chains[archive, handle] = chain
        archive.has_ended = chain.transitions == self._length
        stock = 0.5 * math.hypot(*point.x.values()) ** 2 + LOG_SQRT_TAU * dimension
        potential = stock - point.log_weight
        return (
            handle,
            (snapshot.iteration, dimension, diverging, num_steps, chance, chain.overruns),
            (potential, accept_prob, snapshot.mean_accept_prob, step_size, potential + kinetic),
            seed,
        )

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

    def unpack(self, table: Sequence[Sequence[Snapshot]]) -> tuple[Values, list[str]]:
        with _lock, jax.default_device(host_device()), self._precision(), allowing_nan():
            draws = (Draw(s.addresses, s.coordinates) for row in table for s in row)
            return padding.unpack(self.targets[-1], draws, (len(table), len(table[0])))

    def examine(self, draws: Sequence[Snapshot], values: Values) -> health.Findings | None:
        with _lock, jax.default_device(host_device()), self._precision(), allowing_nan():
            return health.examine(draws, values, self.targets[-1])


def _uses_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
