"""Starts from exact posterior draws, applies transitions, and compares the distributions.

The differences are paired and independent, so their standard error is exact, and no effective
sample size has to be estimated. A minimum number of draws must change.
"""

import functools
import math
import random
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample

from numpyro_npimcmc import Jumps
from numpyro_npimcmc.adaptation import budget
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.tempering import Tempered
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.target import Supply
from tests.checks import MAX_Z, MIN_ESS, Biased, target_of

# Each model's log weight is below 0.5, for rejection sampling.


def rows():
    """A count, and rows that are not exchangeable."""
    n = sample("n", dist.Categorical(np.array([0.1, 0.2, 0.3, 0.4])))
    x = sample("x", dist.Normal(0, 1).expand([n, 2]))
    z = sum(sample(f"z_{i}", dist.Normal(0, 1)) * (i + 1) for i in range(n))
    factor(
        "fit", -((x[:, 0] - 0.6 * jnp.arange(n)) ** 2).sum() - 0.1 * (z + x[:, 1].sum() - 1) ** 2
    )


def loop():
    """A smooth site, and a loop over sites in which the weight jumps."""
    level, i = sample("level", dist.Normal(0, 1)), 0
    while (u := sample(f"u_{i}", dist.Normal(0, 1))) > -0.3 and i < 4:
        level, i = level + 0.4 * u, i + 1
    factor("fit", -((level - 0.8) ** 2) - 0.7 * (i % 2))


def hybrid():
    """Discrete sites whose parameters are latent, and a site that exists on one branch."""
    logit = sample("logit", dist.Normal(0, 1))
    coins = sample("coins", dist.Bernoulli(logits=2 * logit).expand([2]))
    extra = sample("extra", dist.Normal(0, 1)) if coins[0] else 0.0
    factor("fit", -((logit + extra - 0.5) ** 2) - 1.0 * coins[1])


def branches():
    """Enough paths that they join."""
    total, count = 0.0, 0
    for j in range(6):
        if sample(f"use_{j}", dist.Bernoulli(0.3 + 0.05 * count)):
            total, count = total + sample(f"x_{j}", dist.Normal(0.1 * j, 1)), count + 1
    factor("fit", -0.5 * (total - 1) ** 2 - 0.5 * (count % 2))


@functools.cache
def _target_of(model):
    return target_of(model)


@functools.cache
def exact_draws(model, beta=1.0):
    """By rejection. The list grows as :func:`assert_invariant` needs it to."""
    target = _target_of(model) if beta == 1 else Tempered(_target_of(model), beta)
    rng, points = random.Random(0), []

    def fill(count):
        while len(points) < count:
            x = Supply(lambda _: rng.gauss())
            path, log_weight = target.weight(x)
            assert log_weight < 0.5
            if rng.random() < math.exp(log_weight - 0.5 * beta):
                points.append(Point.of(x, path, log_weight))

    fill(300)
    return target, points, fill


def statistics(point):
    x = list(point.x.values())
    return [
        len(x),
        x[0],
        x[0] ** 2,
        x[-1],
        x[-1] ** 2,
        sum(x),
        sum(z * z for z in x),
        point.log_weight,
    ]


def _without_directions(saved):
    """Directions and momenta that persist belong to the state, and must be drawn afresh too."""
    if type(saved) is tuple and len(saved) == 2 and isinstance(saved[1], dict):
        return saved[0], {}
    return type(saved)(map(_without_directions, saved)) if type(saved) in (list, tuple) else saved


def warmed_up(move, context, point):
    """The settings that one chain adapts. Renewals are kept from crowding out the other jumps.

    They would, since the data say little in models whose exact draws come from the prior.
    """
    context.iteration = 0
    tuned = move.for_chain(context, point)
    with mock.patch.object(budget, "acceptance_of", lambda *_: 0.0):
        for _ in range(context.num_warmup):
            point = tuned.step(point).point
            context.iteration += 1
    return _without_directions(tuned.save())


def _afresh(chain):
    """Jumps remember only their directions, and take far longer to set up than to run."""
    if type(chain) is not Jumps:
        return None
    for coordinate in chain._sweep.directed:
        coordinate.direction = 0
    chain._sweep.directed.clear()
    return chain


def assert_invariant(model, move, count=4000, transitions=1, num_warmup=0, saved=None, beta=1.0):
    """With ``num_warmup``, every draw starts from the settings that one chain has adapted."""
    target, points, fill = exact_draws(model, beta)
    fill(count + 1)
    context = Context(target, Generator(1), num_warmup)
    saved = warmed_up(move, context, points[count]) if num_warmup else saved
    changes, chain = [], None
    for start in points[:count]:
        chain, point = _afresh(chain) or move.for_chain(context, start, saved), start
        for _ in range(transitions):
            point = chain.step(point).point
        changes.append(np.subtract(statistics(point), statistics(start)))
    assert np.any(changes, axis=1).sum() >= MIN_ESS, "too few draws moved"
    z = np.mean(changes, 0) / (np.std(changes, 0) / math.sqrt(count) + 1e-12)
    if np.abs(z).max() > MAX_Z:
        raise Biased(f"z {z.round(1)}")
