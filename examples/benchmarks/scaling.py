"""How time and memory grow: python -m examples.benchmarks.scaling [sizes] [chains]

Each run is a fresh process. Its time and memory count from after the imports. It needs Linux.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer import MCMC

from examples import galaxies
from examples.benchmarks.peers.runs import peak_megabytes
from numpyro_npimcmc import NPHMC, processes


def regression(rows: int, sites: int) -> None:
    """A polynomial of unknown degree, beside some unrelated sites."""
    grid = np.linspace(-1, 1, rows)
    degree = int(sample("degree", dist.DiscreteUniform(0, 2)))
    weights = sample("weights", dist.Normal().expand([degree + 1]))
    sample("y", dist.Normal(np.vander(grid, degree + 1) @ weights, rows**0.5 / 10), obs=grid)
    for i in range(sites):
        sample(f"seen_{i}", dist.Normal(sample(f"level_{i}", dist.Normal())), obs=1.0)


def fit(model: Callable[..., None], draws: int, *args: Any, **options: Any) -> tuple[float, ...]:
    """Seconds, megabytes added, and megabytes in all."""
    start, before = time.perf_counter(), peak_megabytes()
    mcmc = MCMC(NPHMC(model), num_warmup=1000, num_samples=draws, progress_bar=False, **options)
    mcmc.run(jax.random.key(0), *args)
    mcmc.get_samples()
    return time.perf_counter() - start, peak_megabytes() - before, peak_megabytes()


def apart(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def sizes() -> None:
    base = {"draws": 5000, "rows": 5000, "sites": 20}
    seconds, added, _ = apart(fit, regression, *base.values())
    print(f"{base}: {seconds:.1f} s, {added:.0f} MB")
    for name, size in base.items():
        larger = apart(fit, regression, *(base | {name: 10 * size}).values())
        print(
            f"10 times the {name}: {larger[0] / seconds:.1f} times the time, "
            f"{larger[1] / added:.1f} times the memory"
        )


def two_chains(method: Any) -> float:
    options = {"num_chains": 2, "chain_method": method}
    return fit(galaxies.model, 50_000, galaxies.load_velocities(), **options)[0]


def chains() -> None:
    in_sequence = apart(two_chains, "sequential")
    print(f"two chains of the galaxies: {in_sequence:.0f} s in sequence", flush=True)
    on_threads = apart(two_chains, "vectorized")
    print(
        f"vectorized: {on_threads:.0f} s, {in_sequence / on_threads:.2f} times sooner", flush=True
    )
    in_workers = two_chains(processes(2, progress=False))  # which are fresh processes
    print(f"in workers: {in_workers:.0f} s, {in_sequence / in_workers:.2f} times sooner")


if __name__ == "__main__":
    for part in (sizes, chains):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
