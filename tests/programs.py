"""Runs programs that are given as nested lists of statements."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, plate, sample

PRIORS = {
    "normal": lambda a: dist.Normal(a, 1.5),
    "uniform": lambda a: dist.Uniform(a - 1, a + 2),
    "gamma": lambda a: dist.Gamma(1 + a * a, 2.0),
    "beta": lambda a: dist.Beta(2.0, 0.5 + a * a),
    "student": lambda a: dist.StudentT(4.0, a),
    "coin": lambda a: dist.Bernoulli(logits=a),
    "count": lambda a: dist.Poisson(1 + a * a),
    "die": lambda a: dist.DiscreteUniform(-1, jnp.floor(a + 2.5).astype(int) + 1),
    "truncated": lambda a: dist.TruncatedNormal(0.0, 1.0, low=a - 1.0),
}
UPDATES = {
    "add": lambda a, b: a + b,
    "mix": lambda a, b: 0.5 * a - b / (2 + a * a),
    "wave": lambda a, b: jnp.sin(a) * b,
    "soft": lambda a, b: jax.nn.softplus(a) - jnp.logaddexp(a, b * 1.0),
    "pick": lambda a, b: jnp.where(a > b, a, 0.3 * b),
    "floor": lambda a, b: a + jnp.floor(b * 1.0),
}
REDUCTIONS = {
    "sum": lambda v: v.sum(),
    "sorted": lambda v: jnp.sort(v) @ jnp.arange(len(v)),
    "scan": lambda v: jnp.cumsum(v[::-1]).sum(),
    "outer": lambda v: jnp.tanh(jnp.outer(v, jnp.linspace(-1, 1, 20))).sum(),
}
# Each clips its argument, and makes a tie at the bound that holds in 32 bits and in 64.
TIES = {
    "decimal": lambda v: jnp.clip(v, -0.7, 0.7) * 10 >= 7,
    "difference": lambda v: 1 - jnp.minimum(v, 0.1) * 10 == 0,
    "floor": lambda v: jnp.floor(jnp.where(v > 0, jnp.array([0.7]), v) * 10) - 6,
    "share": lambda v: jnp.minimum(70 * v, 49.0) / jnp.full_like(v, 49.0) >= 1,
    "titre": lambda v: 2.0 ** jnp.floor(jnp.minimum(v + 3, 3.5)) >= 8,
}

# Each makes a curve of components, from their centres.
GRID = np.linspace(-2, 2, 300)
CURVES = {
    "terms": lambda v: sum(x * jnp.exp(-((GRID - x) ** 2)) for x in v),
    "rows": lambda v: jnp.tanh(GRID - v[:, None]).prod(0),
    "columns": lambda v: (jnp.sin(GRID[:, None] * v) + jnp.cos(GRID[:, None] * v)) @ v,
}


def execute(block, a, name):
    for kind, *args in block:
        if kind == "draw":
            a = UPDATES[args[1]](a, sample(name(), PRIORS[args[0]](a)))
        elif kind == "array" and args[1]:
            with plate(name(), sample(name(), dist.DiscreteUniform(1, 2))):
                a = REDUCTIONS[args[0]](sample(name(), dist.Normal(a, 1)))
        elif kind == "array":
            size = sample(name(), dist.DiscreteUniform(0, 2))
            a = a + REDUCTIONS[args[0]](sample(name(), dist.Normal(jnp.zeros(size), 1)))
        elif kind == "long array":
            v = sample(name(), dist.Normal(a, 1).expand([int(sample(name(), dist.Poisson(4))) + 2]))
            a = a + REDUCTIONS[args[0]](v) / len(v) + jnp.diff(v, prepend=0.0).mean()
        elif kind == "components":
            size = sample(name(), dist.DiscreteUniform(2, 3))
            centres = sample(name(), dist.Normal(a, 1).expand([size]))
            a = a + jnp.mean(CURVES[args[0]](centres) * GRID)
        elif kind == "observe":
            sample(name(), dist.Normal(a, 0.7), obs=0.4)
        elif kind == "factor":
            factor(name(), -(a**2))
        elif kind == "record":
            deterministic(name(), a * jnp.ones(2))
        elif kind == "tie":
            a = a + 0.5 * jnp.mean(TIES[args[0]](a + jnp.linspace(2.8, -1, args[1])))
        elif kind == "truncate":
            a = a + 0.1 * int(3 * a) + 0.1 * math.floor(2 * a)
        elif kind == "if":
            a = execute(args[0] if a > 0.1 else args[1], a, name)
        elif kind == "for":
            for _ in range(sample(name(), dist.Binomial(2, 0.5))):
                a = execute(args[0], a, name)
        elif kind == "while":
            while sample(name(), dist.Uniform(0, 1)) < 0.4:
                a = execute(args[0], a, name)
        elif sample(name(), dist.Bernoulli(0.4)):
            a = execute([*args[0], (kind, *args)], a, name)
        a = 2 * jnp.tanh(a / 2)
    return a
