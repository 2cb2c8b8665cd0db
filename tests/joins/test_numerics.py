"""NumPy, SciPy and `math` on draws stay compiled, with their real results and gradients."""

import math

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import integrate, special

from numpyro_npimcmc.model import make_target
from tests.checks import stock, target_of

T = np.linspace(0, 1, 50)


def sums(x):
    total = np.zeros(50)
    for i in range(3):
        total += np.exp(-((T - float(x[i])) ** 2))
    return total.mean()


def fills(x):
    table = np.empty(3)
    for i in range(3):
        table[i] = math.sin(x[i]) * (i + 1)
    return table @ T[1:4]


def changes_a_view(x):
    whole = np.array(x, float)
    part = whole[1:]
    whole += 1.0
    part[0] = 5.0
    return whole @ T[1:4] + part.sum()


def catches(x):
    try:
        return math.log(x[0])
    except ValueError:
        return 3.0 * math.cos(x[1])


COMPILED = {
    "ufuncs": lambda x: np.sum(np.exp(x) * np.tanh(x) + np.maximum(x, 0.1) ** 1.5),
    "math": lambda x: math.exp(x[0]) + math.atan2(x[1], 2.0) * math.erf(x[2]),
    "floats": lambda x: (float(x[0]) - 0.5) ** 2 / 3 + max(float(x[1]), 0.2) + abs(float(x[2])),
    "item": lambda x: x[0].item() * np.asarray(x, float).sum().item(),
    "arrays": lambda x: (
        np.cos(T[:, None] * np.asarray(x, float)[None, 1:]).sum(axis=0) @ [1.0, 2.0]
    ),
    "SciPy": lambda x: special.logsumexp(special.gammaln(1.5 + special.expit(x))),
    "stacking": lambda x: np.dot(np.concatenate([np.sort(x), np.array([x[0], 1.0])]), T[:5]),
    "look-up": lambda x: (
        (T**2)[np.searchsorted(T[:-1], np.abs(x))].sum() + np.interp(x[0], T, T**2)
    ),
    "sums in place": sums,
    "fills in place": fills,
}
NOT_COMPILED = {
    "catches an error": catches,
    "changes a view": changes_a_view,
    "quadrature": lambda x: integrate.quad(np.cos, 0, float(x[0]))[0],
    "a mask": lambda x: np.asarray(x, float)[np.asarray(x) > 0].sum(),
}


def assert_as_written(use, has_gradient):
    def model():
        factor("f", use(sample("x", dist.Normal().expand([3]))))

    messages = []
    target = make_target(model, True, messages.append)
    for seed in range(30):
        path, log_weight = target.weight(x := stock(seed))
        point = np.array(list(x.values()))
        assert log_weight == pytest.approx(use(point), rel=1e-5, abs=1e-5)
        if has_gradient:
            slopes = [(use(point + h) - use(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
            np.testing.assert_allclose(target.gradient(x)[2], slopes, 1e-4, 1e-4)
    return target, path, messages


@pytest.mark.parametrize("name", COMPILED)
def test_it_stays_compiled(name):
    target, path, messages = assert_as_written(COMPILED[name], has_gradient=True)
    assert not messages and not path.blind
    assert target.flow.recordings <= 6


@pytest.mark.parametrize("name", NOT_COMPILED)
def test_what_cannot_be_traced_stays_exact(name):
    assert_as_written(NOT_COMPILED[name], has_gradient=False)


def test_a_value_that_has_left_takes_no_further_recordings(monkeypatch):
    target, path, messages = assert_as_written(NOT_COMPILED["quadrature"], has_gradient=False)
    assert path.blind and "leaves JAX" in str(messages[0])
    monkeypatch.setattr(target.scribe, "record", None)
    assert target.weight(stock(99))[0] is path


def test_only_a_callback_runs_in_python():
    runs, calls = [], []

    def forward(x):
        calls.append(x)
        return np.float32(special.jv(0.5, 3 + np.asarray(x)))

    def model():
        runs.append(None)
        x = sample("x", dist.Uniform(-1, 1))
        factor("f", 2 * jax.pure_callback(forward, jax.ShapeDtypeStruct((), np.float32), x))

    target = target_of(model)
    for seed in range(400):
        log_weight = target.weight(x := stock(seed))[1]
        value = 2 * special.ndtr(*x.values()) - 1
        assert log_weight == pytest.approx(2 * special.jv(0.5, 3 + value), abs=1e-5)
    assert len(runs) < 40 and len(calls) >= 400
    assert target.flow.blocks[0].code[0].address
