"""A checkpoint's folder. It has a directory for each call of ``mcmc.warmup`` or ``mcmc.run``."""

import dataclasses
import functools
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_npimcmc._support import data, internals
from numpyro_npimcmc.errors import CheckpointError
from numpyro_npimcmc.moves.core import Move
from numpyro_npimcmc.runner.checkpoint import files
from numpyro_npimcmc.runner.state import Draws

FORMAT_VERSION = 1
"""Of the folder and the stable level. A change to either raises it, and adds a migration."""

_MANIFEST = "run.json"
_KEY, _START = "the random key", "the starting point"


class Run(NamedTuple):
    """One call of `MCMC`, as its manifest describes it."""

    path: Path
    iteration: int  # at which it begins
    length: int  # in transitions
    skipped: int  # the transitions before the first that may be a draw
    seeds: list[int]  # of its chains
    settings: dict[str, Any]  # which a call must repeat to resume it

    def log(self, chain: int) -> Path:
        return self.path / f"chain-{chain}.log"

    def collects(self, iteration: int) -> bool:
        """Whether the point after so many iterations is a draw."""
        done, thinning = iteration - self.iteration, self.settings["thinning"]
        return done >= self.skipped + thinning and (self.length - done) % thinning == 0

    def keeps(self, iteration: int) -> bool:
        """Whether it is a draw, or else the state at the end."""
        return self.collects(iteration) or iteration == self.iteration + self.length


def as_path(name: str, folder: Any) -> Path:
    """It is made absolute, since a worker or a later call may have another working directory."""
    if not isinstance(folder, str | os.PathLike) or folder == "":
        raise TypeError(f"`{name}` must be the path of a folder, but it is {folder!r}.")
    return Path(folder).expanduser().resolve()


def runs_in(folder: Path) -> list[Run]:
    """In the order in which they began."""
    runs = []
    for manifest in folder.glob(f"run-*/{_MANIFEST}"):
        try:
            fields = json.loads(manifest.read_bytes())
            version = fields.pop("format")
            if version <= FORMAT_VERSION:
                runs.append(Run(manifest.parent, **fields))
        except (ValueError, LookupError, TypeError) as error:
            raise CheckpointError(
                f"{manifest} is damaged, or is not a checkpoint's ({error!r}). Restore it from a "
                "copy, or use another folder."
            ) from None
        if version > FORMAT_VERSION:
            raise CheckpointError(
                f"{folder} is a checkpoint in format {version}, but this numpyro_npimcmc reads "
                f"formats up to {FORMAT_VERSION}. Upgrade numpyro_npimcmc to open it."
            )
    return sorted(runs, key=_number)


def _number(run: Run) -> int:
    return int(run.path.name.removeprefix("run-"))


