"""Runs each chain in a worker, through joblib."""

import copy
import functools
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from numpyro_npimcmc import arguments
from numpyro_npimcmc.runner import padding
from numpyro_npimcmc.runner.kernel import Kernel
from numpyro_npimcmc.runner.state import Draws, stack_states
from numpyro_npimcmc.target import Site

SECONDS_BETWEEN_REPORTS = 5.0


def processes(n_jobs: int = -1, progress: bool = True) -> Callable[..., Any]:
    """A ``chain_method`` for `MCMC` that runs each chain in a worker. The draws are those of
    sequential chains.

    The workers are local processes, or those of the active ``joblib.parallel_config``, such as a
    Dask cluster. They need this package and whatever the model imports.

    :param n_jobs: the most chains to run at once, as in joblib. -1 uses every core.
    :param progress: whether to report progress. `MCMC` turns its own bar off for any callable
        method.
    """
    if n_jobs == 0:
        raise ValueError(
            "`n_jobs` must be positive, or negative to count from all cores, but it is 0."
        )
    arguments.integer("n_jobs", n_jobs, minimum=-sys.maxsize)
    arguments.flag("progress", progress)
    return functools.partial(in_workers, int(n_jobs), progress)


def in_workers(n_jobs: int, progress: bool, run_chain: Any) -> Callable[[Any], Any]:
    def run_chains(inputs: Any) -> Any:
        import joblib  # takes a while, and most runs do without

        mcmc = copy.copy(run_chain.func.__self__)
        mcmc._states = mcmc._states_flat = mcmc._last_state = mcmc._warmup_state = None
        run = functools.partial(mcmc._single_chain_mcmc, **run_chain.keywords)
        count, model = mcmc.num_chains, cloudpickle.dumps((mcmc, run))
        jobs = (
            joblib.delayed(
                _Job(i, model, cloudpickle.dumps(_row(inputs, i)), progress, _Settings())
            )()
            for i in range(count)
        )
        workers = min(joblib.effective_n_jobs(n_jobs), count)
        results = []
        for result in joblib.Parallel(workers, batch_size=1, return_as="generator")(jobs):
            results.append(cloudpickle.loads(result))
            if progress:
                _report(f"{len(results)} of {count} chains are done")
        fields, states, caught = zip(*results, strict=True)
        for message, category in dict.fromkeys(pair for chain in caught for pair in chain):
            warnings.warn(message, category, stacklevel=3)
        return {
            name: _merge([chain[name] for chain in fields]) for name in fields[0]
        }, stack_states(states)

    return run_chains


class _Settings:
    """The global settings that change a model's meaning."""

    def __init__(self) -> None:
        self.x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        self.validates = numpyro.distributions.Distribution._validate_args


@dataclass
class _Job:
    """Arrays travel as bytes, for unpickling them outside 64-bit mode would round them."""

    number: int
    model: bytes
    inputs: bytes
    progress: bool
    settings: _Settings

    def __call__(self) -> bytes:
        with (
            jax.enable_x64(self.settings.x64),
            numpyro.validation_enabled(self.settings.validates),
            warnings.catch_warnings(record=True) as caught,
        ):
            (mcmc, run), done = cloudpickle.loads(self.model), threading.Event()
            if self.progress and isinstance(mcmc.sampler, Kernel):
                threading.Thread(target=self._watch, args=(mcmc, done), daemon=True).start()
            try:
                fields, state = run(cloudpickle.loads(self.inputs))
            finally:
                done.set()
            fields = jax.tree.map(lambda x: x[None], fields)  # a chain axis unpacks the draws
            fields = {name: {} if isinstance(x, Draws) else x for name, x in fields.items()}
            return cloudpickle.dumps(
                (fields, state, [(str(w.message), w.category) for w in caught])
            )

    def _watch(self, mcmc: Any, done: threading.Event) -> None:
        total = mcmc._collection_params["upper"]
        while not done.wait(SECONDS_BETWEEN_REPORTS):
            _report(f"chain {self.number}: {mcmc.sampler._transitions} of {total} transitions")


def _report(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _row(tree: Any, i: int) -> Any:
    return jax.tree.map(lambda x: x[i], tree)


def _merge(chains: Sequence[Any]) -> Any:
    """Joins the chains' values of one field. The sites of each are padded to those of all."""
    if not isinstance(chains[0], dict):
        return jax.tree.map(lambda *xs: jnp.concatenate(xs), *chains)
    merged = {}
    for name in dict.fromkeys(name for chain in chains for name in chain):
        present = {i: np.asarray(chain[name][0]) for i, chain in enumerate(chains) if name in chain}
        length = len(next(iter(present.values())))
        pieces = [
            (Site(name, x.shape[1:], x.dtype, True), list(range(i * length, (i + 1) * length)), x)
            for i, x in present.items()
        ]
        array, _ = padding.pad(pieces, len(chains) * length)
        merged[name] = jax.device_put(array.reshape(len(chains), length, *array.shape[1:]))
    return merged
