"""What evaluations and runs cost: python -m examples.benchmarks.evaluations

Each figure is a ratio of CPU times within one process.
"""

import functools
import random
import time
import timeit
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, handlers, sample
from numpyro.infer import MCMC
from scipy import special

from examples import coal_mining
from examples.benchmarks.problems import fields
from numpyro_npimcmc import NPHMC
from numpyro_npimcmc.model import make_target
from numpyro_npimcmc.runner import health
from numpyro_npimcmc.target import Supply


def seconds(function: Callable[..., Any], *args: Any) -> float:
    start = time.process_time()
    function(*args)
    return time.process_time() - start


def warmed(model: Callable[..., Any], *args: Any) -> Callable[[int], float]:
    """Gives the time of a continued run of so many draws."""
    mcmc = MCMC(NPHMC(model), num_warmup=1000, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), *args)

    def go_on(draws: int) -> float:
        mcmc.post_warmup_state, mcmc.num_samples = mcmc.last_state, draws
        return seconds(mcmc.run, mcmc.last_state.rng_key, *args)

    return go_on


def continued_run() -> None:
    go_on = warmed(coal_mining.model, coal_mining.load_days())
    long, short = go_on(30_000) / 30, np.median([go_on(1000) for _ in range(5)])
    print(f"1,000 draws of coal mining: {short:.2f} s alone, {long:.2f} s within a long run")


def second_run() -> None:
    mcmc = MCMC(NPHMC(coal_mining.model), num_warmup=1000, num_samples=1000, progress_bar=False)
    run = functools.partial(seconds, mcmc.run, jax.random.key(0), coal_mining.load_days())
    print(f"a first run of coal mining takes {run():.1f} s, and a second {run():.1f} s")


def checks() -> None:
    spent = []

    def timed(function: Callable[..., Any]) -> Any:
        def call(*args: Any) -> Any:
            start, result = time.process_time(), function(*args)
            spent.append(time.process_time() - start)
            return result

        return mock.patch.object(health, function.__name__, call)

    go_on = warmed(coal_mining.model, coal_mining.load_days())
    with timed(health.examine), timed(health.report):
        run = go_on(1000)
    print(f"the checks at the end take {sum(spent) / run:.1%} of a continued run of 1,000 draws")


def plates() -> None:
    times = []
    for repeats in (1, 10):
        with mock.patch.object(fields, "SURVEY", np.tile(fields.SURVEY, (repeats, 1))):
            go_on = warmed(fields.abundance)
            times.append((go_on(1100) - go_on(100)) / 1000)
    print(
        f"a draw of abundance takes {1e3 * times[0]:.1f} ms, and with ten times the rows "
        f"{times[1] / times[0]:.1f} times as long"
    )


def leaving_jax() -> None:
    def model() -> None:
        x = np.asarray(sample("x", dist.Normal().expand([2])), float)
        factor("y", np.log(special.voigt_profile(x, 1.0, 1.0)).sum())

    target, rng = make_target(model, True, lambda _: None), random.Random(0)
    ours = timeit.repeat(lambda: target.weight(Supply(lambda _: rng.gauss())), number=500)
    bare = timeit.repeat(handlers.substitute(model, {"x": np.ones(2)}), number=500)
    print(f"an evaluation outside JAX takes {min(ours) / min(bare):.1f} times a bare run")


if __name__ == "__main__":
    for part in (second_run, continued_run, checks, plates, leaving_jax):
        part()
