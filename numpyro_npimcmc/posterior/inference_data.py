"""ArviZ 0.x data whose names may have slashes, as those from `numpyro.handlers.scope` do."""

from typing import Any

import arviz

from numpyro_npimcmc.posterior.names import without_slashes

_InferenceData: Any = arviz.InferenceData


class ScopedInferenceData(_InferenceData):
    """Keeps the sites' own names in memory, and replaces their slashes when it is written out."""

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        return self._renamed().to_netcdf(*args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        return self._renamed().to_zarr(*args, **kwargs)

    def to_datatree(self) -> Any:
        return self._renamed().to_datatree()

    def _renamed(self) -> Any:
        names = {group: {*data.variables, *data.dims} for group, data in self.items()}
        new = without_slashes(set().union(*names.values()))
        groups = {
            group: data.rename({name: new[name] for name in names[group] & new.keys()})
            for group, data in self.items()
        }
        return _InferenceData(attrs=self.attrs, **groups)
