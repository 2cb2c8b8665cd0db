import os

import pytest
from hypothesis import HealthCheck, settings

from numpyro_npimcmc.native import dispatch

# The tests compile thousands of small programs, and run each only briefly.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def sabotage(monkeypatch):
    """Replaces a function, in the machine code too."""

    def replace(*args):
        monkeypatch.setattr(*args)
        dispatch.clear_caches()

    yield replace
    dispatch.clear_caches()
