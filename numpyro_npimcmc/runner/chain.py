"""A running chain: snapshots in, snapshots out."""

import math
import random
import struct
from typing import Any

from numpyro_npimcmc._support.limits import Overruns
from numpyro_npimcmc.alerts import ModelWarning
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model.audit import audit
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.model.start import find_start, start_again
from numpyro_npimcmc.moves.core import Context, Move, Outcome, Point
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.runner.archive import Snapshot
from numpyro_npimcmc.target import Supply

AUDITS = 0.1, 0.4, 1.0  # The point is audited at the start, and after these shares of warm-up.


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
        self.point = Point.of(x, *target.weight(x))
        if not math.isfinite(self.point.log_weight):
            raise ModelError(
                "The state to continue from has no weight under this model and these arguments. "
                "Set `mcmc.post_warmup_state = None` to start afresh."
            )
        audit(target, self.point.x)
        self._audits = {round(share * snapshot.num_warmup) for share in AUDITS}
        self._corrections = len(target.corrections)
        self._overruns = target.overruns = Overruns(target.warn)
        self.snapshot, self.target, self.overruns, self.transitions = snapshot, target, 0, 0
        rng = Generator(rng.getrandbits(128))
        self._context = Context(target, rng, snapshot.num_warmup, snapshot.iteration, jit, check)
        self._move = move.for_chain(self._context, self.point, snapshot.saved)

    def _follow_correction(self) -> None:
        """A join was wrong and has been removed, so the chain's own weight may be wrong too."""
        # Only the compiler makes corrections, and it is loaded only if it works with this JAX.
        from numpyro_npimcmc.model.oracle import WEIGHT_TOLERANCE

        before, x = self.point, Supply(lambda _: self._context.rng.gauss(), self.point.x)
        self.point = Point.of(x, *self.target.weight(x))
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

    def advance(self, seed: int) -> tuple[Outcome, int]:
        """One transition. Also returns the seed for the next."""
        context, last = self._context, self.snapshot
        context.rng.seed(seed)
        nans, ledger = self.target.nans, context.ledger
        outcome = self._move.step(self.point)
        self.point = point = outcome.point
        self.overruns, self._overruns.count = self._overruns.count, 0
        if 2 * context.iteration >= last.num_warmup:  # earlier, it may not have converged
            self._overruns.check(point.path.near, len(point.x) / self._max_dim)
        count = 1 + context.iteration - (0 if context.warming_up else last.num_warmup)
        context.iteration += 1
        self.transitions += 1
        if context.iteration > last.num_warmup:
            ledger.transitions += 1
            if self.target.nans > nans:
                ledger.nans[self.target.nan_site] += 1
        elif context.iteration == last.num_warmup:
            ledger.end_warmup()
        if context.iteration in self._audits:
            audit(self.target, point.x)
        if len(self.target.corrections) > self._corrections:
            self._follow_correction()
        saved = self._move.save()
        self.snapshot = Snapshot(
            last.num_warmup,
            last.init_params,
            context.iteration,
            last.start_dim,
            self.point.path.addresses,
            struct.pack(f"{len(self.point.x)}d", *self.point.x.values()),
            last.mean_accept_prob + (outcome.accept_prob - last.mean_accept_prob) / count,
            last.saved if saved == last.saved else saved,  # most snapshots share one copy
            self.point.log_weight,
            ledger,
        )
        return outcome, context.rng.getrandbits(128)
