"""Proposes coordinates until some have weight, building on those that came closest."""

import math
import random
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc.model import parts
from numpyro_npimcmc.model.handler import Run
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.model.wrappers import unwrap
from numpyro_npimcmc.target import Address, Path, Supply

BLIND_ATTEMPTS = 20  # the first attempts are independent draws from the prior
PRIOR_ATTEMPTS = 200
"""After this many, some draws are wider than the prior, to reach constraints in its tails."""
BLIND_SHARE = 0.25  # the share of later attempts that are independent too
FIRST_PATIENCE = 100  # attempts without progress before it starts over; it doubles each time

Score = tuple[int, float]
"""How far a run got: the number of observations and factors before its weight became zero, and
minus the number of elements that failed at that site.
"""


class Search:
    def __init__(self, target: ReplayTarget, rng: random.Random) -> None:
        self._target, self._rng = target, rng
        self._scorer: ReplayTarget | None = None
        self.attempts = 0
        self.record: Score = -1, 0.0
        self._score, self._best, self._read = self.record, dict[Address, float](), 0
        self._patience = self._patience_left = FIRST_PATIENCE

    def propose(self) -> Supply:
        rng = self._rng
        self.attempts += 1
        width = 1.0 if self.attempts < PRIOR_ATTEMPTS else rng.choice([1.0, 1.0, 2.0, 4.0])
        x = Supply(lambda _: rng.gauss(0.0, width))
        if self._read and rng.random() > BLIND_SHARE:
            # Whatever was read before the failure may be its cause, the latest most likely.
            read, many = list(self._best), round(self._read ** rng.random())
            suspects = read[-many:] if rng.random() < 0.5 else rng.sample(read, many)
            x.update(self._best)
            for address in suspects:
                del x[address]
        return x

    def learn(self, x: Supply) -> Path | None:
        """Takes in a proposal that had no weight. Returns the path that it took to score it."""
        if self.attempts < BLIND_ATTEMPTS:
            return None
        self._scorer = self._scorer or self._target.sibling(_Scoring)
        self._scorer.max_dim = self._target.max_dim
        path, results = self._scorer.evaluate("values", x)
        totals, failures, observed, read = np.reshape(results, (-1, 4)).T
        last = int(np.argmin(np.isfinite(totals)))
        score = int(observed[:last].sum()), -failures[last]
        self._patience_left = self._patience if score > self._score else self._patience_left - 1
        if self._patience_left < 0:  # the best so far may be a dead end, so start over from here
            self._patience = self._patience_left = 2 * self._patience
        elif score < self._score:
            return path
        self._score, self._read, self.record = score, int(read[last]), max(self.record, score)
        self._best = {address: x[address] for address in path.addresses[: self._read]}
        return path


class _Scoring(Run):
    """Adds a row for each site: the weight so far, the site's elements that have none, whether it
    is observed, and the coordinates so far.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._rows: list[Any] = []
        self._failures: Any = None

    @property
    def results(self) -> dict[str, list[Any]]:
        return super().results | {"values": [*self._rows, -math.inf, 1, 0, len(self.addresses)]}

    def process_message(self, msg: Any) -> None:
        self._failures = None
        is_site = msg["type"] == "sample"
        super().process_message(msg)
        if is_site:
            observed = self._failures is not None
            self._rows += (
                self.log_weight,
                self._failures if observed else 1,
                observed,
                len(self.addresses),
            )

    def observe(self, name: str, wrapped: Any, value: Any, scale: Any) -> None:
        super().observe(name, wrapped, value, scale)
        base, _, mask = unwrap(wrapped)
        opaque = not parts.is_all_unmodified(base)
        self._failures = self.backend.call(
            _failures, parts.strict(base), value, mask, opaque=opaque
        )


def _failures(fn: Any, value: Any, mask: Any) -> Any:
    return jnp.sum(~jnp.isfinite(parts.log_prob(fn, value, mask)))