class Folder:
    """The folder of one kernel, which was made with these arguments."""

    def __init__(self, path: Any, kernel: Any, arguments: Mapping[str, Any]) -> None:
        self.path = as_path("checkpoint", path)
        self._kernel = {"kernel": type(kernel), **arguments}
        del self._kernel["model"]  # which is known by the weights that it gives
        self._visited: set[Path] = set()
        self.assigned: Run | None = None  # in a worker, the run that its caller has found

    def run_for(self, mcmc: Any, inputs: Any) -> Run | None:
        """The stored run that a call of `MCMC` repeats, or else a new one. None if it is empty.

        A kernel may go on from one state several times, with different keys. Any other call that
        differs from a stored run of the same iterations is a mistake.

        :param inputs: the keys, the state and the initial values, of all chains.
        """
        if self.assigned is not None:
            return self.assigned
        wanted = self._describe(mcmc, inputs)
        while wanted.length:
            stored = runs_in(self.path)
            rivals = [run for run in stored if run.iteration == wanted.iteration]
            for run in rivals:
                if not _differences(run, wanted):
                    self._visited.add(run.path)
                    return run
            for run in rivals:
                if run.iteration == 0 or run.path not in self._visited:
                    raise CheckpointError(
                        f"The run in {run.path} differs from this one in "
                        f"{' and in '.join(_differences(run, wanted))}. Nothing has been changed. "
                        "Repeat its key and settings to resume it, or give this run another "
                        "`checkpoint` folder."
                    )
            number = _number(stored[-1]) + 1 if stored else 0
            _create(wanted._replace(path=self.path / f"run-{number}"))
        return None

    def _describe(self, mcmc: Any, inputs: Any) -> Run:
        if mcmc is None or inputs is None or internals.collected(mcmc) is None:
            raise TypeError("A kernel with a `checkpoint` must be run by NumPyro's `MCMC`.")
        keys, state, init_params = inputs
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs)):
            raise TypeError(
                "A run with a `checkpoint` has to know its key before it starts. Call `mcmc.run` "
                "outside `jit` and `vmap`, or leave out `checkpoint`."
            )
        with jax.core.eval_context():
            rows = np.asarray(jax.random.key_data(keys)).reshape(mcmc.num_chains, -1)
        seeds = [int.from_bytes(row.tobytes(), "little") for row in rows]
        if len(set(seeds)) < len(seeds):
            raise ValueError("With a `checkpoint`, each chain needs a key of its own.")
        bounds = getattr(mcmc, internals.BOUNDS)
        settings = {name: _text(value) for name, value in self._kernel.items()} | {
            "num_warmup": mcmc.num_warmup,
            "num_samples": bounds["upper"] - bounds["lower"],
            "thinning": mcmc.thinning,
            "num_chains": mcmc.num_chains,
            "jax_enable_x64": bool(jax.config.jax_enable_x64),  # type: ignore[attr-defined]
            _START: _text(init_params if state is None else state.z),
        }
        iteration = 0 if state is None else state.z.snapshots()[0].iteration
        fields = iteration, bounds["upper"], bounds["lower"], seeds, settings
        return Run(self.path, *json.loads(json.dumps(fields, default=int)))


def _differences(stored: Run, wanted: Run) -> list[str]:
    """An argument that a later release has added is not compared."""
    found = [_KEY] * (stored.seeds != wanted.seeds and len(stored.seeds) == len(wanted.seeds))
    for name, old in stored.settings.items():
        if (new := wanted.settings.get(name, old)) != old:
            found.append(name if name == _START else f"`{name}` ({old} there, {new} here)")
    if not found and stored.length != wanted.length:
        found.append("whether it includes the warm-up")
    return found


def _create(run: Run) -> None:
    """The directory appears whole or not at all. Another process may be the first to make it."""
    fields = {"format": FORMAT_VERSION} | run._asdict()
    del fields["path"]
    try:
        run.path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=run.path.parent) as scratch:
            draft = run._replace(path=Path(scratch, "run"))
            draft.path.mkdir()
            for chain in range(len(run.seeds)):
                draft.log(chain).touch()
            with (draft.path / _MANIFEST).open("wb", buffering=0) as file:
                files.write(file, json.dumps(fields, indent=2).encode())
            os.rename(draft.path, run.path)
    except OSError as error:
        if not (run.path / _MANIFEST).exists():
            raise CheckpointError(
                f"The checkpoint {run.path} cannot be made ({error}). Give `checkpoint` a folder "
                "that is new or holds a checkpoint, on a disk with room to write."
            ) from error


def _text(value: Any) -> str:
    """Describes an argument in the same way in every process. A function is known by its name."""
    if isinstance(value, str | None):
        return repr(value)
    if isinstance(value, Draws):
        return _text([np.frombuffer(each.coordinates) for each in value.snapshots()])
    if isinstance(value, Move):
        return f"{type(value).__name__}{_text(value._arguments)}"
    if isinstance(value, functools.partial):
        return _text((value.func, value.args, value.keywords))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _text(vars(value))
    if isinstance(value, Mapping):
        return _text(sorted(f"{name}={_text(item)}" for name, item in value.items()))
    if isinstance(value, set | frozenset):
        return _text(sorted(map(_text, value)))
    if isinstance(value, list | tuple):
        return f"({', '.join(x if isinstance(x, str) else _text(x) for x in value)})"
    if isinstance(value, int | float) or hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.ndim == 0 or array.dtype == object:
            return repr(array.tolist())
        return f"{list(array.shape)} {data.digest(array).hex()[:12]}"
    leaves = [leaf for leaf in jax.tree.leaves(value) if leaf is not value]  # of a distribution
    return getattr(value, "__name__", type(value).__name__) + (_text(leaves) if leaves else "")
