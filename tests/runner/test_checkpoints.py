"""A run that is resumed from its checkpoint makes the draws of an unbroken one.

To add the current format: python -m tests.runner.test_checkpoints
"""

import contextlib
import errno
import itertools
import json
import os
import pickle
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.infer import MCMC

from numpyro_npimcmc import (
    NPDHMC,
    NPHMC,
    NPMH,
    CheckpointError,
    CheckpointWarning,
    Jumps,
    Map,
    Mixture,
    NPiMCMC,
    Persistent,
    processes,
    read_checkpoint,
)
from numpyro_npimcmc.moves.core import Move, Outcome
from numpyro_npimcmc.runner import feed
from numpyro_npimcmc.runner.checkpoint import files, folder, journal, saving
from numpyro_npimcmc.runtime import program
from tests import known
from tests.checks import ROOT, assert_mean, assert_same_draws, run
from tests.toolkit.recipes import swap

pytestmark = pytest.mark.filterwarnings(
    "error::numpyro_npimcmc.CheckpointWarning", "ignore::numpyro_npimcmc.HealthWarning"
)

FORMATS = Path(__file__).parent / "formats"
SHORT = {"num_warmup": 30, "num_samples": 40}


def model(y=2.0, rare=0.0):
    n = int(sample("n", dist.DiscreteUniform(1, 2)))
    x = sample("x", dist.Normal().expand([n]))
    sample("y", dist.Normal(x.sum() + jnp.where(x[0] > 1.5, rare, 0.0), 1), obs=y)


def results(mcmc):
    """The coordinates have all 64 bits, where the sites have been rounded to 32."""
    ends = mcmc.last_state.z.snapshots()
    return {
        **mcmc.get_samples(),
        **mcmc.get_extra_fields(),
        "coordinates": np.frombuffer(b"".join(each.coordinates for each in ends)),
        "uses": np.concatenate([uses for each in ends for uses in each.ledger.uses.values()]),
    }


def contents(path):
    return {file.relative_to(path): file.read_bytes() for file in path.rglob("*") if file.is_file()}


def write_out(path, saved):
    for name, data in saved.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(data)
    return path


