"""Generates regressions that mix the structures which jumps use, each with a plan for all jumps.

The plans' fits are poor on purpose, and some of their findings are wrong. Neither may matter to
exactness.
"""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample

from numpyro_npimcmc import Jumps
from numpyro_npimcmc.moves.core import Point
from numpyro_npimcmc.moves.custom.metropolis import Metropolis
from numpyro_npimcmc.moves.jumps.kinds import KINDS, Divide, Exchange, Leap, Node, Splice, Turn
from numpyro_npimcmc.moves.settings import LOCAL_REFIT, PLAIN, Plan
from numpyro_npimcmc.moves.tempering import Tempered
from numpyro_npimcmc.target import Supply, address
from tests.checks import stock, target_of
from tests.moves.structured import poor_fits, poor_ridge, poor_sum

INPUTS = np.array([-1.0, 0.3, 1.0])
# The data of the first two are strong enough for a refit to take several Newton steps.
LIKELIHOODS = {
    "logistic": (lambda eta: dist.Binomial(200, logits=eta), np.array([110, 150, 175])),
    "poisson": (lambda eta: dist.Poisson(30 * jnp.exp(eta / 2)), np.array([33, 50, 72])),
    "normal": (lambda eta: dist.Normal(eta, 0.8), np.array([0.2, 1.3, 2.1])),
}
MARKS = {
    "coin": lambda a: dist.Bernoulli(logits=a),
    "count": lambda a: dist.Poisson(jnp.exp(a / 2)),
    "binomial": lambda a: dist.Binomial(3, logits=a),
}
RARELY_POSSIBLE = Exchange, Node, Turn, Splice, Divide, Leap  # these get more attempts
ITEMS = 3  # that have labels


class Part:
    """Adds a sum of terms to the linear predictor. Each term has a linear coefficient, and may
    have a place, which is not linear, a discrete mark whose prior depends on the coefficient, and
    an extra site that exists only where the term is large.
    """

    suffix = ""  # of the site groups of its terms

    def __init__(self, rng):
        self.name = type(self).__name__.lower()
        self.mark, self.has_place = rng.choice([*MARKS, None]), rng.random() < 0.5
        self.has_extra = rng.random() < 0.3

    def terms(self, level, suffix="", shape=()):
        normal = dist.Normal(0, 1).expand(shape)
        term = sample(f"{self.name}_size{suffix}", normal)
        if self.mark:
            mark = sample(f"{self.name}_mark{suffix}", MARKS[self.mark](term + level))
            term = term * (1 - 0.5 / (1 + mark))
        if self.has_place:
            term = term + 0.3 * jnp.sin(2 * sample(f"{self.name}_place{suffix}", normal))
        if self.has_extra and jnp.sum(term) > 0.7:
            term = term + 0.2 * sample(f"{self.name}_extra{suffix}", normal)
        return term

    def members(self, axis):
        names = ["size", *["mark"] * bool(self.mark), *["place"] * self.has_place]
        return tuple((f"{self.name}_{name}{self.suffix}", axis) for name in names)

    def components(self, index, suffix):
        names = ["size", *["place"] * self.has_place]
        layout = tuple(address(f"{self.name}_{name}{suffix}", index) for name in names)
        centres, widths = [(0.8, 1.0), (-1.0, 0.0)], [(0.5, 0.6), (0.4, 1.0)]
        return layout, *(tuple(row[: len(names)] for row in table) for table in (centres, widths))

    def findings(self, lines):
        """Fields of a plan, given the lines that draw the sites whose names have some prefix."""
        return {}


class Branch(Part):
    """A marked term whose prior chance is 1%, perhaps with a whole part inside the branch."""

    def __init__(self, rng, inner=None):
        super().__init__(rng)
        self.mark, self.inner = rng.choice(list(MARKS)), inner

    def __call__(self, level):
        if sample("branch_taken", dist.Bernoulli(0.01)):
            return self.terms(level) * (1 + INPUTS) + (self.inner(level) if self.inner else 0.0)
        return 0.0

    def findings(self, lines):
        return self.inner.findings(lines) if self.inner else {}


class Array(Part):
    """A count of rows in arrays, which are not exchangeable."""

    def __call__(self, level):
        n = int(sample("array_n", dist.Categorical(logits=level * np.array([0.0, 0.2, 0.4]))))
        return self.terms(level, shape=(n,)) @ np.cos(np.arange(n)[:, None] - INPUTS)

    def findings(self, lines):
        count = "array_n", True
        return {
            "members": {count: self.members(0)},
            "components": {count: self.components((0,), "")},
            "ridges": {count: poor_ridge(-1, address("level"), address("array_size", (0,)))},
        }


