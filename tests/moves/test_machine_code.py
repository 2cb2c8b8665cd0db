"""What is compiled, and when, changes no draw."""

import numpy as np
import pytest

from numpyro_npimcmc import Hamiltonian, InSequence, Jumps, Metropolis
from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.moves import compiled
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.tempering import Tempering
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.runtime.walker import Walker
from tests.checks import stock, target_of
from tests.moves.invariance import hybrid, loop, rows

CASES = {
    "splices": (rows, InSequence(Hamiltonian(discrete=False), Jumps())),
    "sweeps": (loop, Hamiltonian(momentum_refresh=0.5, lookahead=1)),
    "held": (hybrid, InSequence(Hamiltonian(discrete=False), Jumps())),
    "tempered": (loop, Tempering(Metropolis(persistent=True), 3)),
}


def chain(case, jit=True, num_warmup=40):
    model, move = CASES[case]
    target, x = target_of(model), stock(0)
    context, point = (
        Context(target, Generator(0), num_warmup, jit=jit),
        Point.of(x, *target.weight(x)),
    )
    move, draws = move.for_chain(context, point), []
    for context.iteration in range(80):
        point = move.step(point).point
        draws += point.x.values()
    assert len(set(draws)) > 40
    return draws


@pytest.mark.parametrize("case", CASES)
def test_the_moves_run_the_same_in_python_which_checks_their_bounds(case):
    assert chain(case, jit=False) == chain(case)


@pytest.mark.parametrize("case", CASES)
def test_paths_with_and_without_machine_code_give_one_chain(case, monkeypatch):
    ask, draws, returns = Walker._interpret, [], []

    def counted(*args):
        returns[-1] += 1
        ask(*args)

    chain(case)  # compiles the moves, which look the method up when they call it
    monkeypatch.setattr(Walker, "_interpret", counted)
    for calls in (1, 10**9):
        monkeypatch.setattr(cost, "CALLS_TO_REPAY_LLVM", calls)
        returns.append(0)
        draws.append(chain(case))
    np.testing.assert_allclose(*draws, atol=1e-9)
    assert returns[0] < returns[1] / 5


@pytest.mark.parametrize("case", CASES)
def test_a_full_table_of_coordinates_starts_afresh_unnoticed(case, monkeypatch):
    expected = chain(case, num_warmup=0)  # warm-up would lose a round's statistics
    monkeypatch.setattr(compiled, "MAX_COORDINATES", -1000)
    np.testing.assert_allclose(chain(case, jit=False, num_warmup=0), expected, atol=1e-9)