@pytest.fixture
def saves(monkeypatch):
    """A run saves after every ten transitions, and this gets what its folder then holds."""
    found, save = [], files.Writer.save

    def noting(writer, records, state):
        save(writer, records, state)
        found.append(contents(writer._path.parents[1]))

    monkeypatch.setattr(files.Writer, "save", noting)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(saving, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(saving, "SHARE_OF_TIME", np.inf)
    monkeypatch.setattr(feed, "BATCH_SECONDS", 1e6)
    monkeypatch.setattr(feed, "MAX_GROWTH", 10)
    monkeypatch.setattr(feed, "MAX_BATCH", 10)
    return found


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The contents of a short run's folder, and its results."""
    path = tmp_path_factory.mktemp("finished")
    mcmc = run(NPMH(model, checkpoint=path), **SHORT)
    return contents(path), results(mcmc)


def transitions_made(monkeypatch):
    counts, advance = [], saving.Chain.advance

    def counting(chain, seed, keeps):
        counts.append(len(keeps))
        return advance(chain, seed, keeps)

    monkeypatch.setattr(saving.Chain, "advance", counting)
    return counts


def assert_resumes(make_kernel, tmp_path, saves, shares, **options):
    """The compiler's counters must end the same too, though few draws would show a difference."""

    def go(path):
        mcmc = run(make_kernel(checkpoint=path), extra_fields=("energy", "i"), **options)
        flow = getattr(mcmc.sampler._host.targets[-1], "flow", None)
        codes = [code for block in getattr(flow, "blocks", ()) for code in block.code if code]
        counters = [(bool(code.address), code.calls_to_review) for code in codes]
        return results(mcmc) | {"counters": counters, "walks": flow and flow.walks}

    expected = go(tmp_path / "unbroken")
    for i, saved in enumerate([saves[int(share * (len(saves) - 1))] for share in shares]):
        assert_same_draws(go(write_out(tmp_path / str(i), saved)), expected)
    assert_same_draws(go(None), expected)


# Exactness


def test_a_run_resumes_in_warm_up_and_after_it(tmp_path, saves):
    def make_kernel(checkpoint):
        return NPHMC(model, checkpoint=checkpoint)

    assert_resumes(make_kernel, tmp_path, saves, [0.2, 0.8], num_warmup=100, num_samples=60)


def exhaustive(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def users_move(model, **options):
    moves = [Persistent(dist.Normal(), Map(swap, inverse=swap)), Jumps()]
    return NPiMCMC(model, Mixture(moves, lambda x: jnp.array([1, 1 + x[0] ** 2])), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "name", "options"),
    [
        (NPHMC, "random_walk", {}),
        exhaustive(NPHMC, "variable_selection", {}),
        (NPHMC, "many_coins_with_a_latent_bias", {}),
        (NPHMC, "polynomial_degree", {"temperatures": 2}),
        exhaustive(NPDHMC, "geometric", {"momentum_refresh": 0.5}),
        (NPMH, "value_escapes_to_python", {"persistent": True}),
        (users_move, "site_on_one_branch", {}),
        exhaustive(NPMH, "site_on_one_branch", {"jit": False}),
    ],
)
def test_every_kind_of_run_resumes(kernel, name, options, tmp_path, saves, monkeypatch):
    monkeypatch.setattr(program, "CALLS_TO_SPECIALISE", 500)

    def make_kernel(checkpoint):
        return kernel(known.CASES[name].model, checkpoint=checkpoint, **options)

    lengths = SHORT if "jit" in options else {"num_warmup": 100, "num_samples": 61, "thinning": 3}
    assert_resumes(make_kernel, tmp_path, saves, [0.4], **lengths)


def test_the_comparison_notices_counters_that_were_not_restored(tmp_path, saves, monkeypatch):
    monkeypatch.setattr(journal.GraphJournal, "_counting", lambda _: [])
    with pytest.raises(AssertionError, match="not equal"):
        assert_resumes(lambda **kwargs: NPMH(model, **kwargs), tmp_path, saves, [0.3], **SHORT)


def test_a_finished_run_is_read_back_without_a_transition(tmp_path, finished, monkeypatch):
    saved, expected = finished
    made = transitions_made(monkeypatch)
    mcmc = run(NPMH(model, checkpoint=write_out(tmp_path, saved)), **SHORT)
    assert_same_draws(results(mcmc), expected)
    assert not made and contents(tmp_path) == saved


@pytest.mark.slow
def test_warm_up_and_each_continuation_resume(tmp_path, saves, monkeypatch):
    def script(path, keys=(1, 2, 3)):
        mcmc, found = MCMC(NPMH(model, checkpoint=path), progress_bar=False, **SHORT), {}
        mcmc.warmup(jax.random.key(0))
        for key in keys:
            if key == 3:
                mcmc.post_warmup_state = mcmc.last_state
            mcmc.run(jax.random.key(key))
            found |= {(key, name): value for name, value in results(mcmc).items()}
        return found

    expected = script(None)
    assert_same_draws(script(tmp_path / "unbroken"), expected)
    path, made = write_out(tmp_path / "broken", saves[-8]), transitions_made(monkeypatch)
    assert_same_draws(script(path), expected)
    assert 40 < sum(made) < 80
    np.testing.assert_array_equal(read_checkpoint(path, model, run=1)["x"], expected[1, "x"])
    assert read_checkpoint(path, model, run=0) == {}
    with pytest.raises(CheckpointError, match="random key"):
        script(path, keys=[4])


@pytest.mark.parametrize(
    "method", [pytest.param("sequential", marks=pytest.mark.slow), "vectorized"]
)
def test_several_chains_resume(method, tmp_path, saves):
    def go(path):
        return run(NPMH(model, checkpoint=path), num_chains=2, chain_method=method, **SHORT)

    unbroken = go(tmp_path / "unbroken")
    path = write_out(tmp_path / "broken", saves[-4])
    so_far = read_checkpoint(path, model, group_by_chain=True)["n"]
    assert len(so_far) == 2 and 0 < so_far.shape[1] < 40
    np.testing.assert_array_equal(so_far, unbroken.get_samples(True)["n"][:, : so_far.shape[1]])
    assert_same_draws(results(go(path)), results(unbroken))


# Kills and interrupts

SCRIPT = """
import os, sys, jax, numpy as np, numpyro
numpyro.set_host_device_count(2)
from numpyro.infer import MCMC
import numpyro_npimcmc as npi
from numpyro_npimcmc.runner.checkpoint import saving
from numpyro_npimcmc.runner import feed
from tests import known

def model():
    # These reach a worker too. Most of the time then goes into saving, and so do most kills.
    saving.SECONDS_BETWEEN_SAVES, saving.SHARE_OF_TIME, feed.MAX_BATCH = 0, np.inf, 25
    os.fsync = id  # which only a loss of power would need
    known.random_shape()

path, method = sys.argv[1:]
mcmc = MCMC(
    npi.NPHMC(model, checkpoint=path),
    num_warmup=300,
    num_samples=1500,
    num_chains=1 if method == "sequential" else 2,
    chain_method=npi.processes(2) if method == "processes" else method,
    progress_bar=False,
)
mcmc.run(jax.random.key(0), extra_fields=("energy",))
np.savez(path + ".npz", **mcmc.get_samples(), **mcmc.get_extra_fields())
"""


def saved_iterations(path):
    states = [files.read(log).state for log in path.glob("run-0/*.log")]
    return sum(state["snapshot"]["iteration"] for state in states if state)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kills"),
    [("sequential", 2), exhaustive("parallel", 3), exhaustive("processes", 2)],
)
def test_a_run_that_is_killed_at_random_moments_makes_the_same_draws(method, kills, tmp_path):
    """Each process hashes strings in its own way, and has its own addresses."""
    (script := tmp_path / "script.py").write_text(SCRIPT)
    rng, path, chains = random.Random(0), tmp_path / "run", 1 + (method != "sequential")
    moments = [rng.randrange(1, 100), *sorted(rng.sample(range(300, 600), kills - 1)), None]
    for seed, moment in enumerate(moments):
        environment = os.environ | {"PYTHONHASHSEED": str(seed), "PYTHONPATH": str(ROOT)}
        command = [sys.executable, script, path, method]
        with subprocess.Popen(
            command, env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True
        ) as process:
            try:
                while moment and process.poll() is None and saved_iterations(path) < moment:
                    time.sleep(0.1)
                time.sleep(rng.uniform(0, 0.05)) if moment else process.wait()
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # its workers too
            errors = process.stderr.read()
        assert process.returncode == (-signal.SIGKILL if moment else 0), errors
        assert "CheckpointWarning" not in errors
    options = {"num_warmup": 300, "num_samples": 1500, "extra_fields": ("energy",)}
    unbroken = run(
        NPHMC(known.random_shape), num_chains=chains, chain_method="sequential", **options
    )
    expected = unbroken.get_samples() | unbroken.get_extra_fields()
    assert_same_draws(dict(np.load(tmp_path / "run.npz")), expected)