class Numbered(Part):
    """A count of rows that are numbered in the sites' names, and a square array."""

    suffix = "_#"

    def __call__(self, level):
        n = int(sample("numbered_n", dist.DiscreteUniform(1, 2)))
        links = sample("numbered_links", dist.Normal(0, 1).expand([n, n]))
        return sum(self.terms(level, f"_{i}") * INPUTS**i for i in range(n)) + links[0, -1] / 3

    def findings(self, lines):
        count, name = ("numbered_n", True), "numbered_links"
        return {
            "members": {count: (*self.members(-1), (name, 0), (name, 1))},
            "components": {count: self.components((), "_0")},
            "borders": {count: {(name, part): (0.5 - part / 2, 0.7) for part in range(3)}},
        }


class Loop(Part):
    """A loop that a coin ends."""

    suffix = "_#"

    def __call__(self, level):
        total, i = 0.0, 0
        while sample(f"loop_more_{i}", dist.Bernoulli(logits=level / 2)) and i < 2:
            total, i = 0.7 * total + self.terms(level, f"_{i}"), i + 1
        return total * INPUTS

    def findings(self, lines):
        return {"loops": dict.fromkeys(lines("loop_more"), 1)}


class Waits(Part):
    """A loop that ends when its continuous draws have added up, so an edit moves its end."""

    suffix = "_#"

    def __call__(self, level):
        total, clock, i = 0.0, 0.0, 0
        while clock < 1:
            first, second = (sample(f"waits_{half}_{i}", dist.Normal(0, 1)) for half in "ab")
            clock += 0.4 + 0.3 * first**2 + 0.2 * second**2
            total, i = 0.7 * total + self.terms(level, f"_{i}"), i + 1
        return total * INPUTS

    def findings(self, lines):
        return {"loops": dict.fromkeys(lines("waits_a"), 2)}


class Gaps(Part):
    """A loop that ends when a running sum of positive terms is large enough."""

    suffix = "_#"

    def __call__(self, level):
        total, clock, i = 0.0, 0.0, 0
        while clock < 1.5:
            clock += 0.25 + sample(f"gaps_wait_{i}", dist.Exponential(2.0))
            total, i = total + self.terms(level, f"_{i}") * jnp.cos(clock - INPUTS), i + 1
        return total

    def findings(self, lines):
        term, scales = address("gaps_wait_0"), [None, address("level")]
        return {"running_sums": poor_sum(term, -1, self.members(-1), True, scales=scales)}


class Increments(Part):
    """A running sum of terms of either sign, whose number is a count."""

    def __call__(self, level):
        n = int(sample("increments_n", dist.DiscreteUniform(1, 3)))
        rises = sample("increments_rise", dist.Normal(0, 1).expand([n]))
        return self.terms(level, shape=(n,)) @ jnp.sin(jnp.cumsum(rises)[:, None] - INPUTS)

    def findings(self, lines):
        count, term = ("increments_n", True), address("increments_rise", (0,))
        return {
            "running_sums": poor_sum(term, 0, self.members(0), False, count),
            "ridges": {count: poor_ridge(1, term, address("increments_rise", (1,)))},
        }


class Tree(Part):
    """Its names are counted, so an edit renames all that follows."""

    suffix = "_#"

    def __call__(self, level):
        names = itertools.count()

        def node(depth):
            splits = sample(f"tree_rule_{next(names)}", dist.Bernoulli(0.5 / (1 + 2 * depth)))
            if splits and depth < 2:
                return sum([node(depth + 1), 0.5 * node(depth + 1)])
            return self.terms(level, f"_{next(names)}")

        return node(0) * INPUTS

    def findings(self, lines):
        return {"recursions": dict.fromkeys(lines("tree_rule"), (2, lines("tree")))}


class Restaurant(Part):
    """Labels that are numbered as they appear, with a row for each."""

    suffix = "_#"

    def __call__(self, level):
        counts, means, labels = [], [], []
        for i in range(ITEMS):
            chances = np.array([*counts, 1.5]) / (i + 1.5)
            labels.append(int(sample(f"restaurant_z_{i}", dist.Categorical(chances))))
            if labels[-1] == len(counts):
                counts.append(0)
                means.append(self.terms(level, f"_{labels[-1]}"))
            counts[labels[-1]] += 1
        return jnp.stack([means[label] for label in labels])

    def findings(self, lines):
        labels, near = ("restaurant_z_#", True), 250 * np.exp(-np.abs(INPUTS[:, None] - INPUTS))
        return {
            "labels": {labels: (self.members(-1), 0, None)},
            "affinities": {labels: near.astype(np.uint8).tobytes()},
        }


class Mixture(Part):
    """Labels that index the rows of a count."""

    def __call__(self, level):
        k = int(sample("mixture_k", dist.DiscreteUniform(1, 3)))
        means = self.terms(level, shape=(k,))
        return means[sample("mixture_z", dist.Categorical(logits=np.arange(k) / 2).expand([ITEMS]))]

    def findings(self, lines):
        count = address("mixture_k", (), True)
        return {
            "members": {count.site_group: self.members(0)},
            "components": {count.site_group: self.components((0,), "")},
            "labels": {("mixture_z", True): (self.members(0), 0, count)},
        }


