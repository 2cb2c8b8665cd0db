"""No exception is lost where machine code calls Python, and no stale result is used after one."""

import signal
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.special
from numpyro import factor, sample

from numpyro_npimcmc import NPHMC
from numpyro_npimcmc.native import jit, special
from numpyro_npimcmc.native.primitives import by_address
from numpyro_npimcmc.target import address
from tests.checks import ROOT, run, target_of
from tests.compiler.test_machine import compiled


class Stop(BaseException):
    pass


def model_with(function):
    def model():
        x, _ = sample("x", dist.Normal()), sample("other", dist.Normal())
        factor("f", jax.pure_callback(function, jax.ShapeDtypeStruct((), np.float32), x))

    return model


def is_called_by_machine_code():
    frame = sys._getframe()
    while frame is not None and not frame.f_code.co_filename.endswith("calling.py"):
        frame = frame.f_back
    return frame is not None


def fail_with(error):
    raise error


FAILURES = {
    "Ctrl-C": (KeyboardInterrupt, lambda: signal.raise_signal(signal.SIGINT)),
    "exit": (SystemExit, sys.exit),
    "the user's own": (Stop, lambda: fail_with(Stop())),
}


@pytest.mark.parametrize("name", FAILURES)
def test_an_exception_in_a_callback_ends_the_run_at_once(name):
    (kind, fail), calls = FAILURES[name], []

    def function(x):
        if calls or is_called_by_machine_code():
            calls.append(x)
        if len(calls) == 50:
            fail()
        return np.sin(x)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(kind):
            run(NPHMC(model_with(function)))
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(calls) == 50


@pytest.mark.parametrize("error", [Stop, ValueError])
def test_a_failed_callback_leaves_no_result_behind(error):
    fails = []
    target = target_of(model_with(lambda x: fail_with(error()) if fails else np.sin(x)))
    x = {address("x"): 1.0, address("other"): 0.0}
    (program,) = compiled(target, "weight", x)
    assert program.code.address
    x[address("x")] = 2.0
    fails.append(True)
    with pytest.raises(Stop if error is Stop else Exception):
        target.weight(x)
    fails.clear()
    assert target.weight(x)[1] == pytest.approx(np.sin(2.0))


@by_address
def call(address: int, x: float) -> float:
    raise NotImplementedError


def test_the_slow_way_to_scipy_runs_no_python_code_in_which_ctrl_c_could_be_lost(monkeypatch):
    monkeypatch.setattr(special, "_SIGNATURE", "another")
    linked, frames = jit.compile_function(psi := special._from_scipy("psi"), float), []
    assert psi.kept_alive
    sys.setprofile(lambda frame, event, _: event == "call" and frames.append(frame.f_code))
    try:
        found = call(linked.address, 2.5)
    finally:
        sys.setprofile(None)
    assert found == scipy.special.psi(2.5)
    assert not [code for code in frames if code.co_filename == special.__file__]


def test_no_other_module_makes_callbacks_with_ctypes():
    """The others use prototypes only to call machine code."""
    sources = (ROOT / "numpyro_npimcmc").rglob("*.py")
    users = {path.stem for path in sources if "FUNCTYPE" in path.read_text()}
    assert users == {"bridge", "driver", "primitives", "special", "tiered"}