@pytest.mark.parametrize("progress_bar", [False, True])
def test_ctrl_c_saves_the_transitions_so_far(progress_bar, tmp_path, finished, monkeypatch):
    made, attend = transitions_made(monkeypatch), saving.Chain._attend

    def interrupting(chain):
        if chain._context.iteration == 12:  # in the middle of a batch, and before any save is due
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.05)
        return attend(chain)

    interrupting.__name__ = attend.__name__
    monkeypatch.setattr(saving, "SECONDS_BETWEEN_SAVES", np.inf)
    monkeypatch.setattr(feed, "MAX_BATCH", 5)
    monkeypatch.setattr(saving.Chain, "_attend", interrupting)
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # which turn the bar off
        monkeypatch.delenv(name, raising=False)
    mcmc = MCMC(NPMH(model, checkpoint=tmp_path), progress_bar=progress_bar, **SHORT)
    with pytest.raises(KeyboardInterrupt):
        mcmc.run(jax.random.key(0))
    assert 12 <= saved_iterations(tmp_path) == sum(made) < 70
    mcmc.run(jax.random.key(0))
    assert sum(made) == 70
    assert_same_draws(results(mcmc), finished[1])


# The disk


def test_a_save_that_is_cut_off_anywhere_leaves_the_one_before(tmp_path, monkeypatch):
    log = tmp_path / "chain.log"
    monkeypatch.setattr(os, "fsync", lambda _: None)
    with contextlib.closing(files.Writer(log)) as writer:
        writer.save(["a"], 1)
        before = contents(tmp_path)
        writer.save(["b"], 2)
    after = contents(tmp_path)
    assert files.read(log)[:2] == (["a", "b"], 2)
    for name in map(Path, ["chain.log", "chain.state"]):
        for length in range(len(before[name]) * (name.suffix == ".log"), len(after[name])):
            write_out(tmp_path, {name: after[name][:length]})
            assert files.read(log)[:2] == (["a"], 1)
        write_out(tmp_path, after)
    log.with_suffix(".state").unlink()  # as between the two renames
    with contextlib.closing(files.Writer(log)) as writer:
        assert writer.resume().state == 1
        writer.save(["c"], 3)
    assert files.read(log)[:2] == (["a", "c"], 3)


