"""What a chain does when the compiler finds that one of its own shortcuts was wrong."""

import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import init_to_sample

from numpyro_npimcmc.alerts import ModelWarning
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model.oracle import WEIGHT_TOLERANCE
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.moves.core import Move, Outcome
from numpyro_npimcmc.runner.archive import Snapshot
from numpyro_npimcmc.runner.chain import Chain

TOLERANCE = WEIGHT_TOLERANCE[0]


def model():
    numpyro.sample("x", dist.Normal())
    numpyro.factor("data", -2.0)


class Mistaken(ReplayTarget):
    """Its log weight is too high by ``error``, until it is corrected."""

    def __init__(self, error):
        self.error, self.warnings = error, []
        super().__init__(model, self.warnings.append)

    def weight(self, x):
        path, log_weight = super().weight(x)
        return path, log_weight + self.error

    def correct(self):
        self.error = 0.0
        self.corrections.append("a wrong join")


class Stay(Move):
    def step(self, point):
        return Outcome(point, 0.0)


def about_to_correct(error, num_warmup):
    """A chain that finds the correction in its second transition."""
    target = Mistaken(error)
    chain = Chain(Snapshot(num_warmup, {}), 0, target, Stay(), init_to_sample, None, False, False)
    chain.advance(bytes([1]), [True])
    assert chain.snapshot.log_weight == pytest.approx(error - 2.0)
    target.correct()
    return chain


def test_up_to_the_last_transition_of_warm_up_it_mends_the_weight_in_silence():
    chain = about_to_correct(5.0, num_warmup=2)
    chain.advance(bytes([2]), [True])
    assert chain.snapshot.log_weight == pytest.approx(-2.0)
    chain.advance(bytes([3]), [True])
    assert not chain.target.warnings


def test_after_warm_up_it_is_an_error_if_the_chains_own_weight_was_wrong():
    chain = about_to_correct(2 * TOLERANCE, num_warmup=1)
    with pytest.raises(ModelError, match=r"a wrong join\. The draws so far may be wrong"):
        chain.advance(bytes([2]), [True])


def test_after_warm_up_it_warns_once_and_goes_on_if_that_weight_was_right():
    chain = about_to_correct(TOLERANCE / 2, num_warmup=1)
    chain.advance(bytes([2]), [True])
    chain.advance(bytes([3]), [True])
    (warning,) = chain.target.warnings
    assert isinstance(warning, ModelWarning)
    assert "a wrong join. The draws so far may be wrong" in str(warning)
    assert chain.snapshot.log_weight == pytest.approx(-2.0)
