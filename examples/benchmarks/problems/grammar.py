"""A Gaussian process whose kernel comes from a grammar."""

import math
from typing import Any

import numpy as np
from numpyro import deterministic
from scipy.linalg import lapack

from examples.benchmarks.problems.common import case, chains
from examples.kernel_grammar import ERROR, LINEAR, PERIODIC, REFERENCE, RULES, SUM, make_data, model

Tree = tuple[Any, ...]

GRID, SEASONS = make_data()
LAGS = np.abs(GRID[:, None] - GRID)


def metropolis_kernels(steps: int = 40000) -> np.ndarray:
    """A leaf is (rule, matrix, logs of its three parameters); a branch is (rule, matrix, a, b)."""
    lag = np.rint(LAGS * 99).astype(int)

    def leaf(rule: int, logs: np.ndarray) -> Tree:
        scale, length, period = np.exp(logs - 1)
        if rule == LINEAR:
            return rule, scale * np.outer(GRID - length, GRID - length), logs
        distance = np.sin(np.pi * GRID / period) if rule == PERIODIC else GRID
        return rule, (scale * np.exp(-0.5 * (distance / length) ** 2))[lag], logs

    def branch(rule: int, a: Tree, b: Tree) -> Tree:
        return rule, a[1] + b[1] if rule == SUM else a[1] * b[1], a, b

    def grow(rng: np.random.Generator) -> Tree:
        rule = np.searchsorted(np.cumsum(RULES), rng.random())
        return leaf(rule, rng.normal(size=3)) if rule < SUM else branch(rule, grow(rng), grow(rng))

    def nodes(tree: Tree, at: Any = ()) -> list[tuple[Any, Tree]]:
        below = [] if tree[0] < SUM else nodes(tree[2], (*at, 2)) + nodes(tree[3], (*at, 3))
        return [(at, tree), *below]

    def put(tree: Tree, at: Any, new: Tree) -> Tree:
        if not at:
            return new
        return branch(
            tree[0], *(put(tree[i], at[1:], new) if i == at[0] else tree[i] for i in (2, 3))
        )

    def log_likelihood(tree: Tree, log_noise: float) -> float:
        root, failed = lapack.dpotrf(
            tree[1] + np.eye(100) * (np.exp(log_noise - 2) + 1e-3), lower=1
        )
        w = lapack.dtrtrs(root, SEASONS, lower=1)[0]
        return -math.inf if failed else -0.5 * w @ w - np.log(root.diagonal()).sum()

    def run(rng: np.random.Generator) -> list[Any]:
        tree = branch(
            SUM, leaf(LINEAR, np.array([1.5, 0.3, 0])), leaf(PERIODIC, np.array([0, 1, -0.61]))
        )
        noise, now, out = 0.0, log_likelihood(tree, 0.0), []
        for _ in range(steps):
            every, move, ratio, new_noise = nodes(tree), rng.random(), 0.0, noise
            at, node = every[rng.integers(len(every))]
            if move < 0.15:
                node = grow(rng)
            elif move < 0.4:  # wrap the node in a branch with a new sibling
                pair = (node, grow(rng))[:: rng.choice([1, -1])]
                node, ratio = branch(SUM + rng.integers(2), *pair), math.log(0.25)
            elif move < 0.65:  # the reverse
                node, ratio = (
                    (node[2 + rng.integers(2)], math.log(4)) if node[0] >= SUM else (None, 0)
                )
            elif node[0] < SUM:
                logs = (
                    node[2] + np.eye(3)[rng.integers(3)] * 2 * 0.003 ** rng.random() * rng.normal()
                )
                node, ratio = leaf(node[0], logs), 0.5 * (node[2] @ node[2] - logs @ logs)
            else:
                new_noise = noise + 0.3 * rng.normal()
                ratio = 0.5 * (noise**2 - new_noise**2)
            if node is not None:
                new = put(tree, at, node)
                then = log_likelihood(new, new_noise)
                if then - now + ratio + math.log(len(every) / len(nodes(new))) > -rng.exponential():
                    tree, noise, now = new, new_noise, then
            out.append((len(nodes(tree)) + 1) // 2)
        return out[steps // 10 :]

    return chains(run)


@case(metropolis_kernels, REFERENCE, ERROR)
def kernel_grammar() -> None:
    """100 points of trend plus season; q is the number of base kernels.

    The reference is a hand-written tree sampler, started at linear + periodic.
    """
    deterministic("q", model(GRID, SEASONS))
