"""Sums and conditionals over random expressions of labels, against the weight itself."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import special

from numpyro_npimcmc.target import held
from tests.checks import seeds, stock, target_of
from tests.moves.test_gibbs import assert_conditionals_are_right

DATA = np.array([[0.3, -1.0], [0.0, 2.0]])
PRIORS = [
    lambda a: dist.Categorical(logits=a),
    lambda a: dist.Categorical(jax.nn.softmax(DATA[..., None] * a)),
    lambda _: dist.DiscreteUniform(0, 2),
    lambda a: dist.Binomial(2, logits=a[0]),
]
# Each gives a real array of the labels' shape.
USES = [
    lambda z, a: a[z],
    lambda z, a: z * a[1],
    lambda z, _: 0.3 * z,
    lambda z, a: jnp.where(z == 1, a[0], DATA),
    lambda z, a: jax.nn.one_hot(z, 3) @ a,
    lambda z, a: jnp.einsum("ijk,ijk->ij", jax.nn.one_hot(z, 3), DATA[..., None] + a),
    lambda z, a: jnp.outer(a, a)[z, 2 - z],
    lambda z, a: jnp.outer(a, a)[z].cumsum(-1)[..., 1],
    lambda z, a: jnp.select([z == 0, z == 1], [a[0], a[1] * DATA], 0.5),
    lambda z, a: jnp.stack([a[0] * DATA, DATA, a[1] + DATA])[z, *np.indices((2, 2))],
    lambda z, a: a[z.T].T,
    lambda z, a: jax.nn.softmax(a * z[..., None]).max(-1),
]
CHANGES = [
    *[jnp.tanh, jax.nn.softplus, jnp.square, lambda x: jnp.clip(x, -0.5, 0.7)] * 2,
    *(jnp.transpose, jnp.flip, lambda x: jnp.roll(x, 1, 1), lambda x: x[0] + DATA),
    lambda x: x.at[0, 1].add(1.0),
    lambda x: x.sum(0, keepdims=True) * DATA,
]
TERMS = [
    lambda x, _: sample("y", dist.Normal(x, 1), obs=DATA),
    lambda x, a: sample("y", dist.Normal(a[2], jnp.exp(x)).to_event(1), obs=DATA),
    lambda x, _: sample("y", dist.Poisson(jnp.exp(x)).mask(DATA != 0), obs=np.ones((3, 2, 2))),
    lambda x, a: factor("y", a[0] * x.mean() - (x[1] + a[1]).sum()),
    lambda x, a: factor("y", a[:2] @ x[:, 0] + (x @ a[1:]).sum()),
]


def generate(seed):
    rng = random.Random(seed)

    def expression(depth):
        if not depth:
            return rng.choice(USES)
        left, right = expression(depth - 1), expression(rng.randrange(depth))
        change, join = rng.choice(CHANGES), rng.choice([jnp.add, jnp.multiply, jnp.maximum])
        return lambda z, a: join(change(left(z, a)), right(z, a))

    prior, use, term = rng.choice(PRIORS), expression(rng.randrange(3)), rng.choice(TERMS)

    def model():
        a = sample("a", dist.Normal(0, 0.5).expand([3]))
        term(use(sample("z", prior(a).expand([2, 2])), a), a)

    return model


@pytest.mark.parametrize("seed", seeds(2, 12))
def test_whatever_is_not_refused_is_right(seed):
    for attempt in range(5):  # about one model in eight is refused
        target = target_of(generate(seed + 1000 * attempt))
        path, _ = target.weight(x := stock(seed))
        code, sites = target.shortcut.localise(path, x, "z"), target.summed.choose(x, ["z"])
        if code or sites:
            break
    assert code or sites
    if code:
        assert_conditionals_are_right(target, path, x, code)
    if sites:
        target.summed.use(sites)
        weights = [
            target.weight(x | dict(zip(path.discrete, map(held, z), strict=True)))[1]
            for z in itertools.product(range(3), repeat=4)
        ]
        for _ in range(2):  # in the interpreter, and in machine code
            summed_path, log_weight, gradient = target.summed.gradient(x)
            assert log_weight == pytest.approx(special.logsumexp(weights), rel=1e-6, abs=1e-5)
            assert np.isfinite(gradient).all()
            for program in summed_path.blocks[0].form.programs.values():
                program.use_machine_code()
