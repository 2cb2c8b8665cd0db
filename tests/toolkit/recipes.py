"""One move for each construction of the paper."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_npimcmc import Directed, Hamiltonian, InSequence, Involutive, Map, Mixture, Persistent


def swap(x, v):
    return v, x


def metropolis(width=1.0):
    return Involutive(lambda x: dist.Normal(0.3 + 0.5 * x, width), swap)


def stretch():
    """One auxiliary variable at any dimension, and a Jacobian that grows with the dimension."""
    return Involutive(lambda x: dist.Normal(0.1, 0.4), lambda x, v: (x * jnp.exp(v) + 0.0 * v, -v))


def two_for_each():
    """Twice as many auxiliaries as parameters, given as a sampler and its density."""

    def exchange(x, v):
        pairs = v.reshape(-1, 2)
        return pairs[:, 0] + pairs[:, 1], jnp.stack([x - pairs[:, 1], pairs[:, 1]], 1).ravel()

    def sample(key, x):
        return 0.8 * jax.random.normal(key, (2 * len(x),))

    return Involutive((sample, lambda x, v: dist.Normal(0, 0.8).log_prob(v).sum()), exchange)


SHEAR = Map(
    lambda x, v: (1.5 * x + 0.6 * v + 0.2, v),
    inverse=lambda x, v: ((x - 0.6 * v - 0.2) / 1.5, v),
    slice=lambda x, v: (1.5 * x[-1] + 0.6 * v[-1] + 0.2, v[-1]),
    log_det=lambda x, v: len(x) * jnp.log(1.5),
)
KICK = Map(
    lambda x, v, gradient: (x, v + 0.3 * gradient),
    inverse=lambda x, v, gradient: (x, v - 0.3 * gradient),
    slice=lambda x, v, gradient: (x[-1], v[-1] + 0.3 * gradient[-1]),
    log_det=lambda x, v, gradient: 0.0,
    uses_gradient=True,
)
DRIFT = Map(lambda x, v: (x + 0.6 * v, v), inverse=lambda x, v: (x - 0.6 * v, v))
LEAPFROG = [KICK, DRIFT, KICK] * 2


def by_state(x):
    return jnp.array([1.0, 0.05 + (len(x) - 1) * (2 + jnp.tanh(x[-1]))])


RECIPES = {
    "Metropolis-Hastings": metropolis,
    "fewer auxiliaries": stretch,
    "more auxiliaries": two_for_each,
    "no auxiliaries": lambda: Involutive(None, lambda x, v: (0.5 - x, v)),
    "multiple steps": lambda: Involutive(dist.Normal(), [*LEAPFROG, lambda x, v: (x, -v)]),
    "direction": lambda: Directed(dist.Normal(), SHEAR),
    "direction over steps": lambda: Directed(dist.Normal(), [SHEAR, *LEAPFROG[:3]]),
    "persistence": lambda: Persistent(dist.Normal(0, 0.6), SHEAR, dist.Normal(0.3, 1.5)),
    "persistence over steps": lambda: Persistent(dist.Normal(0.2, 1.6), LEAPFROG[:3]),
    "mixture": lambda: Mixture(
        [metropolis(), Involutive(lambda x: dist.Normal(x, 0.1), swap)], by_state
    ),
    "mixture over steps": lambda: Mixture(
        [
            Persistent(dist.Normal(), LEAPFROG[:3]),
            Hamiltonian(discontinuous=(), step_size=0.05, num_steps=2),
        ],
        by_state,
    ),
    "sequence": lambda: InSequence(
        stretch(), Mixture([metropolis(), Directed(dist.Normal(), SHEAR)])
    ),
}
