"""Transitions are made in batches, in machine code and on threads. None of that changes a draw."""

import os
import signal
import threading

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.infer import MCMC

from numpyro_npimcmc import NPDHMC, NPHMC, NPMH, Hamiltonian, InSequence, Jumps, Mixture, NPiMCMC
from numpyro_npimcmc.native import bridge
from numpyro_npimcmc.runner import feed, lookahead, loop, threads
from numpyro_npimcmc.runner.statistics import INTEGERS, REALS
from tests import known
from tests.checks import assert_same_draws, mostly_slow, run
from tests.moves.invariance import hybrid, rows
from tests.moves.invariance import loop as loop_model
from tests.moves.test_plates import coins

FIELDS = *INTEGERS, *REALS
KERNELS = {
    "splices": lambda: NPHMC(rows),
    "momentum": lambda: NPDHMC(loop_model, momentum_refresh=0.5, lookahead=1),
    "held values": lambda: NPHMC(hybrid, momentum_refresh=0.5),
    "plates": lambda: NPHMC(coins),
    "tempered directions": lambda: NPMH(loop_model, persistent=True, temperatures=3),
    "moves in Python": lambda: NPiMCMC(
        rows, InSequence(Mixture([Hamiltonian(), Jumps()]), Jumps())
    ),
}


def everything(kernel, num_warmup=60, num_samples=150, **options):
    """The draws, their statistics and the ledgers."""
    mcmc = run(
        kernel, num_warmup=num_warmup, num_samples=num_samples, extra_fields=FIELDS, **options
    )
    found = mcmc.get_samples() | mcmc.get_extra_fields()
    for i, snapshot in enumerate(mcmc.last_state.z.snapshots()):
        ledger = snapshot.ledger
        found |= {f"{i} {kind}": sums for kind, sums in ledger.uses.items()}
        found |= {f"{i} transitions": ledger.transitions, f"{i} replicas": ledger.log_weights}
    assert len(np.unique(found["potential_energy"])) > 10
    return found | {"key": jax.random.key_data(mcmc.last_state.rng_key)}


@pytest.mark.parametrize("name", mostly_slow(KERNELS))
def test_long_batches_equal_single_transitions(name, monkeypatch):
    monkeypatch.setattr(feed, "BATCH_SECONDS", 1e6)
    monkeypatch.setattr(lookahead, "MIN_TRANSITIONS", 0)
    batched = everything(KERNELS[name]())
    monkeypatch.setattr(feed, "MAX_BATCH", 1)
    monkeypatch.setattr(lookahead, "MIN_TRANSITIONS", 10**9)
    assert_same_draws(batched, everything(KERNELS[name]()))


def test_it_notices_a_key_that_depends_on_the_batch(monkeypatch):
    monkeypatch.setattr(feed, "keys_after", lambda key, n: loop.keys_after(key, n + 1)[1:])
    with pytest.raises(AssertionError):
        test_long_batches_equal_single_transitions("splices", monkeypatch)


@pytest.mark.parametrize(
    ("x64", "impl", "options"),
    [(True, "rbg", {"thinning": 7}), (False, "threefry2x32", {"num_chains": 2})],
)
def test_the_table_of_further_transitions_loses_no_bit(x64, impl, options, monkeypatch):
    monkeypatch.setattr(feed, "BATCH_SECONDS", 1e6)
    found = []
    for least in (0, 10**9):
        monkeypatch.setattr(lookahead, "MIN_TRANSITIONS", least)
        with jax.enable_x64(x64), jax.default_prng_impl(impl):
            kernel = NPHMC(known.site_on_one_branch)
            found.append(everything(kernel, 20, 700, chain_method="vectorized", **options))
    assert_same_draws(*found)


@pytest.mark.parametrize("temperatures", [1, 2])
def test_a_warm_chain_seldom_calls_python(temperatures, monkeypatch):
    calls, fill = [], feed.Feed.fill

    def counting(self, *args):
        before = bridge._local.crossings
        fill(self, *args)
        calls.append((self.chain.snapshot.iteration, bridge._local.crossings - before))

    monkeypatch.setattr(feed.Feed, "fill", counting)
    monkeypatch.setattr(feed, "MAX_BATCH", 100)
    run(NPHMC(coins, temperatures=temperatures), num_warmup=100, num_samples=2000)
    late = sum(count for iteration, count in calls if iteration > 1100)
    assert late < 1000 / 4, "only checks should need Python"


@pytest.fixture
def always_on_threads(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(bridge, "unlocks", lambda: bridge.turn._is_owned())


@pytest.mark.parametrize("name", mostly_slow(KERNELS))
def test_chains_on_threads_equal_chains_in_sequence(name, always_on_threads):
    methods = "vectorized", "sequential"
    assert_same_draws(*(everything(KERNELS[name](), num_chains=3, chain_method=m) for m in methods))


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_error_or_ctrl_c_stops_all_threads(error, always_on_threads):
    """Only one chain meets the trouble, in a trajectory, and the other's would never end."""
    met = []

    def model():
        x = sample("x", dist.Normal())
        thread = threading.current_thread().name
        if x > 2 and thread.startswith("chain") and met in ([], [thread]):
            if error is KeyboardInterrupt and not met:
                os.kill(os.getpid(), signal.SIGINT)
            met[:] = [thread]
            if error is KeyError:
                raise KeyError

    kernel = NPHMC(model, step_size=1.0, num_steps=10**15, discontinuous=["x"], jumps=False)
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            MCMC(kernel, num_warmup=0, num_samples=1, **options).run(jax.random.key(0))
    finally:
        signal.signal(signal.SIGINT, before)
    for thread in threading.enumerate():
        if thread.name.startswith("chain"):
            thread.join(60)
            assert not thread.is_alive()
