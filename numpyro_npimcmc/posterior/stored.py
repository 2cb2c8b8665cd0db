"""Reads single draws out of arrays that are padded with NaN."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.runner.archive import Snapshot


class MissingSite(ModelError):
    """The model needs a latent value that a draw does not have."""


class Padded:
    """One site's draws, along a single first axis."""

    def __init__(self, values: Any, batch_ndims: int) -> None:
        values = np.asarray(values)
        self.values = values.reshape(
            int(np.prod(values.shape[:batch_ndims])), *values.shape[batch_ndims:]
        )
        there = ~np.isnan(self.values)
        axes = range(1, there.ndim)
        self.complete = bool(there.all())  # whether no draw has any padding
        self.present = there.any(tuple(axes)) | self.complete  # an empty array counts as absent
        sizes = [there.any(tuple(other for other in axes if other != axis)) for axis in axes]
        self.shapes = np.zeros((len(there), len(axes)), int)
        for i, filled in enumerate(sizes):
            self.shapes[:, i] = (filled * np.arange(1, filled.shape[1] + 1)).max(1, initial=0)

    def __getitem__(self, draw: int) -> Any:
        """The value without its padding, or None."""
        if self.complete:
            return self.values[draw]
        return self.values[(draw, *map(slice, self.shapes[draw]))] if self.present[draw] else None


def read_padded(
    samples: Mapping[str, Any], batch_ndims: int
) -> tuple[dict[str, Padded], tuple[int, ...]]:
    """Each site's draws, and the shape of the batch."""
    shapes = {name: np.shape(values)[:batch_ndims] for name, values in samples.items()}
    if len(set(shapes.values())) > 1:
        raise ValueError(f"All sites must have the same batch shape, but they have {shapes}.")
    sites = {name: Padded(values, batch_ndims) for name, values in samples.items()}
    return sites, next(iter(shapes.values()), (1,) * batch_ndims)


def model_of(mcmc: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """The model of a finished run, and its arguments."""
    if mcmc.last_state is None:
        raise ValueError("This `MCMC` has no draws yet. Call `mcmc.run` first.")
    return mcmc.sampler.model, mcmc._args, mcmc._kwargs


def dimension_of(mcmc: Any) -> Any:
    """The number of latent scalars, by chain and draw."""
    model_of(mcmc)
    fields = mcmc.get_extra_fields(group_by_chain=True)
    if "dimension" not in fields:
        raise ValueError("This needs an `MCMC` that was run with a kernel of numpyro_npimcmc.")
    return np.asarray(fields["dimension"])


def snapshots_of(mcmc: Any) -> list[Snapshot]:
    """The last snapshot of each chain."""
    dimension_of(mcmc)
    return mcmc.last_state.z.snapshots()


def optional_import(module: str, user: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"`{user}` needs {package}. Run `pip install {package}`.") from error
