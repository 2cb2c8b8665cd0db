"""The speeds of the default kernel, and of the hand-written samplers."""

import math
import time

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

from examples.benchmarks.problems import (
    fields,
    grammar,
    idioms,
    mixtures,
    regression,
    series,
    sources,
)
from examples.benchmarks.problems.common import CASES
from numpyro_npimcmc import NPHMC

MODULES = (
    fields,
    grammar,
    idioms,
    mixtures,
    regression,
    series,
    sources,
)  # which register their cases
SECONDS = 40.0


def ours(name: str) -> tuple[float, float, float]:
    """The effective draws a second, cold and warm, and the error of the mean in standard errors."""
    case, start, pieces, times = CASES[name], time.process_time(), [], []
    mcmc = MCMC(NPHMC(case.model), num_warmup=1000, num_samples=200, progress_bar=False)
    while len(pieces) < 2 or times[-1] < 0.9 * SECONDS:
        mcmc.run(mcmc.last_state.rng_key if pieces else jax.random.key(0))
        pieces.append(np.asarray(mcmc.get_samples()["q"], float))
        times.append(time.process_time() - start)
        speed = len(pieces[-1]) / (times[-1] - times[-2]) if len(times) > 1 else 1200 / times[0]
        mcmc.post_warmup_state = mcmc.last_state
        mcmc.num_samples = int(np.clip(speed * (SECONDS - times[-1]), 200, 50_000))
    q = np.concatenate(pieces)
    effective = min(float(effective_sample_size(q[None])), len(q))
    z = (q.mean() - case.mean) / math.hypot(q.std() / math.sqrt(effective), case.error)
    return effective / times[-1], effective * (1 - 200 / len(q)) / (times[-1] - times[0]), z


def by_hand(name: str) -> float | None:
    """The effective draws a second. None if the reference is no sampler."""
    start = time.process_time()
    found = CASES[name].reference()
    seconds = time.process_time() - start
    return float(effective_sample_size(found)) / seconds if np.ndim(found) == 2 else None
