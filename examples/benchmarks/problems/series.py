"""Change points, and a hidden Markov model with an unknown number of states."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, plate, sample
from scipy import special

from examples.benchmarks.problems.common import case, log_gain_of_groups


def series_data() -> np.ndarray:
    rng = np.random.default_rng(2)
    changes = np.sort(rng.uniform(0, 999, 20))
    return rng.normal(0, 2, 21)[np.searchsorted(changes, np.arange(1000))] + rng.normal(size=1000)


SERIES = series_data()


def fearnhead(y: np.ndarray = SERIES, rate: float = 20.0) -> float:
    n, sums = len(y), np.concatenate([[0], np.cumsum(y)])
    r = rate / (n - 1)  # a gap between points holds a Poisson(r) number of changes
    log_odds, evidence, segments = math.log(math.expm1(r)), np.zeros(n + 1), np.zeros(n + 1)
    for end in range(1, n + 1):
        gain = log_gain_of_groups(end - np.arange(end), sums[end] - sums[:end], 2.0, 1.0)
        terms = evidence[:end] + gain + log_odds
        evidence[end] = special.logsumexp(terms)
        segments[end] = 1 + special.softmax(terms) @ segments[:end]
    return (segments[n] - 1) * r / -math.expm1(-r)


@case(fearnhead, 17.1508)
def change_points() -> None:
    """1,000 points with 20 changes of level; q is their number. Exact, by Fearnhead's recursion."""
    k = sample("k", dist.Poisson(20.0))
    times = jnp.sort(sample("times", dist.Uniform(0, 999).expand([k])))
    levels = sample("levels", dist.Normal(0, 2).expand([k + 1]))
    sample("y", dist.Normal(levels[jnp.searchsorted(times, jnp.arange(1000.0))], 1), obs=SERIES)
    deterministic("q", k)


def regime_data() -> np.ndarray:
    rng, states = np.random.default_rng(9), [0]
    while len(states) < 300:
        states.append(states[-1] if rng.random() < 0.8 else rng.integers(3))
    return np.array([-3.0, 0, 3])[states] + rng.normal(size=300)


REGIMES, MAX_STATES = regime_data(), 5


def weigh_state_counts(
    width: int = 150, sweeps: int = 120, draws: int = 3000
) -> tuple[float, float]:
    """The evidence of each k by importance sampling, from a mixture of the parameters' conditionals
    given Gibbs draws of the states, in all labellings (Fruehwirth-Schnatter 2004).
    """
    rng = np.random.default_rng(0)

    def forward(means: np.ndarray, moves: np.ndarray) -> tuple[list[np.ndarray], Any]:
        ahead, filtered, total = np.full(means.shape, 1 / means.shape[1]), [], 0.0
        for likelihood in np.exp(-0.5 * (REGIMES[:, None, None] - means) ** 2) + 1e-300:
            norm = (joint := ahead * likelihood).sum(1, keepdims=True)
            filtered.append(joint / norm)
            ahead, total = np.einsum("pi,pij->pj", filtered[-1], moves), total + np.log(norm[:, 0])
        return filtered, total

    def parameters(
        alpha: np.ndarray, centre: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        gammas = rng.gamma(alpha)
        return rng.normal(centre, precision**-0.5), gammas / gammas.sum(-1, keepdims=True)

    def conditional(means: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, ...]:
        k, onward, states = means.shape[1], 1.0, []
        for filtered in forward(means, moves)[0][::-1]:
            edges = (filtered * onward).cumsum(1)
            states.append((edges < rng.random((width, 1)) * edges[:, -1:]).sum(1))
            onward = moves[np.arange(width), :, states[-1]]
        hot = np.eye(k)[np.array(states[::-1]).T]
        precision = hot.sum(1) + 1 / 9
        return 1 + hot[:, :-1].transpose(0, 2, 1) @ hot[:, 1:], REGIMES @ hot / precision, precision

    def log_mixture(
        means: np.ndarray,
        moves: np.ndarray,
        alpha: np.ndarray,
        centre: np.ndarray,
        precision: np.ndarray,
    ) -> np.ndarray:
        slopes = np.hstack(
            [(alpha - 1).reshape(len(alpha), -1), centre * precision, -precision / 2]
        )
        heights = special.gammaln(alpha.sum(2)) - special.gammaln(alpha).sum(2)
        heights = (heights + 0.5 * (np.log(precision) - precision * centre**2)).sum(1)
        point = np.hstack([np.log(moves).reshape(len(moves), -1), means, means**2])
        terms = point @ slopes.T + heights
        top = terms.max(1)
        return top + np.log(np.exp(terms - top[:, None]).mean(1))

    def log_weights(k: int) -> np.ndarray:
        prior = np.ones((width, k, k)), np.zeros((width, k)), np.full((width, k), 1 / 9)
        given = [(prior[0] + 5 * np.eye(k), np.linspace(-3, 3, k) + prior[1], 20 * prior[2])]
        for _ in range(sweeps):
            given.append(conditional(*parameters(*given[-1])))
        parts = [np.concatenate(part) for part in zip(*given[sweeps // 2 :: 6], strict=False)]
        chosen = rng.integers(len(parts[0]), size=draws)
        means, moves = parameters(*(part[chosen] for part in parts))
        orders = [list(order) for order in itertools.permutations(range(k))]
        proposal = special.logsumexp(
            [log_mixture(means[:, o], moves[:, o][:, :, o], *parts) for o in orders], 0
        ) - math.log(len(orders))
        return forward(means, moves)[1] + log_mixture(means, moves, *prior) - proposal

    logs = np.array([log_weights(k) for k in range(1, MAX_STATES + 1)])
    weights, counts = np.exp(logs - logs.max()), np.arange(1, MAX_STATES + 1)
    shares = weights.sum(1) / weights.sum()
    mean = shares @ counts
    return mean, math.sqrt(draws * weights.var(1) @ (counts - mean) ** 2) / weights.sum()


@case(weigh_state_counts, 3.50162, 0.0062)
def hidden_markov() -> None:
    """300 steps in 3 states; q is the number of states. The reference is by importance sampling."""
    k = int(sample("k", dist.DiscreteUniform(1, MAX_STATES)))
    with plate("states", k):
        means = sample("means", dist.Normal(0, 3))
        moves = sample("moves", dist.Dirichlet(jnp.ones(k)))

    def step(ahead: Any, log_likelihood: Any) -> tuple[Any, Any]:
        joint = ahead * jnp.exp(log_likelihood - log_likelihood.max())
        return joint / joint.sum() @ moves, jnp.log(joint.sum()) + log_likelihood.max()

    log_likelihoods = dist.Normal(means, 1).log_prob(REGIMES[:, None])
    factor("y", jax.lax.scan(step, jnp.ones(k) / k, log_likelihoods)[1].sum())
    deterministic("q", k)
