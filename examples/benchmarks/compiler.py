"""The compiler against eager NumPyro: python -m examples.benchmarks.compiler

Eager NumPyro is `log_density` and its `jax.grad`, warm. All figures come from one run, so that the
ratios hold on a noisy machine.
"""

import functools
import inspect
import statistics
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.infer.util import log_density

from examples import mixtures, random_walk
from numpyro_npimcmc.model import make_target
from numpyro_npimcmc.model.replay import Draw
from numpyro_npimcmc.runner.padding import unpack
from numpyro_npimcmc.target import Address, Supply, address

COLD_RUN = """
import time
import jax
from examples.benchmarks.peers.runs import peak_megabytes
from numpyro.infer import MCMC
from numpyro_npimcmc import NPHMC
from numpyro import sample
import jax.numpy as jnp, numpyro.distributions as dist
{model}
mcmc = MCMC(NPHMC(model), num_warmup=1000, num_samples=10_000, progress_bar=False)
mcmc.run(jax.random.key(0))
mcmc.get_samples()["start"].block_until_ready()
print(time.time(), peak_megabytes())
"""


def seconds_per_call(function: Callable[[], Any], warm_calls: int) -> float:
    for _ in range(warm_calls):
        function()
    timer = timeit.Timer(function)
    number, _ = timer.autorange()
    return statistics.median(timer.repeat(7, number)) / number


def compare(
    name: str, model: Callable[[], None], x: dict[Address, float], gradient: bool
) -> Callable[[], Any]:
    """Prints both speeds at the coordinates ``x``. Returns the eager evaluation."""
    target = make_target(model, True, print)
    path, _ = target.weight(x)
    values, latent = unpack(target, [Draw((), b"", x)], ())
    discrete = {site: values[site] for site in latent if values[site].dtype.kind == "i"}
    continuous = {site: jnp.asarray(values[site]) for site in latent if site not in discrete}

    def density(continuous: dict[str, Any]) -> Any:
        return log_density(model, (), {}, continuous | discrete)[0]

    function = jax.grad(density) if gradient else density

    def evaluate() -> Any:
        return jax.block_until_ready(function(continuous))

    eager = seconds_per_call(evaluate, 2)
    method = target.gradient if gradient else target.weight
    compiled = seconds_per_call(functools.partial(method, x), 20_000)
    print(
        f"{name} ({len(path.addresses)} scalars): eager {1e6 * eager:,.0f} µs, "
        f"compiled {1e6 * compiled:.1f} µs, {eager / compiled:,.0f} times faster"
    )
    return evaluate


def cold_run() -> tuple[float, float]:
    """The seconds from launching Python until the draws are there, and the peak megabytes."""
    script, start = COLD_RUN.format(model=inspect.getsource(random_walk.model)), time.time()
    end, megabytes = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    return end - start, megabytes


def main() -> None:
    walk = {address("start"): -0.6} | {address(f"step_{i}"): -0.31 for i in range(4)}
    eager = compare("density of the random walk", random_walk.model, walk, gradient=False)

    key = iter(jax.random.normal(jax.random.key(0), (100,)).tolist())
    mixture = Supply(lambda a: -0.3 if a.discrete else next(key))
    model = functools.partial(mixtures.poisson_mixture, mixtures.make_data()[1])
    make_target(model, True, print).weight(mixture)
    compare("gradient of the Poisson mixture", model, dict(mixture), gradient=True)

    runs = [(*cold_run(), timeit.timeit(eager, number=4000) / 4000) for _ in range(3)]
    seconds, megabytes, eager_seconds = map(statistics.median, zip(*runs, strict=True))
    print(
        f"11,000 draws of the random walk from a cold process: {seconds:.1f} s, "
        f"as long as {seconds / eager_seconds:,.0f} eager runs, in {megabytes:.0f} MB"
    )


if __name__ == "__main__":
    main()
