"""Names from `scope` survive the way to ArviZ and to a file."""

import functools
import pickle

import arviz
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, handlers, plate, sample

import numpyro_npimcmc as npi
from numpyro_npimcmc.posterior import export
from numpyro_npimcmc.posterior.names import without_slashes
from tests.checks import run

IS_OLD = arviz.__version__.startswith("0.")
OPTIONS = {"dims": {"a/y": ["a/points"]}, "coords": {"a/points": [10, 20]}}


def model():
    with handlers.scope(prefix="a"):
        x = sample("x", dist.Normal().expand([2]))
        sample("y", dist.Normal(x), obs=np.ones(2))
        with plate("nothing", 0):
            sample("empty", dist.Normal())
    deterministic("a.x", -x[0])


@functools.cache
def fitted():
    return run(npi.NPMH(model), num_warmup=0, num_samples=5)


def test_new_names_never_collide():
    names = ["a/b.c", "a.b/c", "a/b/c", "a.b.c", "plain", "d/e"]
    expected = {"a.b/c": "a.b.c_", "a/b.c": "a.b.c__", "a/b/c": "a.b.c___", "d/e": "d.e"}
    assert without_slashes(names) == without_slashes(names[::-1]) == expected


def test_scoped_sites_and_dims_can_be_saved(tmp_path):
    pytest.importorskip("h5netcdf")
    data, samples = npi.to_arviz(fitted(), **OPTIONS), fitted().get_samples(group_by_chain=True)
    pickle.loads(pickle.dumps(data.copy())).to_netcdf(path := str(tmp_path / "run.nc"))
    saved = arviz.from_netcdf(path)
    np.testing.assert_array_equal(saved.posterior["a.x_"], samples["a/x"])
    np.testing.assert_array_equal(saved.posterior["a.x"], samples["a.x"])
    assert saved.posterior["a.empty"].shape == (1, 5, 0)
    assert saved.log_likelihood["a.y"].sel({"a.points": 20}).shape == (1, 5)
    assert saved.observed_data["a.y"].dims == ("a.points",)
    np.testing.assert_array_equal(data.posterior["a/x" if IS_OLD else "a.x_"], samples["a/x"])


def test_without_new_names_they_cannot_be_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "without_slashes", lambda _: {})
    with pytest.raises(ValueError, match="/"):
        npi.to_arviz(fitted()).to_netcdf(str(tmp_path / "run.nc"))
