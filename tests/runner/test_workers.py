"""Chains in other processes: joblib's own, and a Dask cluster on loopback."""

import os
import pickle
import traceback
from contextlib import contextmanager, nullcontext

import jax
import joblib
import numpy as np
import numpyro.distributions as dist
import pytest
from distributed import Client, KilledWorker, LocalCluster
from joblib.externals.loky.process_executor import TerminatedWorkerError
from numpyro import deterministic, sample
from numpyro.infer import MCMC

from numpyro_npimcmc import NPHMC, processes
from numpyro_npimcmc.runner import workers
from tests.checks import assert_same_draws

KEY = jax.random.key(0)


@contextmanager
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as local,
        Client(local),
        joblib.parallel_config(backend="dask"),
    ):
        yield


def make(model, chain_method, **options):
    options = {
        "num_warmup": 20,
        "num_samples": 10,
        "num_chains": 3,
        "progress_bar": False,
    } | options
    return MCMC(NPHMC(model), chain_method=chain_method, **options)


@pytest.mark.parametrize("backend", [nullcontext, pytest.param(cluster, marks=pytest.mark.slow)])
def test_workers_act_like_sequential_chains(backend, capsys, tmp_path):
    offset = np.float64(1e9)

    def model(y):  # a closure, whose chains visit different sites
        n = int(sample("n", dist.Poisson(3.0)))
        x = sample(f"x_{n}", dist.Normal(0, 1).expand([n])).sum()
        x += sample("e", dist.Normal()).tolist()
        sample("y", dist.Normal(deterministic("mean", offset + x), 3), obs=y)

    def fails():
        if sample("x", dist.Normal()) > -1:
            return {}["missing"]

    def dies():
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        sample("x", dist.Normal())

    with backend():
        with jax.enable_x64(True), pytest.warns(UserWarning, match="leaves JAX"):
            y = jax.numpy.array(1e9 + 2.5)
            sequential, parallel = make(model, "sequential"), make(model, processes(2))
            for _ in range(2):
                for mcmc in (sequential, parallel):
                    mcmc.run(KEY, y, extra_fields=("accept_prob",))
                    mcmc.post_warmup_state = mcmc.last_state
                assert_same_draws(parallel.get_samples(True), sequential.get_samples(True))
                assert_same_draws(
                    parallel.get_extra_fields(True), sequential.get_extra_fields(True)
                )
                parallel = pickle.loads(workers.cloudpickle.dumps(parallel))
            assert parallel.get_samples()["mean"].dtype == np.float64
        assert "3 of 3 chains are done" in capsys.readouterr().err

        with pytest.raises(KeyError, match="missing") as caught:
            make(fails, processes(2)).run(KEY)
        assert 'return {}["missing"]' in "".join(traceback.format_exception(caught.value))

        mcmc = make(dies, processes(2))
        with (
            pytest.raises((TerminatedWorkerError, KilledWorker))
            if backend is nullcontext
            else nullcontext()
        ):
            mcmc.run(KEY)  # Dask retries
        mcmc.warmup(KEY)
        mcmc.run(KEY)
        assert mcmc.get_samples()["x"].shape == (30,)


def test_a_long_chain_reports_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(workers, "SECONDS_BETWEEN_REPORTS", 0.01)
    make(lambda: sample("x", dist.Normal()), processes(1), num_samples=3000, num_chains=2).run(KEY)
    assert "of 3020 transitions" in capsys.readouterr().err


def test_no_jobs_is_an_error():
    with pytest.raises(ValueError, match="`n_jobs`"):
        processes(0)
