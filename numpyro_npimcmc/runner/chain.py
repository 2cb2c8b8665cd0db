"""A running chain: it starts from a snapshot, and makes batches of transitions."""

import functools
import itertools
import math
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc._support.limits import NEAR, Overruns
from numpyro_npimcmc.alerts import ModelWarning
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model.audit import audit
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.model.start import find_start, start_again
from numpyro_npimcmc.moves.core import Context, Move
from numpyro_npimcmc.moves.stage import NEVER
from numpyro_npimcmc.moves.trace import Point, Trace
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.native.records import records_at
from numpyro_npimcmc.runner.archive import Snapshot
from numpyro_npimcmc.runner.loop import Loop
from numpyro_npimcmc.runner.statistics import REALS
from numpyro_npimcmc.target import Address, Supply

AUDITS = 0.1, 0.4, 1.0  # The point is audited at the start, and after these shares of warm-up.


class Batch(NamedTuple):
    """Transitions in a row, each with its row of the state's statistics."""

    integers: np.ndarray
    reals: np.ndarray
    snapshots: dict[int, Snapshot]  # of the rows that are kept


class Chain:
    """A chain has its target to itself, so that its draws do not depend on what else runs."""

    def __init__(
        self,
        snapshot: Snapshot,
        seed: int,
        target: ReplayTarget,
        move: Move,
        init_strategy: Any,
        max_dim: int | None,
        jit: bool,
        check: bool,
    ) -> None:
        rng = random.Random(f"start {seed}")
        target.set_limit(max_dim)
        if snapshot.start_dim is None:
            if snapshot.addresses:
                x = start_again(target, rng, snapshot.x, snapshot.init_params)
            else:
                x = find_start(target, rng, init_strategy, snapshot.init_params)
            snapshot = snapshot._replace(init_params={}, start_dim=len(x))
        else:
            x = snapshot.x
        self._max_dim = snapshot.max_dim(max_dim)
        target.set_limit(self._max_dim)
        x = Supply(lambda _: rng.gauss(), x)  # new data may bring new sites
        point = Point.of(x, *target.weight(x))
        if not math.isfinite(point.log_weight):
            raise ModelError(
                "The state to continue from has no weight under this model and these arguments. "
                "Set `mcmc.post_warmup_state = None` to start afresh."
            )
        audit(target, point.x)
        self.first_cost = point.path.cost  # of an evaluation at the start, also once resumed
        self._audits = {round(share * snapshot.num_warmup) for share in AUDITS}
        self._corrections = len(target.corrections)
        self._overruns = target.overruns = Overruns(target.warn)
        self.snapshot, self.target, self._nans = snapshot, target, target.nans
        self._first = max(snapshot.iteration, snapshot.num_warmup)  # that the ledger counts
        rng, self._trace = Generator(rng.getrandbits(128)), Trace(snapshot.iteration)
        self._trace.point = point
        self._context = context = Context(target, rng, snapshot.num_warmup, self._trace, jit, check)
        self._move = move.for_chain(context, point, snapshot.saved)
        self._loop = Loop(
            self._attend,
            trace=self._trace,
            rng=rng.compiled,
            num_warmup=snapshot.num_warmup,
            next_audit=self._next_audit(),
            large_dimension=NEAR * self._max_dim,
            mean_accept_prob=snapshot.mean_accept_prob,
        )
        self._run_loop = context.bind(Loop.run, self._loop)

    @property
    def point(self) -> Point:
        return self._trace.point

    @property
    def rng(self) -> Generator:
        return self._context.rng

    def advance(self, key: bytes, keeps: Sequence[bool]) -> Batch:
        """Makes a transition for each of ``keeps``, which says whether its snapshot is wanted."""
        loop, trace, context = self._loop, self._trace, self._context
        loop.key_high, loop.key_low = divmod(int.from_bytes(key, "little"), 2**64)
        loop.integers.clear()
        loop.reals.clear()
        wanted, in_warmup = [*keeps[:-1], True], max(context.num_warmup - context.iteration, 0)
        for part in filter(None, [wanted[:in_warmup], wanted[in_warmup:]]):
            trace.keep(self.point.path)
            loop.keeps.assign(part)
            with context.graph.keeping_blocks_in(trace.alive):
                loop.stage = self._move.stage()
                with self._timed():
                    self._run_loop()
        context.ledger.transitions = max(context.iteration - self._first, 0)
        integers = np.frombuffer(loop.integers.tobytes()).reshape(len(keeps), -1).astype(np.int32)
        reals = np.frombuffer(loop.reals.tobytes()).reshape(len(keeps), -1)
        rows = np.flatnonzero(wanted)
        snapshots = self._snapshots(reals[rows, REALS.index("mean_accept_prob")])
        self.snapshot, _ = snapshots[-1], self.point  # the point holds on to its own blocks
        trace.alive.clear()
        kept = dict(zip(rows.tolist(), snapshots[: sum(keeps)], strict=False))
        return Batch(integers, reals, kept)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        context, began = self._context, time.monotonic()
        seconds, is_sampling = context.ledger.seconds, not context.warming_up
        before = self.target.seconds_on_new_paths
        yield
        seconds[-1] = self.target.seconds_on_new_paths
        seconds[is_sampling] += time.monotonic() - began - (seconds[-1] - before)

    def _snapshots(self, accept_probs: np.ndarray) -> list[Snapshot]:
        """Of the loop's points. All get what the moves remember at the end of the batch."""
        loop, last, ledger = self._loop, self.snapshot, self._context.ledger
        saved = self._move.save()
        saved = last.saved if saved == last.saved else saved  # most snapshots share one copy
        addresses = functools.cache(_addresses_along)
        return [
            Snapshot(
                last.num_warmup,
                last.init_params,
                iteration,
                last.start_dim,
                addresses(blocks),
                x,
                accept_prob,
                saved,
                log_weight,
                ledger,
            )
            for (iteration, blocks, x, log_weight), accept_prob in zip(
                loop.log.take(), accept_probs.tolist(), strict=True
            )
        ]

    def _next_audit(self) -> int:
        return min((i for i in self._audits if i > self._context.iteration), default=NEVER)

    def _attend(self) -> int:
        """Follows a transition in which Python took part. Returns its overruns."""
        context, target, trace = self._context, self.target, self._trace
        overruns, self._overruns.count = self._overruns.count, 0
        if 2 * (context.iteration - 1) >= context.num_warmup:  # earlier, it may not have converged
            last = trace.route.blocks[len(trace.route.blocks) - 1]
            self._overruns.check(last.path.near, len(trace.x) / self._max_dim)
        if context.iteration == context.num_warmup:
            context.ledger.end_warmup()
        elif context.iteration > context.num_warmup and target.nans > self._nans:
            context.ledger.nans[target.nan_site] += 1
        if context.iteration in self._audits:
            audit(target, self.point.x)
            self._loop.next_audit = self._next_audit()
        if len(target.corrections) > self._corrections:
            self._follow_correction()
        self._nans = target.nans
        return overruns

    def _follow_correction(self) -> None:
        """A join was wrong and has been removed, so the chain's own weight may be wrong too."""
        # Only the compiler makes corrections, and it is loaded only if it works with this JAX.
        from numpyro_npimcmc.model.oracle import WEIGHT_TOLERANCE

        before, x = self.point, Supply(lambda _: self._context.rng.gauss(), self.point.x)
        self._trace.point = Point.of(x, *self.target.weight(x))
        self._corrections = len(self.target.corrections)
        if self._context.iteration <= self.snapshot.num_warmup:
            return
        message = (
            f"The compiled model disagrees with a real run, for {self.target.corrections[-1]}. The "
            "draws so far may be wrong. Keep the model's state in its own variables, in numbers, "
            "lists and arrays, or use `jit=False`."
        )
        absolute, relative = WEIGHT_TOLERANCE
        weights = before.log_weight, self.point.log_weight
        if not math.isclose(*weights, rel_tol=relative, abs_tol=absolute):
            raise ModelError(message)
        self.target.warn(ModelWarning(f"{message} The run goes on without the join at fault."))


def _addresses_along(pointers: bytes) -> tuple[Address, ...]:
    parts = [block.path.addresses for block in records_at(pointers)]
    return parts[0] if len(parts) == 1 else tuple(itertools.chain.from_iterable(parts))
