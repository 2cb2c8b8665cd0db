"""Models with exponentially many paths: python -m examples.benchmarks.paths [PART ...]

The parts are `mixing`, `unseen`, `million` and `unjoined`.
A run has a fresh process, and its time is CPU time from after the imports. It needs Linux.
"""

import functools
import random
import statistics
import sys
import time
import timeit
from collections.abc import Callable
from typing import Any

import arviz  # noqa: F401  (so that its import is not timed)
import jax
import numpy as np
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from numpyro.infer.util import log_density

import numpyro_npimcmc as npi
from examples import variable_selection
from examples.benchmarks import branching
from examples.benchmarks.peers.runs import peak_megabytes
from examples.benchmarks.problems import mixtures, regression
from examples.benchmarks.scaling import apart
from numpyro_npimcmc.model import make_target
from numpyro_npimcmc.model.replay import Draw
from numpyro_npimcmc.runner.padding import unpack
from numpyro_npimcmc.runtime.blocks import WEIGHT
from numpyro_npimcmc.target import Supply

Model = Callable[..., None]
DRAWS = 20_000


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.process_time()
    return jax.block_until_ready(function(*args)), time.process_time() - start


def fit(model: Model, site: str, *args: Any) -> float:
    """Prints what a run and its uses cost. Returns the time of the run."""
    mcmc = MCMC(npi.NPHMC(model), num_warmup=1000, num_samples=DRAWS, progress_bar=False)
    start = time.process_time()
    mcmc.run(jax.random.key(0), *args)
    mcmc.last_state.i.block_until_ready()
    seconds = time.process_time() - start
    samples, unpacking = timed(mcmc.get_samples)
    draws = np.asarray(samples[site], float)
    effective = effective_sample_size(draws[None]) / (seconds + unpacking)
    print(
        f"{model.__name__}: {seconds:.1f} s, {peak_megabytes():.0f} MB; {site} has mean "
        f"{np.mean(draws):.3f}, and {np.min(effective):,.0f} effective draws a second"
    )
    uses = {
        "get_samples": unpacking,
        "Predictive": timed(npi.Predictive(model, samples), jax.random.key(1), *args)[1],
        "log_likelihood": timed(npi.log_likelihood, model, samples, *args)[1],
        "to_arviz": timed(npi.to_arviz, mcmc)[1],
    }
    print("   ", ", ".join(f"{name} {value:.1f} s" for name, value in uses.items()), flush=True)
    return seconds


def weigh_unseen(model: Model, *args: Any) -> tuple[float, float]:
    """The median time for the weight of a new path from the prior, and the megabytes added.

    Warm-up weighs 20,000 paths, fewer than a chain's does. Then 500 others are weighed once each,
    from packed coordinates, as a move holds them.
    """
    before, bound = peak_megabytes(), functools.partial(model, *args)
    target: Any = make_target(bound, True, print)
    rng, unseen, ours, missed = random.Random(0), [], [], 0
    seen = {_way(target, Supply(lambda _: rng.gauss())) for _ in range(DRAWS)}
    megabytes, addresses = peak_megabytes() - before, tuple(target.reader.coordinates)
    while len(ours) < 500:
        batch = [
            Supply(lambda _: rng.gauss(), {a: rng.gauss() for a in addresses}) for _ in range(500)
        ]
        timings = [_weigh(target, addresses, x) for x in batch]
        for x, (seconds, was_known) in zip(batch, timings, strict=True):
            if (way := _way(target, x)) not in seen and len(ours) < 500:
                seen.add(way)
                ours.append(seconds)
                missed += not was_known
                unseen.append(x)
    median = statistics.median(ours)
    eager = statistics.median(_eager_seconds(bound, target, x) for x in unseen[:25])
    print(
        f"{model.__name__}: {1e6 * median:.1f} µs against {1e3 * eager:.1f} ms, "
        f"{eager / median:,.0f} times faster; {missed} of {len(ours)} took a real run, "
        f"so the mean is {1e6 * statistics.mean(ours):,.0f} µs",
        flush=True,
    )
    return median, megabytes


def _weigh(target: Any, addresses: Any, x: Any) -> tuple[float, bool]:
    target.reader.give(addresses, np.array([*x.values()]).tobytes())
    start = time.perf_counter()
    if not (was_known := target.reader.walk_given(WEIGHT, x)):
        target.weight(x)
    return time.perf_counter() - start, was_known


def _way(target: Any, x: Any) -> int:
    """Tells paths apart by their sites and their discrete values."""
    path, integers = target.evaluate("integers", x)
    target.weight(x)
    return hash((path.addresses, *integers))


def _eager_seconds(model: Model, target: Any, x: Any) -> float:
    values = jax.device_put(unpack(target, [Draw((), b"", x)], ())[0])
    return min(timed(lambda: log_density(model, (), {}, values)[0])[1] for _ in range(2))


def record_whole(model: Model, *args: Any) -> None:
    """Compares a recording of one path with a run that is given the path's values."""
    bound, rng = functools.partial(model, *args), random.Random(0)
    target: Any = make_target(bound, True, print)
    values, _ = unpack(target, [Draw((), b"", x := Supply(lambda _: rng.gauss()))], ())
    bare = handlers.substitute(bound, {name: value.item() for name, value in values.items()})
    runs = bare, lambda: list(target.scribe.as_written(x).pieces())
    theirs, ours = (min(timeit.repeat(run, number=1, repeat=20)) for run in runs)
    print(f"{model.__name__}: {1e3 * ours:.1f} ms, {ours / theirs:.1f} times a bare run")


def mixing() -> None:
    apart(fit, variable_selection.model, "included", *variable_selection.load_crime()[1:])
    apart(fit, variable_selection.model, "included", *branching.wide_data())
    apart(fit, branching.population, "rate")


def unseen() -> None:
    apart(weigh_unseen, mixtures.restaurant_82)
    apart(weigh_unseen, regression.tree)


def million() -> None:
    ratio = apart(fit, branching.branches, "use_0") / apart(fit, branching.masked_branches, "use")
    print(f"The branches take {ratio:.1f} times as long as the mask.")
    few, many = (np.array(apart(weigh_unseen, branching.branches, count)) for count in (20, 200))
    print("Ten times as many: {:.1f} times the time, {:.1f} times the memory".format(*many / few))


def unjoined() -> None:
    record_whole(mixtures.restaurant_82)
    record_whole(variable_selection.model, *branching.wide_data())
    record_whole(branching.population)


if __name__ == "__main__":
    for part in (mixing, unseen, million, unjoined):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
