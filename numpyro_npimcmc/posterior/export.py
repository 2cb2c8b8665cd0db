"""A run as ArviZ data."""

import itertools
from typing import Any

import numpy as np

from numpyro_npimcmc.alerts import ModelWarning, emit
from numpyro_npimcmc.posterior import predictive
from numpyro_npimcmc.posterior.draws import get_draws
from numpyro_npimcmc.posterior.names import without_slashes
from numpyro_npimcmc.posterior.stored import MissingSite, model_of, optional_import

_ARVIZ_NAMES = {
    "accept_prob": "acceptance_rate",
    "num_steps": "n_steps",
    "adapt_state.step_size": "step_size",
}


def to_arviz(
    mcmc: Any,
    *,
    log_likelihood: bool = True,
    coords: dict[str, Any] | None = None,
    dims: dict[str, list[str]] | None = None,
) -> Any:
    """The posterior, sample statistics, observed data and log likelihood of a run.

    It returns an ``InferenceData`` with ArviZ 0.x and a ``DataTree`` with 1.x. Absent values are
    NaN. The sample statistics are the extra fields that the run collected.

    Files and a ``DataTree`` cannot have a slash in a name, so there the site ``a/x`` is ``a.x``. An
    ``InferenceData`` keeps ``a/x`` until it is saved.

    :param log_likelihood: whether to compute it, which takes a number for each draw and
        observation.
    :param coords: as in ArviZ, and so is ``dims``, whose keys are the sites' own names.
    """
    arviz = optional_import("arviz", "to_arviz")
    model, args, kwargs = model_of(mcmc)
    samples = mcmc.get_samples(group_by_chain=True)
    fields = mcmc.get_extra_fields(group_by_chain=True)
    statistics = {_ARVIZ_NAMES.get(name, name): values for name, values in fields.items()}
    if "potential_energy" in statistics:
        statistics["lp"] = -statistics.pop("potential_energy")
    pointwise: dict[str, Any] = {}
    if log_likelihood:
        try:
            pointwise = predictive.log_likelihood(model, samples, *args, batch_ndims=2, **kwargs)
        except MissingSite as error:
            emit(ModelWarning(f"The log likelihood is left out. {error}"))
    groups = {
        "posterior": samples,
        "sample_stats": statistics,
        "log_likelihood": pointwise,
        "observed_data": _observed(mcmc, pointwise),
    }
    data = {
        group: {k: np.asarray(v) for k, v in sites.items()}
        for group, sites in groups.items()
        if sites
    }
    coords, dims = coords or {}, dims or {}
    new = without_slashes(itertools.chain(*data.values(), coords, *dims.values()))
    if arviz.__version__.startswith("0."):
        result = arviz.from_dict(**data, coords=coords, dims=dims)
        if not new:
            return result
        from numpyro_npimcmc.posterior.inference_data import ScopedInferenceData

        return ScopedInferenceData(attrs=result.attrs, **result)

    def renamed(by_name: dict[str, Any]) -> dict[str, Any]:
        return {new.get(name, name): value for name, value in by_name.items()}

    return arviz.from_dict(
        {group: renamed(sites) for group, sites in data.items()},
        coords=renamed(coords),
        dims=renamed({site: [new.get(x, x) for x in axes] for site, axes in dims.items()}),
    )


def _observed(mcmc: Any, pointwise: dict[str, Any]) -> dict[str, Any]:
    """The observed values. Each is taken from the draw in which most of it is present."""
    fullest = {
        name: int(np.isnan(x).sum(tuple(range(2, x.ndim))).argmin())
        for name, x in pointwise.items()
    }
    draws = get_draws(mcmc)
    found = {i: draws[i].observed for i in sorted({0, *fullest.values()})}
    return found[0] | {name: found[i][name] for name, i in fullest.items() if name in found[i]}