def test_a_full_disk_warns_and_the_next_save_catches_up(tmp_path, saves, finished, monkeypatch):
    write, calls = files.write, itertools.count()

    def failing(file, data):
        if 5 <= next(calls) < 9:
            write(file, data[: len(data) // 2])
            assert saved_iterations(tmp_path) == 11
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(file, data)

    monkeypatch.setattr(files, "write", failing)
    with pytest.warns(CheckpointWarning, match="No space left"):
        assert_same_draws(results(run(NPMH(model, checkpoint=tmp_path), **SHORT)), finished[1])
    np.testing.assert_array_equal(read_checkpoint(tmp_path, model)["x"], finished[1]["x"])


@pytest.mark.parametrize("name", ["value_escapes_to_python", "site_on_one_branch"])
@pytest.mark.filterwarnings("ignore::numpyro_npimcmc.SlowModelWarning")
def test_saves_do_not_grow_with_the_run(name, tmp_path, saves):
    run(NPMH(known.CASES[name].model, checkpoint=tmp_path), num_warmup=10, num_samples=200)
    logs, states = ([len(s[Path(f"run-0/chain-0.{x}")]) for s in saves] for x in ("log", "state"))
    added = np.diff(logs)
    assert np.median(added[-8:]) < 1.5 * added[2:10].min() and states[-1] < 1.5 * states[8]


def test_a_chain_that_another_process_runs_is_refused(tmp_path, finished):
    log = write_out(tmp_path, finished[0]) / "run-0/chain-0.log"
    with contextlib.closing(files.Writer(log)):  # the lock belongs to the open file
        with pytest.raises(CheckpointError, match="Another process"):
            run(NPMH(model, checkpoint=tmp_path), **SHORT)
        assert len(read_checkpoint(tmp_path, model)["n"]) == 40
    assert contents(tmp_path) == finished[0]


def test_a_run_whose_folder_was_deleted_leaves_the_next_one_alone(tmp_path):
    log = tmp_path / "chain.log"
    with contextlib.closing(files.Writer(log)) as old:
        log.unlink()
        with contextlib.closing(files.Writer(log)) as new:
            new.save(["new"], 1)
            with pytest.raises(OSError, match="another run"):
                old.save(["old"], 2)
    assert files.read(log)[:2] == (["new"], 1)


# Refusals


def other_sites():
    sample("z", dist.Normal())


@pytest.mark.parametrize(
    ("kernel", "options", "arguments", "cause"),
    [
        (NPMH, {}, {"seed": 1}, "the random key"),
        (NPMH, {}, {"num_samples": 41}, r"`num_samples` \(40 there, 41 here\)"),
        (NPMH, {}, {"num_warmup": 31}, "`num_warmup`"),
        (NPMH, {}, {"thinning": 2}, "`thinning`"),
        (NPMH, {}, {"num_chains": 2, "chain_method": processes(1)}, "`num_chains`"),
        (NPMH, {"persistent": True}, {}, "`persistent`"),
        (NPMH, {"proposal": dist.Normal()}, {}, "`proposal`"),
        (NPHMC, {}, {}, r"`kernel` \(NPMH there, NPHMC here\)"),
        (NPMH, {"model": lambda: model(y=2.001)}, {}, "model or its data"),
        (NPMH, {"model": lambda: model(rare=0.1)}, {}, "model or its data"),
        (NPMH, {"model": other_sites}, {}, "reads other sites"),
    ],
)
def test_another_run_is_refused(kernel, options, arguments, cause, tmp_path, finished):
    kernel = kernel(**{"model": model} | options, checkpoint=write_out(tmp_path, finished[0]))
    with pytest.raises(CheckpointError, match=cause):
        run(kernel, **SHORT | arguments)
    assert contents(tmp_path) == finished[0]


def test_other_data_are_refused_in_warm_up_and_by_the_reader(tmp_path, saves, finished):
    run(NPMH(model, checkpoint=tmp_path / "unbroken"), **SHORT)
    path = write_out(tmp_path / "broken", saves[1])
    assert read_checkpoint(path, model) == {}
    with pytest.raises(CheckpointError, match="model or its data"):
        run(NPMH(model, checkpoint=path), 3.0, **SHORT)
    with pytest.raises(CheckpointError, match="model or its data"):
        read_checkpoint(tmp_path / "unbroken", model, (3.0,))


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("chain-0.log", lambda data: data[:9] + bytes([data[9] ^ 1]) + data[10:], "damaged"),
        ("run.json", lambda data: data[:-9], "damaged"),
        ("run.json", lambda data: json.dumps({"format": 99}).encode(), "Upgrade"),
    ],
)
def test_an_unreadable_checkpoint_is_left_alone(name, change, cause, tmp_path, finished):
    saved = finished[0] | {Path("run-0", name): change(finished[0][Path("run-0", name)])}
    with pytest.raises(CheckpointError, match=cause):
        run(NPMH(model, checkpoint=write_out(tmp_path, saved)), **SHORT)
    assert contents(tmp_path) == saved