PARTS = Array, Restaurant, Loop, Mixture, Tree, Numbered, Waits, Gaps, Increments


class Program:
    """Consecutive seeds go through the parts and the likelihoods. All else is random."""

    def __init__(self, seed, num_parts=1):
        self.seed, self.rng = seed, (rng := random.Random(seed))
        first = PARTS[seed % len(PARTS)]
        others = rng.sample([part for part in PARTS if part is not first], num_parts - 1)
        self.parts = [part(rng) for part in (first, *others)]
        if rng.random() < 0.6:
            self.parts.append(Branch(rng, self.parts.pop() if others else None))
        rng.shuffle(self.parts)
        self.likelihood = list(LIKELIHOODS)[seed % len(LIKELIHOODS)]
        self.bits, self.beta = rng.choice([32, 32, 64]), rng.choice([1.0, 1.0, 0.5])
        self.has_wall = rng.random() < 0.3

    def __call__(self):
        level = sample("level", dist.Normal(0, 1))
        eta = level * np.ones(len(INPUTS))
        for part in self.parts:
            eta = eta + part(level)
        if self.has_wall:
            factor("wall", jnp.where(eta[0] > eta[-1] + 0.5 + level**2, -jnp.inf, 0.0))
        make, data = LIKELIHOODS[self.likelihood]
        sample("y", make(eta), obs=data)

    def prepare(self):
        """Returns a move, the target, a plan and a start. Use them with JAX in the same mode."""
        with jax.enable_x64(self.bits == 64):
            target = Tempered(target_of(self), self.beta)
            points = [Point.of(x := stock(seed), *target.weight(x)) for seed in range(6)]
            # Far out, every count is large and every branch is taken.
            x = Supply(lambda address: 3.0 if address.discrete else 0.1)
            points.append(Point.of(x, *target.weight(x)))
            start = next(point for point in points[::-1] if point.log_weight > -np.inf)
            possible = [point for point in points if point.log_weight > -np.inf]
            fits = poor_fits(target, possible, (address("level"),) * (self.seed % 2))
            return self._move(), target, self._plan([p.path for p in points], fits), start

    def _move(self):
        lifted = [Metropolis(persistent=True), Metropolis(persistent=True, eta=_eta)]
        return self.rng.choice([Jumps(), Jumps(), *lifted])

    def _plan(self, paths, fits):
        rng = self.rng
        origins = {
            a: o for path in paths for a, o in zip(path.addresses, path.origins, strict=True)
        }
        site_groups = list(dict.fromkeys(a.site_group for a in origins))

        def lines(prefix):
            return tuple({o.line for a, o in origins.items() if a.site.startswith(prefix)})

        linear = [
            f for f in site_groups if "size" in f[0] or (f[0] == "level" and rng.random() < 0.7)
        ]
        fields = {
            "magnitudes": dict.fromkeys(site_groups, 1.5),
            "widths": dict.fromkeys(site_groups, 0.7),
            "emphasis": {a: rng.uniform(0.5, 1.0) for a in origins},
            "births": {f: (rng.uniform(-0.5, 0.5), 0.7) for f in site_groups if not f[1]},
            "coins": frozenset(f for f in site_groups if f[1] and rng.random() < 0.2),
            "linear": dict.fromkeys(linear, 0.1),
            "quadratic": rng.random() < (0.9 if self.likelihood == "normal" else 0.1),
            "diagonal": rng.random() < 0.2,
            "free_growth": rng.choice([0, 20, 20]),
        }
        for part in self.parts:
            for name, found in part.findings(lines).items():
                fields[name] = fields.get(name, {}) | found
        return with_every_jump(Plan(**fields, **fits), rng)


def _eta(x):
    """Which way it rises in one coordinate depends on all the others."""
    return jnp.sum(jnp.sin(x)) ** 2


def with_every_jump(plan, rng):
    """Gives each kind about two attempts a transition in each variant, over all its subjects."""
    rates, attempts = {}, [0.0, 0.0]
    for kind in KINDS.values():
        offers = list(kind.offers(plan))
        for subject, argument in offers:
            for variant in kind.variants(subject, argument):
                if not (variant >= LOCAL_REFIT and subject in plan.linear):
                    rate = (
                        rng.uniform(1.0, 3.0) * (3 if kind in RARELY_POSSIBLE else 1) / len(offers)
                    )
                    rates.setdefault(subject, {})[kind.name, argument, variant] = rate
                    attempts[variant != PLAIN] += rate * (subject is not None)
    return plan._replace(rates=rates, attempts=tuple(attempts))
