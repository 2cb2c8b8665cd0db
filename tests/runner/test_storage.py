"""Pickles of every format open whole and continue.

To add the current format: python -m tests.runner.test_storage
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from numpyro_npimcmc import (
    NPDHMC,
    NPHMC,
    NPMH,
    InSequence,
    Jumps,
    Map,
    Mixture,
    NPiMCMC,
    Persistent,
)
from numpyro_npimcmc.runner import storage
from tests import known
from tests.checks import assert_mean, run
from tests.toolkit.recipes import swap

FORMATS = Path(__file__).parent / "formats"
CASE = known.CASES["random_shape"]


def make_runs():
    move = InSequence(Mixture([Persistent(dist.Normal(), Map(swap, inverse=swap)), Jumps()]))
    kernels = [
        NPHMC(CASE.model, temperatures=2),
        NPDHMC(CASE.model, momentum_refresh=0.5),
        NPMH(CASE.model, persistent=True),
        NPiMCMC(CASE.model, move),
    ]
    return [run(kernel, num_warmup=200, num_samples=20) for kernel in kernels]


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_a_stored_run_opens_and_continues(version):
    for mcmc in pickle.loads((FORMATS / f"{version}.pickle").read_bytes()):
        samples = mcmc.get_samples()
        np.testing.assert_array_equal(np.isfinite(samples["x"]).sum(1), samples["n"])
        assert mcmc.last_state.z["n"] == samples["n"][-1]
        mcmc.post_warmup_state, mcmc.num_samples = mcmc.last_state, 2500
        mcmc.run(jax.random.key(1))
        assert mcmc.last_state.i == 2720
        assert_mean(mcmc.get_samples()["q"], CASE.exact)


def test_a_newer_format_is_refused_with_the_cure(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        stored = pickle.dumps(NPHMC(CASE.model))
    with pytest.raises(ValueError, match="Upgrade"):
        pickle.loads(stored)


if __name__ == "__main__":
    (FORMATS / f"{storage.FORMAT_VERSION}.pickle").write_bytes(pickle.dumps(make_runs()))
