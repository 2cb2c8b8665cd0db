"""Runs each chain in a worker, through joblib."""

import copy
import functools
import io
import linecache
import marshal
import sys
import threading
import types
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc._support import arguments, internals
from numpyro_npimcmc.alerts import HealthWarning
from numpyro_npimcmc.runner import health, padding
from numpyro_npimcmc.runner.inheritance import Settings
from numpyro_npimcmc.runner.kernel import Kernel
from numpyro_npimcmc.runner.state import Draws, stack_states
from numpyro_npimcmc.target import Site

SECONDS_BETWEEN_REPORTS = 5.0


def processes(n_jobs: int = -1, progress: bool = True) -> Callable[..., Any]:
    """A ``chain_method`` for `MCMC` that runs each chain in a worker. The draws are those of
    sequential chains.

    The workers are local processes, or those of the active ``joblib.parallel_config``, such as a
    Dask cluster. They need this package and whatever the model imports. They take over the
    caller's recursion limit, and its settings of JAX and NumPyro.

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
        vars(mcmc).update(dict.fromkeys(internals.RESULTS))  # workers need no earlier draws
        run = functools.partial(getattr(mcmc, internals.RUNS_A_CHAIN), **run_chain.keywords)
        folder = mcmc.sampler._folder if isinstance(mcmc.sampler, Kernel) else None
        stored = folder and folder.run_for(mcmc, inputs)
        count, model = mcmc.num_chains, _dumps((mcmc, run, stored))
        options = progress, Settings.of_this_thread()
        jobs = [
            joblib.delayed(_work)(i, model, _dumps(_row(inputs, i)), *options) for i in range(count)
        ]
        workers = min(joblib.effective_n_jobs(n_jobs), count)
        results = []
        for result in joblib.Parallel(workers, batch_size=1, return_as="generator")(jobs):
            results.append(cloudpickle.loads(result))
            if progress:
                _report(f"{len(results)} of {count} chains are done")
        fields, states, findings, caught = zip(*results, strict=True)
        for message, category in dict.fromkeys(pair for chain in caught for pair in chain):
            warnings.warn(message, category, stacklevel=3)
        merged = {name: _merge([chain[name] for chain in fields]) for name in fields[0]}
        if isinstance(mcmc.sampler, Kernel):
            values = {name: np.asarray(x) for name, x in merged["z"].items()}
            health.report([each for chain in findings for each in chain], values)
        return merged, stack_states(states)

    return run_chains


def _work(number: int, model: bytes, inputs: bytes, progress: bool, settings: Settings) -> bytes:
    """Runs one chain. Arrays travel as bytes, so that they are unpickled under the settings."""
    with settings.applied(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", HealthWarning)  # the chains are judged together
        (mcmc, run, stored), done = cloudpickle.loads(model), threading.Event()
        if stored:
            mcmc.sampler._folder.assigned = stored
        if progress and isinstance(mcmc.sampler, Kernel):
            threading.Thread(target=_watch, args=(number, mcmc, done), daemon=True).start()
        try:
            with settings.applied():  # again, for importing the model may have changed some
                fields, state = run(cloudpickle.loads(inputs))
        finally:
            done.set()
        fields = jax.tree.map(lambda x: x[None], fields)  # a chain axis unpacks the draws
        fields = {name: {} if isinstance(x, Draws) else x for name, x in fields.items()}
        findings = state.z.archive.findings if isinstance(mcmc.sampler, Kernel) else []
        return _dumps((fields, state, findings, [(str(w.message), w.category) for w in caught]))


def _watch(number: int, mcmc: Any, done: threading.Event) -> None:
    total = getattr(mcmc, internals.BOUNDS)["upper"]
    while not done.wait(SECONDS_BETWEEN_REPORTS):
        _report(f"chain {number}: {mcmc.sampler._transitions} of {total} transitions")


class _Pickler(cloudpickle.Pickler):
    """Keeps the file names in code, which tracebacks need and cloudpickle drops, and the text of
    files and notebook cells, which joins need.
    """

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self._sources: dict[str, list[str]] = {}  # one list for each file, so that it is sent once

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            name = value.co_filename
            return _load_code, (
                marshal.dumps(value),
                self._sources.setdefault(name, linecache.getlines(name)),
            )
        return super().reducer_override(value)


def _load_code(packed: bytes, lines: list[str]) -> Any:
    code = marshal.loads(packed)
    if lines:  # an entry without a time is never checked against a file
        linecache.cache[code.co_filename] = 0, None, lines, code.co_filename
    return code


def _dumps(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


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
        merged[name] = padding.on_device(array.reshape(len(chains), length, *array.shape[1:]))
    return merged
