"""The turns of an unrolled loop share their machine code, among all numbers of turns."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

from numpyro_npimcmc.codegen import loops
from numpyro_npimcmc.runtime import repeats
from numpyro_npimcmc.runtime.blocks import GRADIENT
from tests.checks import stock, target_of
from tests.compiler.tiers import assert_close

FREQUENCIES = np.linspace(0.5, 2.0, 13)


def ladder(rungs):
    def model():
        resistances = sample("resistances", dist.LogNormal(0, 0.3).expand([rungs]))
        impedance = 1j * FREQUENCIES
        for j in range(rungs):
            own = jnp.tanh(1j * FREQUENCIES * 0.1 + resistances[j])
            impedance = own + (impedance * own) / (impedance + own)
        sample("y", dist.Normal(jnp.abs(impedance), 1), obs=FREQUENCIES)

    return model


def loops_of(rungs, monkeypatch):
    """The sources of the loops in the gradient's machine code, which must agree with its tape."""
    target, x, sources, compile_loop = target_of(ladder(rungs)), stock(0), set(), loops._compile
    _, expected = target.evaluate("gradient", x)
    target.gradient(x)
    with monkeypatch.context() as patch:
        patch.setattr(loops, "_compile", lambda *args: sources.add(args[0]) or compile_loop(*args))
        assert target.flow.blocks[0].form.programs[GRADIENT].use_machine_code()
    assert_close(target.evaluate("gradient", x)[1], expected, 1e-8, "gradient")
    return sources


@pytest.mark.parametrize("splits", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_further_turn_needs_no_new_loop(splits, monkeypatch):
    if not splits:
        monkeypatch.setattr(repeats, "MIN_REPEATED_NODES", 10**9)
    rungs = 11 if splits else 13
    assert (loops_of(rungs + 1, monkeypatch) <= loops_of(rungs, monkeypatch)) == splits
