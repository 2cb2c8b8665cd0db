"""The names that users can reach."""

import pickle
import re
import tomllib

import numpyro.distributions as dist
import pytest
from numpyro import sample

import numpyro_npimcmc as npi
from tests.checks import ROOT, run


def subclasses(cls):
    return {cls}.union(*map(subclasses, cls.__subclasses__()))


def test_our_errors_and_warnings_are_exported():
    """The other exceptions are caught inside the package, and derive from none of these."""
    bases = ValueError, TypeError, RuntimeError, LookupError, Warning
    classes = set().union(*map(subclasses, bases))
    ours = {cls.__name__ for cls in classes if cls.__module__.startswith("numpyro_npimcmc")}
    assert {"ModelError", "RunTooLong", "MoveError", "MissingSite"} <= ours <= set(npi.__all__)


def test_the_reference_lists_what_is_exported():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)$", (ROOT / "docs/api.rst").read_text(), re.M)
    assert sorted(listed) == sorted(npi.__all__)


def test_the_version_has_one_source():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert "version" not in settings["project"]
    source = (ROOT / settings["tool"]["hatch"]["version"]["path"]).read_text()
    assert f'__version__ = "{npi.__version__}"' in source


def test_an_error_survives_the_way_from_a_worker():
    kernel = npi.NPMH(lambda: sample("x", dist.Normal().expand([3])), max_dim=2)
    with pytest.raises(npi.RunTooLong, match="max_dim=2") as caught:
        run(kernel)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.args, vars(copy)) == (
        npi.RunTooLong,
        caught.value.args,
        vars(caught.value),
    )


@pytest.mark.parametrize(
    "place",
    ["errors.ModelError", "errors.RunTooLong", "errors.MoveError", "posterior.stored.MissingSite"],
)
def test_an_error_that_was_pickled_under_its_private_name_opens(place):
    module, name = place.rsplit(".", 1)
    error = pickle.loads(f"cnumpyro_npimcmc.{module}\n{name}\n(Vwhy\ntR.".encode())
    assert type(error) is getattr(npi, name) and error.args == ("why",)
