"""A running chain: snapshots in, snapshots out."""

import math
import random
import struct
from typing import Any

from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.model.start import find_start
from numpyro_npimcmc.moves.core import Context, Move, Outcome, Point
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.runner.archive import Snapshot
from numpyro_npimcmc.target import Supply

MIN_MAX_DIM, MAX_DIM_PER_START_DIM = 10_000, 20


class Chain:
    """Each chain has its own target, so that its draws do not depend on what else has run."""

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
        target.max_dim = max_dim
        if snapshot.start_dim is None:
            x = find_start(target, rng, init_strategy, snapshot.init_params)
            snapshot = snapshot._replace(init_params={}, start_dim=len(x))
        else:
            x = snapshot.x
        assert snapshot.start_dim is not None
        target.max_dim = max_dim or max(MIN_MAX_DIM, MAX_DIM_PER_START_DIM * snapshot.start_dim)
        x = Supply(lambda _: rng.gauss(), x)  # new data may bring new sites
        self.point = Point.of(x, *target.weight(x))
        if not math.isfinite(self.point.log_weight):
            raise ModelError(
                "The state to continue from has no weight under this model and these arguments. "
                "Set `mcmc.post_warmup_state = None` to start afresh."
            )
        self.snapshot, self.target = snapshot, target
        rng = Generator(rng.getrandbits(128))
        self._context = Context(target, rng, snapshot.num_warmup, snapshot.iteration, jit, check)
        self._move = move.for_chain(self._context, self.point, snapshot.saved)

    def advance(self, seed: int) -> tuple[Outcome, int]:
        """One transition. Also returns the seed for the next."""
        context, last = self._context, self.snapshot
        context.rng.seed(seed)
        outcome = self._move.step(self.point)
        self.point = outcome.point
        count = 1 + context.iteration - (0 if context.warming_up else last.num_warmup)
        context.iteration += 1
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
        )
        return outcome, context.rng.getrandbits(128)
