import gc
import os

import jaxlib
import pytest
from hypothesis import HealthCheck, settings

from numpyro_npimcmc.native import dispatch

# The tests compile thousands of small programs, and run each only briefly.
flags = "--xla_backend_optimization_level=0"
if jaxlib.__version__.startswith("0.10."):
    # Its older code generator is quicker. Later releases lack it.
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "exhaustive: a further seed or combination of a slow test, which CI leaves out"
    )


def pytest_collection_finish():
    """JAX's caches grow to millions of objects, which each full collection would visit."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture
def sabotage(monkeypatch):
    """Replaces a function, in the machine code too."""

    def replace(*args):
        monkeypatch.setattr(*args)
        dispatch.clear_caches()

    yield replace
    dispatch.clear_caches()
