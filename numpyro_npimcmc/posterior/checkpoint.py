"""Reads the draws of a run from its checkpoint."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from numpyro_npimcmc import alerts
from numpyro_npimcmc._support import arguments, data
from numpyro_npimcmc._support.leniency import allowing_nan
from numpyro_npimcmc.errors import CheckpointError
from numpyro_npimcmc.model import make_target
from numpyro_npimcmc.model.replay import Draw
from numpyro_npimcmc.runner import padding
from numpyro_npimcmc.runner.checkpoint import draws, files
from numpyro_npimcmc.runner.checkpoint.folder import as_path, runs_in


def read_checkpoint(
    folder: str | os.PathLike[str],
    model: Callable[..., Any],
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    group_by_chain: bool = False,
    run: int = -1,
) -> dict[str, Any]:
    """The draws that a run has saved so far, as ``mcmc.get_samples()`` would give them.

    It does not disturb a run that is under way. The result is empty until warm-up is over.

    :param folder: the kernel's ``checkpoint``.
    :param model: the run's model. It turns the stored coordinates into the values of sites.
    :param model_args: the arguments that ``mcmc.run`` gave the model.
    :param model_kwargs: likewise.
    :param group_by_chain: whether to keep an axis for the chains. Chains without draws are then
        left out, and the others are cut to the length of the shortest.
    :param run: the index of the call to read, among those of ``mcmc.warmup`` and ``mcmc.run``.
    """
    arguments.function("model", model)
    arguments.flag("group_by_chain", group_by_chain)
    if not isinstance(model_args, tuple | list):
        raise TypeError("`model_args` must be a tuple of the model's arguments, such as `(data,)`.")
    runs = runs_in(path := as_path("folder", folder))
    if not runs:
        raise CheckpointError(f"{path} holds no checkpoint. Give the kernel's `checkpoint` folder.")
    arguments.integer("run", run, minimum=-len(runs))
    if run >= len(runs):
        raise ValueError(f"`run` must be below {len(runs)}, the number of runs, but it is {run}.")
    stored, chains = runs[run], []
    with jax.enable_x64(stored.settings["jax_enable_x64"]):
        jit = stored.settings["jit"] == "True"
        target = make_target(data.bind(model, model_args, model_kwargs), jit, alerts.emit)
        for log in map(stored.log, range(len(stored.seeds))):
            if (saved := draws.load(files.read(log))) is not None:
                kept = [each for each in saved.rows.snapshots if stored.collects(each.iteration)]
                target.set_limit(max(saved.max_dim, target.max_dim or 0))
                draws.check(kept, target, log)
                chains += [kept] if kept else []
        if not chains:
            return {}
        length = min(map(len, chains)) if group_by_chain else None
        flat = [Draw(each.addresses, each.coordinates) for kept in chains for each in kept[:length]]
        with allowing_nan():
            arrays, _ = padding.unpack(
                target, flat, (len(chains), length) if length else (len(flat),)
            )
        return {name: padding.on_device(array) for name, array in arrays.items()}
