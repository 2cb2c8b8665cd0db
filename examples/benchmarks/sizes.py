"""What a further value of a count costs: python -m examples.benchmarks.sizes

Each model is first used at a few sizes, until it has machine code for all. A further size then
counts from its real run until its weight and its gradient have been computed in machine code.
"""

import functools
import math
import random
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro import factor, plate, sample

from examples import coal_mining, galaxies
from numpyro_npimcmc.model import make_target
from numpyro_npimcmc.runtime.blocks import GRADIENT
from numpyro_npimcmc.target import HELD, Supply

CAUGHT = 1 + np.random.default_rng(0).binomial(5, 0.2, 68)  # simulated: how often, in six days


def hares() -> None:
    """Capture and recapture, with a chance of capture for each animal (Coull and Agresti, 1999)."""
    n = int(sample("n", dist.DiscreteUniform(len(CAUGHT), 300)))
    mean, sd = sample("mean", dist.Normal(0, 2)), sample("sd", dist.HalfNormal(2.0))
    with plate("hares", n):
        logits = sample("logits", dist.Normal(mean, sd))
        sample("caught", dist.Binomial(6, logits=logits), obs=np.pad(CAUGHT, (0, n - len(CAUGHT))))
    factor("orderings", math.lgamma(n + 1) - math.lgamma(n - len(CAUGHT) + 1))


def point(count: int) -> Supply:
    rng = random.Random(count)
    return Supply(lambda address: HELD + count if address.discrete else rng.gauss())


def measure(
    name: str, model: Callable[[], None], first: Sequence[int], more: Sequence[int]
) -> None:
    target: Any = make_target(model, True, print)

    def seconds(size: int, calls: int) -> float:
        x, start = point(size), time.process_time()
        for _ in range(calls):
            target.weight(x), target.gradient(x)
        return time.process_time() - start

    cold = sum(seconds(size, 120) for size in first)
    further = []
    for size in more:
        further.append(1e3 * seconds(size, 1))
        (block,) = target.reader.route.blocks.tolist()
        assert block.code[GRADIENT].address, "it has no machine code"

    print(
        f"{name}: the first sizes take {cold:.2f} s. Each of {len(more)} further ones takes "
        f"{statistics.median(further):.1f} ms in the median, and {max(further):.1f} ms at most."
    )


if __name__ == "__main__":
    coal = functools.partial(coal_mining.model, coal_mining.load_days())
    measure("coal mining", coal, (4, 3), range(5, 30))
    mixture = functools.partial(galaxies.model, galaxies.load_velocities())
    measure("galaxies", mixture, (6, 5), range(7, 31))
    measure("hares", hares, (100, 90), range(101, 301, 4))
