"""The loop that makes a batch of transitions in machine code."""

from collections.abc import Callable

import numpy as np

from numpyro_npimcmc._support.special import LOG_SQRT_TAU
from numpyro_npimcmc.moves.point_log import PointLog
from numpyro_npimcmc.moves.stage import Stage
from numpyro_npimcmc.moves.trace import Trace
from numpyro_npimcmc.native.primitives import in_python
from numpyro_npimcmc.native.random import Random
from numpyro_npimcmc.native.records import Floats, Ints, Record, record

KEY_STEP = 0x1E3779B97F4A7C15
"""Each transition is seeded by the key, and then adds this to the key's low 64 bits. So it does not
matter where one batch or run ends and the next begins.
"""


def keys_after(key: bytes, count: int) -> np.ndarray:
    """The key after each of so many transitions, one in each row."""
    keys = np.tile(np.frombuffer(key, "<u8"), (count, 1))
    keys[:, 0] += np.arange(1, count + 1, dtype=np.uint64) * np.uint64(KEY_STEP)
    return keys.view(np.uint32)


@record
class Loop(Record):
    """:param attend: does what Python has to do after a transition, and returns its overruns."""

    trace: Trace
    stage: Stage
    rng: Random
    key_low: int
    key_high: int
    num_warmup: int
    next_audit: int  # an iteration
    large_dimension: float  # beyond which the chain is near its limit
    mean_accept_prob: float
    overruns: int

    keeps: Ints  # for each transition of the batch, whether its point is wanted
    integers: Floats  # for each transition, the fields that `statistics.INTEGERS` names
    reals: Floats  # likewise
    log: PointLog  # of the wanted points

    def __init__(self, attend: Callable[[], int], **fields: object) -> None:
        super().__init__(keeps=Ints(), integers=Floats(), reals=Floats(), log=PointLog(), **fields)
        self._attend_in_python = attend

    @in_python
    def _attend(self) -> None:
        self.overruns, self.trace.needs_python = self._attend_in_python(), False

    def run(self) -> None:
        trace = self.trace
        for keep in self.keeps:
            self.rng.seed(self.key_low, self.key_high)
            self.key_low += KEY_STEP
            self.stage.apply()
            trace.iteration += 1
            self.overruns, blocks = 0, trace.route.blocks
            is_near = blocks[len(blocks) - 1].is_near_a_limit or len(trace.x) > self.large_dimension
            if trace.needs_python or is_near or trace.iteration == self.next_audit:
                self._attend()
            self._add_statistics()
            if keep:
                self.log.add(trace)

    def _add_statistics(self) -> None:
        trace, count = self.trace, self.trace.iteration
        count -= self.num_warmup if count > self.num_warmup else 0
        self.mean_accept_prob += (trace.accept_prob - self.mean_accept_prob) / count
        potential = LOG_SQRT_TAU * len(trace.x) - trace.log_weight
        for x in trace.x:
            potential += 0.5 * x * x
        integers, reals, i, j = self.integers, self.reals, len(self.integers), len(self.reals)
        integers.resize(i + 6)
        integers[i], integers[i + 1] = trace.iteration, len(trace.x)
        integers[i + 2], integers[i + 3] = trace.diverging, trace.num_steps
        integers[i + 4], integers[i + 5] = trace.chance, self.overruns
        reals.resize(j + 5)
        reals[j], reals[j + 1], reals[j + 2] = potential, trace.accept_prob, self.mean_accept_prob
        reals[j + 3], reals[j + 4] = trace.step_size, potential + trace.kinetic_energy
