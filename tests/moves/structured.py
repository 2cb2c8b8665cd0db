"""Small models with the structures that jumps use, each with the plan's account of it.

Each log weight is below 0.5, for rejection sampling.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample

from numpyro_npimcmc.moves.settings import PathFit, RunningSum
from numpyro_npimcmc.target import address
from tests.checks import stock, target_of

GRID = np.array([-1.0, 0.0, 1.0])
POINTS = np.array([-1.0, 1.2, -0.6, 0.9, 0.1])


def spline():
    """Linear coordinates in a plate and outside it. Discrete sites come and go, and their intervals
    depend on a linear coordinate.
    """
    offset = sample("offset", dist.Normal(0, 1))
    n = sample("n", dist.Categorical(logits=offset * jnp.array([-0.7, 0.0, 0.3, 0.7])))
    places = sample("places", dist.Normal(0, 1).expand([n]))
    heights = sample("heights", dist.Normal(0, 1).expand([n]))
    kinds = sample("kinds", dist.Categorical(logits=offset * jnp.arange(4.0) / 2).expand([n]))
    mean = offset + jnp.exp(-((GRID[:, None] - places) ** 2)) @ (heights * (kinds / 3 + 0.5))
    factor("fit", -0.6 * ((mean - GRID - 0.5) ** 2).sum())


def square():
    k = sample("k", dist.DiscreteUniform(1, 3))
    sizes = sample("sizes", dist.Normal(0, 1).expand([k]))
    links = sample("links", dist.Normal(0, 1).expand([k, k]))
    named = sum(sample(f"w_{i}_{j}", dist.Normal()) * (i - j) for i in range(k) for j in range(k))
    factor("fit", -0.3 * (links[-1].sum() - links[:, 0] @ sizes + 0.3 * named - 1) ** 2)


def restaurant():
    counts, means = [], []
    for i, y in enumerate(POINTS):
        table = int(sample(f"z_{i}", dist.Categorical(jnp.array([*counts, 1.5]) / (i + 1.5))))
        if table == len(counts):
            counts.append(0)
            means.append(sample(f"mean_{table}", dist.Normal(0, 1)))
        counts[table] += 1
        factor(f"y_{i}", -0.4 * (means[table] - y) ** 2)


def allocation():
    k = sample("k", dist.DiscreteUniform(1, 4))
    means = sample("means", dist.Normal(0, 1).expand([k]))
    z = sample("z", dist.Categorical(logits=0.5 * jnp.arange(k)).expand([4]))
    factor("fit", -0.4 * ((means[z] - POINTS[:4]) ** 2).sum())


def counts():
    a = sample("a", dist.Poisson(2.0))
    b = sample("b", dist.Binomial(a + 1, 0.6))
    c = sample("c", dist.Multinomial(4, np.array([0.2, 0.3, 0.5])))
    x = sample("x", dist.Normal(0, 1).expand([a % 3]))
    factor("fit", -1 - 0.3 * (a + b - c[1] - 3) ** 2 - 0.5 * (x.sum() - 1) ** 2)


def waiting():
    """Two sites of one line make a turn, and an edit moves the end of the loop."""
    clock, total, i = 0.0, 0.0, 0
    while clock < 1.2:
        wait, mark = (sample(f"{name}_{i}", dist.Normal(0, 1)) for name in ("wait", "mark"))
        clock, total, i = clock + 0.3 + 0.4 * wait**2, 0.8 * total + mark, i + 1
    factor("fit", -0.5 * (total - 1.5) ** 2)


def gaps():
    """Positive terms whose sum ends the loop, with a level for each."""
    ends = [sample("gap_0", dist.Exponential(1.0))]
    while ends[-1] < 2:
        ends.append(ends[-1] + sample(f"gap_{len(ends)}", dist.Exponential(1.0)))
    levels = sample("levels", dist.Normal(0, 1).expand([len(ends)]))
    factor("fit", -0.5 * ((levels[jnp.searchsorted(jnp.stack(ends), GRID + 1)] - GRID) ** 2).sum())


def increments():
    """Terms of either sign, whose number is a count."""
    n = sample("n", dist.DiscreteUniform(1, 4))
    curve = jnp.cumsum(-sample("rises", dist.Laplace(0, 1).expand([n])))
    weights = sample("weights", dist.Normal(0, 1).expand([n + 1]))
    factor("fit", -0.5 * (curve[-1] - 1) ** 2 - 0.3 * (weights[1:] @ curve - weights[0]) ** 2)


def grammar():
    """Its names are counted, so an edit renames all that follows."""
    names = itertools.count()

    def node(depth):
        if sample(f"rule_{next(names)}", dist.Bernoulli(0.6 * 0.6**depth * (depth < 3))):
            return node(depth + 1) + 0.5 * node(depth + 1)
        return sample(f"leaf_{next(names)}", dist.Normal(0, 1))

    total = node(0)
    factor("fit", -0.6 * (total + 0.3 * sample("last", dist.Normal(0, 1)) - 1.5) ** 2)


def lines_of(model, *prefixes):
    path, _ = target_of(model).weight(stock(0))
    pairs = list(zip(path.addresses, path.origins, strict=True))
    return tuple(next(o.line for a, o in pairs if a.site.startswith(p)) for p in prefixes)


def poor_sum(term, axis, others, are_positive, count=None, scales=()):
    """The table has few knots, and it falls for terms of either sign."""
    knots = np.linspace(-5, 5, 41)
    heights = (knots + 0.3 * np.sin(2 * knots + 1)) * (1 if are_positive else -1)
    tables = dict.fromkeys(scales, (-0.5 * heights).tobytes())
    members = (term.site_group[0], axis), *others
    found = RunningSum((heights.tobytes(), are_positive, 1.2), term, members, count, True, tables)
    return {term.site_group: tuple(found)}


def poor_ridge(lowest, *carried):
    """It has values that the count cannot take, and lacks its largest ones."""
    return lowest, 2, [0.1, 0.9], 1.5, dict(zip(carried, itertools.cycle([0.8, -0.5])))


def poor_fits(target, points, unfitted=()):
    """Fields of a plan, with one fit about each point. Some may overlap."""
    fits = []
    for i, point in enumerate(points):
        edges = np.reshape(target.intervals(point.x), (-1, 4))[:, 1:3].tolist()
        continuous = tuple(a for a in point.x if not (a.discrete or a in unfitted))
        factor = (1.1 * np.eye(len(continuous)) + 0.2 * np.eye(len(continuous), k=-1)).tolist()
        mean = [0.3 * point.x[a] for a in continuous]
        intervals = dict(zip(point.path.discrete, edges, strict=True))
        chance = 2 * (i + 1) / (len(points) * (len(points) + 1))
        fits.append(tuple(PathFit(chance, intervals, continuous, mean, factor)))
    return {"path_fits": tuple(fits), "unfitted": unfitted}


def structure_of(model):
    """Fields of a plan. The fits are poor on purpose, so that their densities matter."""
    real = {"linear": {}, "births": {}}

    def linear(*names, **flags):
        real["linear"] = {(name, False): 0.1 for name in names}
        real["births"] = {(name, False): (0.5, 0.7) for name in names}
        return real | {"quadratic": True} | flags

    if model is spline:
        layout = address("places", (0,)), address("heights", (0,))
        return linear("offset", "heights") | {
            "members": {("n", True): (("places", 0), ("heights", 0), ("kinds", 0))},
            "components": {("n", True): (layout, ((0.8, 1), (-1, 0)), ((0.5, 0.6), (0.4, 1)))},
            "ridges": {("n", True): poor_ridge(-1, address("offset"), *layout)},
        }
    if model is square:
        members = ("sizes", 0), ("links", 0), ("links", 1), ("w_#_#", -1), ("w_#_#", -2)
        borders = {("links", 0): (0.6, 0.7), ("links", 1): (-0.6, 0.6), ("links", 2): (0.3, 0.5)}
        return linear("sizes") | {
            "members": {("k", True): members},
            "borders": {("k", True): borders},
        }
    if model is restaurant:
        near = (250 * np.exp(-np.abs(POINTS[:, None] - POINTS))).astype(np.uint8).tobytes()
        return linear("mean_#", diagonal=True) | {
            "labels": {("z_#", True): ((("mean_#", -1),), 0, None)},
            "affinities": {("z_#", True): near},
        }
    if model is allocation:
        return linear("means", diagonal=True) | {
            "members": {("k", True): (("means", 0),)},
            "labels": {("z", True): ((("means", 0),), 0, address("k", (), True))},
        }
    if model is counts:
        return linear("x") | {"magnitudes": {(name, True): 2.0 for name in "abc"}}
    if model is gaps:
        found = poor_sum(
            address("gap_0"), -1, [("levels", 0)], True, scales=[None, address("levels", (0,))]
        )
        return linear("levels", diagonal=True) | {"running_sums": found}
    if model is increments:
        found = poor_sum(address("rises", (0,)), 0, [("weights", 0)], False, ("n", True))
        return linear("weights") | {"running_sums": found}
    if model is waiting:
        return linear("mark_#") | {"loops": dict.fromkeys(lines_of(model, "wait"), 2)}
    rule, leaf = lines_of(model, "rule", "leaf")
    return linear("leaf_#", "last") | {
        "coins": frozenset([("rule_#", True)]),
        "recursions": {rule: (2, (rule, leaf))},
    }
