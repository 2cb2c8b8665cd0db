"""Calibration over generated programs (Geweke, 2004).

NumPyro draws the sites and the data from the prior, which makes the sites an exact draw from the
posterior of those data. A chain starts there, and must keep their joint distribution. The data are
coins, so that many draws share one posterior, and with it the compiler's work and the warm-up.
"""

import functools
import itertools
import math
import random
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample
from numpyro.primitives import Messenger

from numpyro_npimcmc import NPDHMC, NPHMC, NPMH, Involutive, Jumps, Mixture, NPiMCMC
from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.model import continuous, discrete, sites
from numpyro_npimcmc.model.counts import as_count
from numpyro_npimcmc.model.wrappers import unwrap
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.intervals import draw_within
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.target import site_addresses, zero_extended
from tests.checks import MAX_Z, MIN_ESS, Biased, mostly_exhaustive, target_of
from tests.moves.invariance import warmed_up
from tests.programs import PRIORS, REDUCTIONS, UPDATES, execute
from tests.toolkit.recipes import swap


@pytest.fixture
def curious(monkeypatch):
    """Warm-up takes every site for slow, and never ends its trial of the jumps that might help."""
    monkeypatch.setattr(TUNING, "slow_attempts", -1)
    monkeypatch.setattr(TUNING, "max_unmixed", -1)
    monkeypatch.setattr(TUNING, "trials_end", math.inf)


def by_state(x):
    return jnp.array([jnp.exp(2 * jnp.sin(3 * x[-1])), 1.0])


KERNELS = {
    "NPHMC": NPHMC,
    "NPDHMC": NPDHMC,
    "NPMH": NPMH,
    "NPiMCMC": lambda m: NPiMCMC(m, Mixture([Jumps(), Involutive(dist.Normal(), swap)], by_state)),
}
JUMPS_ALONE = {"jumps": lambda m: NPiMCMC(m, Jumps())}
OPTIONS = {
    "persistent NPHMC": lambda m: NPHMC(m, momentum_refresh=0.5, lookahead=2),
    "leapfrog": lambda m: NPHMC(m, discontinuous=(), jumps=False, step_size=0.3, num_steps=3),
    "persistent NPMH": lambda m: NPMH(m, persistent=True),
    "own proposal": lambda m: NPMH(m, lambda x: dist.Normal(0.8 * x, 0.6)),
}


def generate(seed):
    """A program with a branch, a loop or recursion, and draws whose parameters are latent."""
    rng = random.Random(seed)

    def draw():
        return "draw", rng.choice(sorted(PRIORS)), rng.choice(sorted(UPDATES))

    def simple():
        return draw() if rng.random() < 0.8 else ("array", rng.choice(sorted(REDUCTIONS)), True)

    block = [
        draw(),
        ("if", [simple()], [draw()]),
        (rng.choice(["for", "while", "recurse"]), [draw()]),
    ]
    rng.shuffle(block)
    return block


def model_of(block):
    def model(data=(None, None)):
        counter = itertools.count()
        first = sample("first", dist.Normal(0, 1))
        a = execute(block, first, lambda: f"s{next(counter)}")
        size = next(counter)
        logits = 3.0 * a - first, size - 5.0 + first
        for i, y in enumerate(data):
            y = sample(f"y{i}", dist.Bernoulli(logits=logits[i]), obs=y)
            deterministic(f"fit{i}", (2 * y - 1) * jnp.tanh(logits[i]))
        deterministic("others", jnp.array([first, first**2, a, a**2, a * first, size, size == 5]))

    return model


@jax.jit
def draw_and_locate(fn, key, like):
    """NumPyro's draw, and its coordinates or the edges of its interval."""
    value = fn.expand(like.shape).sample(jax.random.wrap_key_data(key))
    if fn.support.is_discrete:
        return value, discrete.edges(fn, value)[..., 1:3]
    return value, continuous.transport(fn).inverse(fn, value)


class Prior(Messenger):
    def __init__(self, rng):
        super().__init__()
        self.rng, self.x, self.data, self.statistics = rng, {}, [], []

    def process_message(self, msg):
        if msg["type"] == "deterministic":
            self.statistics += np.ravel(msg["value"]).tolist()
        elif msg["type"] == "sample":
            fn, shape, _ = unwrap(msg["fn"])
            key = np.array([self.rng.getrandbits(32) for _ in range(2)], np.uint32)
            value, z = draw_and_locate(fn, key, np.zeros(shape))
            msg["value"], z, is_discrete = as_count(value), np.asarray(z, float), fn.is_discrete
            z = (
                [draw_within(*interval, self.rng) for interval in z.reshape(-1, 2)]
                if is_discrete
                else z.flat
            )
            if msg["name"].startswith("y"):
                self.data.append(int(value))
            else:
                self.x.update(
                    zip(site_addresses(msg["name"], shape, is_discrete), map(float, z), strict=True)
                )


@functools.cache
def prior_draws(seed, count):
    model, rng, groups = model_of(generate(seed)), random.Random(seed), defaultdict(list)
    with dist.distribution.validation_enabled(False):  # for speed
        for _ in range(count):
            draw = Prior(rng)
            with draw:
                model()
            groups[tuple(draw.data)].append(draw)
    return model, groups


def assert_calibrated(seed, kernels, count, transitions):
    model, groups = prior_draws(seed, count)
    changes, rng = defaultdict(list), Generator(seed)
    for data, draws in groups.items():
        target = target_of(functools.partial(model, data))
        starts = [zero_extended(draw.x) for draw in draws]
        starts = [Point.of(x, *target.weight(x)) for x in starts]
        for name, kernel in kernels.items():
            move, context = kernel(model)._move, Context(target, rng, 100)
            saved = warmed_up(move, context, starts[0])
            for draw, point in zip(draws[1:], starts[1:], strict=True):
                chain, start = move.for_chain(context, point, saved), point
                for _ in range(transitions):
                    point = chain.step(point).point
                after = target.evaluate("values", point.x)[1][-len(draw.statistics) :]
                changes[name].append((point.x != start.x, *np.subtract(after, draw.statistics)))
    for name, rows in changes.items():
        moved, *columns = np.transpose(rows)
        assert moved.sum() >= MIN_ESS, f"too few draws moved under {name}"
        z = np.mean(columns, 1) / (np.std(columns, 1) / math.sqrt(len(moved)) + 1e-6)
        if np.abs(z).max() > MAX_Z:
            raise Biased(f"{name} on {generate(seed)}: z {z.round(1)}")


@pytest.mark.slow
def test_every_kernel_is_calibrated():
    assert_calibrated(0, KERNELS, count=1200, transitions=2)


def test_every_jump_on_offer_is_calibrated(curious):
    assert_calibrated(0, JUMPS_ALONE, count=1200, transitions=2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, *mostly_exhaustive(range(2, 7))])
def test_every_jump_on_offer_is_calibrated_on_more_programs(seed, curious):
    assert_calibrated(seed, JUMPS_ALONE, count=3000, transitions=2)


def test_it_notices_data_that_are_left_out(monkeypatch):
    monkeypatch.setattr(sites, "observe", lambda *_: 0.0)
    with pytest.raises(Biased):
        assert_calibrated(0, {"NPMH": NPMH}, count=1200, transitions=2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", mostly_exhaustive(range(1, 7)))
def test_every_kernel_and_option_is_calibrated_on_more_programs(seed):
    assert_calibrated(seed, KERNELS | OPTIONS, count=3000, transitions=2)
