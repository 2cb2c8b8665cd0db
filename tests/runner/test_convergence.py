"""The scores of sites, on made-up draws whose faults are known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import ndtr

from numpyro_npimcmc.runner import convergence

CHAINS, DRAWS = 4, 500


def noise(*shape, correlation=0.5, chains=CHAINS, seed=0):
    """Standard normal series of an autoregression."""
    x = np.random.default_rng(seed).normal(size=(chains, 2 * DRAWS, *shape))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], x, axis=1)[:, DRAWS:]


def around(*centres):
    """Tight draws around one centre for each chain."""
    centres = np.array(centres, float)
    return centres[:, None] + 0.05 * noise(*centres.shape[1:], chains=len(centres))


def numbered(array):
    return {f"mu_{i}": array[:, :, i] for i in range(array.shape[2])}


def padded(array, share=0.2):
    """With a further row, which is present now and then."""
    extra = np.where(ndtr(noise(1, chains=len(array), seed=1)) < share, 9.0, np.nan)
    return np.concatenate([array, extra], 2)


def in_halves(array):
    """One chain that goes through the given ones in turn."""
    return array.reshape(1, -1, *array.shape[2:])


def alarms(**values):
    return [score.name for score in convergence.score_sites(values) if score.severity > 1]


LAYOUTS = {
    "array": lambda x: {"mu": x},
    "numbered": numbered,
    "padded": lambda x: {"mu": padded(x)},
    "numbered and padded": lambda x: numbered(padded(x)),
    "within a chain": lambda x: {"mu": in_halves(x)},
    "matrix": lambda x: {"mu": np.stack([x, 10 + x**2], -1)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_that_disagree_raise_an_alarm_and_rows_that_swap_do_not(layout):
    assert alarms(**LAYOUTS[layout](around([1, -1], [2, 0])))
    assert alarms(**LAYOUTS[layout](around([1, -1, 5], [-1, 1, 6])))
    assert not alarms(**LAYOUTS[layout](around([1, -1], [-1, 1])))
    assert not alarms(**LAYOUTS[layout](around([1, -1, 5], [5, 1, -1], [1, 5, -1])))


def test_a_scalar_is_checked_where_it_is_usually_present():
    x, chance = around(0, 0, 0, 1), ndtr(noise(seed=1))
    assert alarms(x=x, sound=noise()) == ["x"]
    assert alarms(x=np.where(chance < 0.7, x, np.nan)) == ["x"]
    assert not alarms(x=np.where(chance < 0.1, x, np.nan))
    assert not alarms(x=np.where(chance < 0.7, 100 + noise(), np.nan))
    assert alarms(x=noise() + 1j * x) == ["x"]


def test_one_chain_of_many_is_not_clipped_away():
    assert alarms(x=around(*[0] * 31, 1))


def test_chains_that_disagree_only_on_the_spread():
    assert alarms(x=noise() * np.array([1, 1, 1, 10])[:, None])


@pytest.mark.parametrize(
    "shape",
    [
        lambda x: x,
        lambda x: np.tan(np.pi * (ndtr(x) - 0.5)),
        lambda x: np.exp(5 * x),
        lambda x: x > 2,
    ],
    ids=["normal", "Cauchy", "log-normal", "rare coins"],
)
def test_thousands_of_sound_elements_raise_no_alarm_and_hide_no_fault(shape):
    x = noise(2000, correlation=0.8, chains=2)
    assert not alarms(x=shape(x))
    x[0, :, 1234] += 5
    assert alarms(x=shape(x))


def test_the_limits_must_widen_with_the_number_of_elements(monkeypatch):
    x, limits = noise(2000, correlation=0.8, chains=2), convergence._limits
    monkeypatch.setattr(convergence, "_limits", lambda chains, draws, _: limits(chains, draws, 1))
    monkeypatch.setattr(convergence, "SUSPECT", np.inf)
    assert alarms(x=x)


def test_many_slow_elements_do_not_pass_for_rows_that_swap():
    x = noise(300, correlation=0.995)
    assert alarms(x=x) and alarms(x=np.tan(np.pi * (ndtr(x) - 0.5)))


def test_labels_may_be_renamed_but_not_regrouped():
    def labels(*chains):
        return np.repeat(np.array(chains)[:, None], DRAWS, 1)

    assert not alarms(z=labels([0, 0, 0, 1, 2], [2, 2, 2, 0, 1]))
    assert alarms(z=labels([0, 0, 0, 1, 2], [2, 2, 0, 0, 1]))
    assert alarms(z=labels([0, 0, 1], [0, 1, 1], [0, 0, 0]))


def test_constants_rounding_errors_and_empty_sites_pass():
    rounded = np.float32(1) + np.finfo(np.float32).eps * (around(0, 1) > 0.5).astype(np.float32)
    others = {"inf": np.full((2, DRAWS), -np.inf), "empty": np.zeros((2, DRAWS, 0))}
    assert not alarms(one=np.ones((2, DRAWS), int), rounded=rounded, **others)
