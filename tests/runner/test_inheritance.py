"""Workers run under their caller's settings, and then go back to their own."""

import sys
import warnings
from contextlib import contextmanager

import jax
import joblib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from joblib.externals.loky import get_reusable_executor
from numpyro import deterministic, sample

import numpyro_npimcmc as npi
from numpyro_npimcmc.runner.inheritance import Settings
from tests.checks import run


@contextmanager
def unusual_settings():
    limit, platforms = sys.getrecursionlimit(), jax.config.jax_platforms
    sys.setrecursionlimit(20_000)
    numpyro.set_platform("cpu")
    try:
        with (
            jax.enable_x64(True),
            jax.default_matmul_precision("highest"),
            jax.default_device(jax.devices()[0]),
            numpyro.validation_enabled(False),
        ):
            yield
    finally:
        sys.setrecursionlimit(limit)
        jax.config.update("jax_platforms", platforms)


def test_workers_take_over_the_settings_and_give_them_back():
    def depth(n):
        return n and 1 + depth(n - 1)

    def model():
        x = sample("x", dist.Normal())
        deterministic("depth", depth(5000) + 0 * x)
        options = jax.config.jax_platforms, jax.config.jax_default_matmul_precision
        assert options == ("cpu", "highest") and not dist.Distribution._validate_args

    def in_workers():
        return joblib.Parallel(2)(joblib.delayed(Settings.of_this_thread)() for _ in range(4))

    get_reusable_executor().shutdown()  # so that the workers have not started JAX
    before = in_workers()
    with unusual_settings(), warnings.catch_warnings(action="error", category=npi.SamplerWarning):
        method = npi.processes(2, progress=False)
        mcmc = run(npi.NPMH(model), num_warmup=0, num_samples=3, num_chains=3, chain_method=method)
    draws = mcmc.get_samples()
    assert np.all(np.asarray(draws["depth"]) == 5000) and draws["x"].dtype == np.float64
    assert in_workers() == before


def test_every_setting_is_applied_and_restored():
    own = Settings.of_this_thread()
    with (
        unusual_settings(),
        np.errstate(over="raise"),
        jax.transfer_guard("log"),
        jax.numpy_rank_promotion("raise"),
        numpyro.util.control_flow_prims_disabled(),
    ):
        theirs = Settings.of_this_thread()
    assert all(a != b for a, b in zip(own, theirs, strict=True))
    with pytest.raises(KeyError), theirs.applied():
        assert Settings.of_this_thread() == theirs
        raise KeyError
    assert Settings.of_this_thread() == own


def test_options_that_a_running_worker_cannot_take_are_passed_over():
    jax.devices()
    own = Settings.of_this_thread()
    options = {**own.jax_options, "jax_num_cpu_devices": 7, "jax_of_another_version": True}
    with own._replace(jax_options=options).applied():
        assert Settings.of_this_thread() == own


def test_a_worker_keeps_what_the_caller_has_not_set_about_its_machine(tmp_path):
    theirs = Settings.of_this_thread()
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", before or str(tmp_path))
    try:
        with theirs.applied():
            assert jax.config.jax_compilation_cache_dir == (before or str(tmp_path))
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