def test_bad_input_names_its_cure(tmp_path):
    for value in (True, 3, ""):
        with pytest.raises(TypeError, match="path of a folder"):
            NPHMC(model, checkpoint=value)
    (file := tmp_path / "file").touch()
    with pytest.raises(CheckpointError, match="cannot be made"):
        run(NPMH(model, checkpoint=file), **SHORT)
    with pytest.raises(CheckpointError, match="holds no checkpoint"):
        read_checkpoint(tmp_path, model)
    kernel, key = NPMH(model, checkpoint=tmp_path), jax.random.key(0)
    with pytest.raises(TypeError, match="run by NumPyro's `MCMC`"):
        kernel.init(key, 10)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(MCMC(kernel, progress_bar=False, **SHORT).run)(key)
    with pytest.raises(ValueError, match="key of its own"):
        MCMC(kernel, num_chains=2, chain_method="vectorized", **SHORT).run(jnp.stack([key, key]))
    assert pickle.loads(pickle.dumps(kernel))._folder.path == tmp_path.resolve()


# Without the exact level


class Unpicklable(Move):
    def prepare(self, point, saved):
        self._lock, self._jumps = threading.Lock(), Jumps().for_chain(self.context, point, saved)

    def step(self, point) -> Outcome:
        return self._jumps.step(point)

    def save(self):
        return self._jumps.save()


def test_a_move_that_cannot_be_pickled_warns_and_still_resumes(tmp_path, saves):
    with pytest.warns(CheckpointWarning, match="cannot be saved whole"):
        first = run(NPiMCMC(model, Unpicklable(), checkpoint=tmp_path / "unbroken"), **SHORT)
    with pytest.warns(CheckpointWarning) as caught:
        path = write_out(tmp_path / "broken", saves[-3])
        second = run(NPiMCMC(model, Unpicklable(), checkpoint=path), **SHORT)
    assert "goes on from iteration 51" in str(caught[0].message)
    np.testing.assert_array_equal(first.get_samples()["x"][:21], second.get_samples()["x"][:21])


def edited(y=2.0):
    count = int(sample("n", dist.DiscreteUniform(1, 2)))
    sample("y", dist.Normal(sample("x", dist.Normal().expand([count])).sum(), 1), obs=y)


def test_an_edit_that_keeps_the_weights_warns_and_still_resumes(tmp_path, saves):
    first = run(NPMH(model, checkpoint=tmp_path / "unbroken"), **SHORT)
    with pytest.warns(CheckpointWarning, match="not recorded as it was"):
        second = run(NPMH(edited, checkpoint=write_out(tmp_path / "broken", saves[-3])), **SHORT)
    np.testing.assert_array_equal(first.get_samples()["x"][:21], second.get_samples()["x"][:21])


def stored_run(path):
    kernel = NPHMC(known.random_shape, temperatures=2, checkpoint=path)
    return run(kernel, num_warmup=100, num_samples=2500)


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, folder.FORMAT_VERSION + 1))
def test_a_checkpoint_of_an_earlier_release_goes_on_to_the_right_posterior(
    version, tmp_path, saves
):
    path = shutil.copytree(FORMATS / f"checkpoint-{version}", tmp_path / "first")
    so_far = read_checkpoint(path, known.random_shape)["q"]
    with pytest.MonkeyPatch.context() as patch, pytest.warns(CheckpointWarning, match="version"):
        patch.setattr(feed, "MAX_BATCH", 1000)
        expected = stored_run(path).get_samples()
    assert len(so_far) and np.array_equal(expected["q"][: len(so_far)], so_far)
    assert_mean(expected["q"], known.CASES["random_shape"].exact)
    # From then on it is exact again.
    assert_same_draws(stored_run(write_out(tmp_path / "second", saves[-2])).get_samples(), expected)


if __name__ == "__main__":

    def stop(chain, seed, keeps, advance=saving.SavingChain.advance):
        if chain._done > 120:
            raise KeyboardInterrupt
        return advance(chain, seed, keeps)

    feed.MAX_BATCH, saving.SECONDS_BETWEEN_SAVES, saving.SavingChain.advance = 10, np.inf, stop
    saving._hash_of_code = lambda: "an earlier release"
    saving.SavingChain._exact_state = lambda _: None
    with contextlib.suppress(KeyboardInterrupt):
        stored_run(FORMATS / f"checkpoint-{folder.FORMAT_VERSION}")
