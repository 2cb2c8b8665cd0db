"""The host's side of the callback: one run of `MCMC`, with the model's arguments bound."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from numpyro_npimcmc import cancellation
from numpyro_npimcmc.device import host_device
from numpyro_npimcmc.garbage import RareFullCollections
from numpyro_npimcmc.leniency import allowing_nan, checks_for_nan
from numpyro_npimcmc.model.replay import Draw, ReplayTarget
from numpyro_npimcmc.runner import interrupts, padding
from numpyro_npimcmc.runner.archive import Archive, Snapshot, Values
from numpyro_npimcmc.runner.chain import Chain
from numpyro_npimcmc.runner.state import INTEGERS, REALS
from numpyro_npimcmc.special import LOG_SQRT_TAU

FAILED = -1

Report = tuple[int, Sequence[int], Sequence[float], int]
"""The new handle, the state's integers and reals, and the next seed."""

# NumPyro's handler stack is global, and parallel chains call back from several threads.
_lock = threading.RLock()
_AS_IT_IS = nullcontext()


class Host:
    def __init__(
        self,
        make_target: Callable[[], ReplayTarget],
        make_chain: Callable[[Snapshot, int, ReplayTarget], Chain],
        parallel: bool,
        jit: bool,
    ) -> None:
        self._make_target, self._make_chain = make_target, make_chain
        self._eager: Callable[[], Any] = nullcontext
        if parallel:
            from numpyro_npimcmc.compiler.rehoming import rehoming  # builds on JAX's internals

            self._eager = rehoming
        self._x64 = _uses_x64()
        # Without the compiler, JAX's search for NaN is a way to debug the model.
        self._checks = allowing_nan if jit and checks_for_nan() else nullcontext
        self._chains: dict[tuple[Archive, int], Chain] = {}  # by their latest handle
        self._target: ReplayTarget | None = None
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
                ):
                    cancellation.local.owner = archive
                    call = archive, handle, seed
                    if self._last_call is None or self._last_call[0] != call:  # JAX may repeat one
                        self._last_call = call, self._advance(*call)
                    return self._last_call[1]
        except BaseException as error:
            archive.failure = error
        finally:
            cancellation.local.owner = None
        return FAILED, [0] * len(INTEGERS), [0.0] * len(REALS), seed

    def _precision(self) -> AbstractContextManager[Any]:
        """A callback's thread may lack the setting. Making it costs more than checking."""
        return _AS_IT_IS if _uses_x64() == self._x64 else jax.enable_x64(self._x64)

    def _advance(self, archive: Archive, handle: int, seed: int) -> Report:
        chain = self._chains.pop((archive, handle), None)
        passes = None if chain is None else handle
        if chain is None:
            interrupts.divert(archive)
            self._target, archive.unpack = self._make_target(), self.unpack
            chain = self._make_chain(archive.snapshots[handle], seed, self._target)
        (point, accept_prob, chance, diverging, num_steps, step_size), seed = chain.advance(seed)
        snapshot, dimension = chain.snapshot, len(point.x)
        handle = archive.add(snapshot, passes)
        self._chains[archive, handle] = chain
        energy = 0.5 * math.hypot(*point.x.values()) ** 2 + LOG_SQRT_TAU * dimension
        return (
            handle,
            (snapshot.iteration, dimension, diverging, num_steps, chance, chain.overruns),
            (energy - point.log_weight, accept_prob, snapshot.mean_accept_prob, step_size),
            seed,
        )

    def unpack(self, table: Sequence[Sequence[Snapshot]]) -> tuple[Values, list[str]]:
        assert self._target is not None
        with _lock, jax.default_device(host_device()), self._precision(), allowing_nan():
            draws = (Draw(s.addresses, s.coordinates) for row in table for s in row)
            return padding.unpack(self._target, draws, (len(table), len(table[0])))


def _uses_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
