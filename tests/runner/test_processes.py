"""What only a fresh process can show: no hangs, no global settings, Ctrl-C."""

import pytest

from tests.checks import run_script

STRESS = """
import sys, warnings
import numpyro
numpyro.set_host_device_count(2)
import jax, jax.numpy as jnp, numpy as np, numpyro.distributions as dist
from numpyro.infer import MCMC
from numpyro_npimcmc import NPHMC

warnings.filterwarnings("error", message="The compiler")
CLOSED_OVER = jnp.linspace(0, 1, 5000)

def model(data):
    k = numpyro.sample("k", dist.DiscreteUniform(1, 2))
    x = numpyro.sample("x", dist.Normal(jnp.zeros(k), 1))
    scale = jnp.linalg.cholesky(jnp.eye(2) * (1 + x[0] ** 2))[0, 0]  # runs in XLA in every tier
    numpyro.sample("y", dist.Normal(x.sum() * CLOSED_OVER, 30 * scale), obs=data)

jit, results = sys.argv[1] == "jit", []
for method in ("sequential", "parallel", "vectorized"):
    for bar in (True, False):
        size = 60 if jit else 2
        mcmc = MCMC(NPHMC(model, jit=jit, num_steps=2), num_warmup=size, num_samples=size,
                    num_chains=2, chain_method=method, progress_bar=bar)
        start = {"k": jnp.array([1, 2])}
        mcmc.run(jax.random.key(0), jnp.sin(CLOSED_OVER), init_params=start)
        results.append(mcmc.get_samples()["x"])
        mcmc.post_warmup_state = mcmc.last_state
        mcmc.run(jax.random.key(1), jnp.cos(CLOSED_OVER))
for result in results:
    np.testing.assert_array_equal(result, results[0])

def broken():
    if numpyro.sample("x", dist.Normal()) > 2:
        raise KeyError("from the model")

try:
    MCMC(NPHMC(broken), num_warmup=10, num_samples=1000, num_chains=2).run(jax.random.key(0))
except KeyError:
    print("finished", len(results))
"""


@pytest.mark.parametrize("mode", ["jit", pytest.param("replay", marks=pytest.mark.slow)])
def test_no_way_of_running_chains_hangs_and_all_agree(mode):
    assert run_script(STRESS, mode) == "finished 6\n"


def test_importing_and_running_change_no_global_setting():
    run_script("""
import os, jax, numpyro, numpyro.distributions as dist
settings = lambda: (dict(jax.config.values), dict(os.environ), dist.Distribution._validate_args)
before = settings()
import numpyro_npimcmc
assert settings() == before
assert not jax._src.xla_bridge.backends_are_initialized()
kernel = numpyro_npimcmc.NPHMC(lambda: numpyro.sample("x", dist.Normal()))
mcmc = numpyro.infer.MCMC(kernel, num_warmup=5, num_samples=5)
mcmc.run(jax.random.key(0))
assert settings()[::2] == before[::2]
assert mcmc.get_samples()["x"].devices() == {jax.devices()[0]}
""")


def test_ctrl_c_stops_a_run_and_loses_nothing():
    run_script(
        """
import os, signal, threading, jax, numpyro, numpyro.distributions as dist
from numpyro_npimcmc import NPHMC

signal.signal(signal.SIGINT, signal.default_int_handler)

def model(interrupt):
    numpyro.sample("x", dist.Normal())
    if interrupt and interrupt.pop():
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()

for bar in (True, False):
    mcmc = numpyro.infer.MCMC(NPHMC(model), num_warmup=0, num_samples=5, progress_bar=bar)
    mcmc.run(jax.random.key(0), None)
    before = mcmc.get_samples()["x"]
    mcmc.num_warmup = 20_000_000  # far more than the time limit allows
    mcmc._set_collection_params()
    try:
        mcmc.run(jax.random.key(0), [True])
    except KeyboardInterrupt:
        assert (mcmc.get_samples()["x"] == before).all()
    else:
        raise AssertionError("the run was not interrupted")
    mcmc.num_warmup = 0
    mcmc._set_collection_params()
    mcmc.run(jax.random.key(0), None)
    assert (mcmc.get_samples()["x"] == before).all()
""",
        timeout=90,
    )


LONG_TRAJECTORY = """
import os, signal, sys, threading, numpyro
numpyro.set_host_device_count(2)
import jax, numpyro.distributions as dist
from numpyro_npimcmc import NPHMC

signal.signal(signal.SIGINT, signal.default_int_handler)
timer = threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT))

def model():
    numpyro.sample("x", dist.Normal())
    if timer.ident is None:
        timer.start()

kernel = NPHMC(model, step_size=0.1, num_steps=10**15)  # one trajectory would never end
options = dict(num_warmup=0, num_samples=1, num_chains=int(sys.argv[1]), progress_bar=False)
try:
    numpyro.infer.MCMC(kernel, **options).run(jax.random.key(0))
except KeyboardInterrupt:
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert signal.set_wakeup_fd(-1) == -1
    print("stopped")
"""


@pytest.mark.parametrize("chains", ["1", "2"])
def test_ctrl_c_stops_a_trajectory(chains):
    assert run_script(LONG_TRAJECTORY, chains, timeout=60) == "stopped\n"


def test_a_kernel_runs_again_after_ctrl_c_stopped_its_parallel_chains():
    run_script(
        """
import os, signal, threading, numpyro
numpyro.set_host_device_count(2)
import jax, numpyro.distributions as dist
from numpyro_npimcmc import NPHMC

signal.signal(signal.SIGINT, signal.default_int_handler)
timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))

def model():
    numpyro.sample("x", dist.Normal())
    if timer.ident is None:
        timer.start()

options = dict(num_samples=5, num_chains=2, progress_bar=False)

def run(num_warmup):
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=num_warmup, **options)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples()["x"]

kernel = NPHMC(model)
try:
    run(5_000_000)  # far more than the time limit allows
except KeyboardInterrupt:
    assert len(run(5)) == 10
    numpyro.infer.MCMC(kernel, num_warmup=5, **options).warmup(jax.random.key(0))
else:
    raise AssertionError("the run was not interrupted")
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
assert signal.set_wakeup_fd(-1) == -1
""",
        timeout=90,
    )
