"""Models with exponentially many paths, as people write them, and traps for a compiler."""

import array
import bisect
import collections
import contextlib
import dataclasses
import functools
import heapq
import itertools
import math
import os
import random
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import deterministic, factor, handlers, plate, sample

N = 9
X = np.random.default_rng(0).normal(size=(5, N))

JOIN, TRAPS = {}, {}


def joins(model):
    JOIN[model.__name__] = model
    return model


def trap(model):
    TRAPS[model.__name__] = model
    return model


def coin(name, chance=0.5):
    return sample(f"coin_{name}", dist.Bernoulli(chance))


def normal(name, loc=0.0):
    return sample(f"x_{name}", dist.Normal(loc, 1.0))


def fit(value):
    sample("y", dist.Normal(deterministic("value", value * jnp.ones(())), 1.5), obs=0.7)


@joins
def counts_in_a_slice():
    counts, means = np.zeros(N), {}
    for j in range(7):
        shares = np.append(counts[: len(means)], 0.5 * (len(means) < 3))
        table = sample(f"table_{j}", dist.Categorical(shares / shares.sum())).item()
        if table not in means:
            means[table] = normal(table)
        counts[table] += 1
        factor(f"fit_{j}", -((means[table] - X[0, j]) ** 2))
    fit(counts[:3][::-1] @ X[0, :3])


@joins
def labels_that_are_counted_again():
    labels = [0]
    for j in range(7):
        sizes = np.bincount(labels, minlength=3)
        shares = np.r_[sizes[:2], 1.0] + np.concatenate([sizes[2:], [1, 1]])
        shares += 1
        labels.append(int(sample(f"label_{j}", dist.Categorical(shares / shares.sum()))))
    fit(np.count_nonzero(sizes) + np.diff(np.sort(sizes)) @ X[0, :2])


@joins
def array_that_a_distribution_holds_too():
    heads = 0
    for j in range(N):
        shares = np.array([0.25, 0.75] if heads % 2 else [0.5, 0.5])
        if sample(f"coin_{j}", dist.Categorical(shares)):
            heads += 1
    fit(heads)


@joins
def drawn_keys():
    tally, seen, weights = {}, [], collections.defaultdict(float, {0: 0.5, 1: 0.0, 2: 1.0})
    for j in range(N):
        key = sample(f"key_{j}", dist.DiscreteUniform(0, 2)).item()
        tally[key] = tally.get(key, 0) + 1
        weights[key] += float(X[0, j])
        if key not in seen:
            seen.append(key)
    fit(sum(key * count for key, count in tally.items()) * 0.1 + weights[seen[0]])


@joins
def slices_that_are_changed():
    grid = np.zeros((3, 4))
    for j in range(N):
        corner = grid[1:, :2]
        if coin(j):
            corner += X[0, j]
            grid[2:][0, 1] -= 1
        if coin(f"whole_{j}"):
            grid *= 0.5
            grid[:1] = corner[1, 1]
        grid[0, 3] += corner.sum()
    fit(grid.sum())


@trap
def slice_that_outlives_a_look_at_its_base():
    tally = np.zeros(4)
    for j in range(5):
        tally[1 if coin(j) else 2] += 1
    tail = tally[1:]
    if coin("between"):
        tally.sort()
    tail[1] += 2
    fit(tally @ X[0, :4] + tail[0])


@joins
def numbers():
    mean, size, weight, odd = 0.0, 0, 1.0, False
    for j in range(N):
        if coin(j):
            mean, size = mean + normal(j) * X[:, j], size + 1
            weight *= 0.9 if odd else 1.1
            odd = not odd
    fit(jnp.sum(mean) * (-weight) ** 2 / (1 + size) + size // 2 + math.log(1 + size))


@joins
def lists():
    chosen, coefficients = [], []
    for j in range(N):
        coefficients.append(normal(j) if (use := coin(j)) else 0.0)
        if use:
            chosen.append(j)
    fit((X @ jnp.array(coefficients)).sum() + 0.1 * sum(chosen))


@joins
def dicts():
    state = {"heads": 0, "level": 0.0}
    for j in range(N):
        if coin(j):
            state["heads"] += 1
        else:
            state["level"] = state["level"] + normal(j, 0.1 * state["heads"])
    fit(state["level"])


@joins
def dicts_that_gain_keys():
    slopes = {}
    for j, name in enumerate("abcdefg"):
        if coin(j):
            slopes[name] = normal(j)
    total = sum(slopes.values()) + slopes.get("c", 0.0)
    fit(total + len(slopes))


@joins
def dicts_by_comprehension():
    slopes = {j: normal(j) for j in range(6) if coin(j)}
    fit(sum(slope * X[0, j] for j, slope in slopes.items()))


@joins
def arrays():
    used, total = np.zeros(N, bool), np.zeros(5)
    for j in range(N):
        if coin(j):
            used[j] = True
            total += X[:, j]
    fit(normal("scale") * used.sum() + np.mean(total) + total[1])


@joins
def enclosing_variables():
    total = 0

    def visit(j):
        nonlocal total
        if coin(j):
            total += j

    for j in range(N):
        visit(j)
    fit(normal("last", 0.1 * total))


@joins
def early_exits():
    def search():
        found = 0
        for j in range(N):
            if coin(j):
                continue
            found += 1
            if coin(f"stop_{j}", 0.05):
                return found + normal(j)
            if found == 6:
                break
        else:
            found = -found
        return found

    fit(search())


@joins
def events():
    clock, size, i = 0.0, 2, 0
    while (
        clock := clock + sample(f"wait_{i}", dist.Exponential(3 + 0.2 * abs(size)))
    ) < 2 and i < N:
        size += 1 if coin(i) else -1
        i += 1
    fit(size)


@joins
def comprehensions():
    terms = [normal(j) * j if coin(j) else 0.0 for j in range(N)]
    table = {j: 2 if coin(f"other_{j}") else 1 for j in range(N)}
    fit(0.1 * sum(terms) + sum(table[j] for j in range(N) if coin(f"third_{j}", 0.9)) / N)


class Walker:
    def __init__(self):
        self.position, self.__turns = 0.0, 0

    def step(self, name):
        if coin(name):
            self.__turns += 1
            self.position = self.position + normal(name)

    def __call__(self):
        return self.position + self.__turns


@joins
def methods():
    walker = Walker()
    step = functools.partial(walker.step)
    for j, _ in enumerate(zip(jnp.asarray(X[0]), X[1], strict=True)):
        step(j)
    fit(walker())


@joins
def text_of_a_tree():
    def grow(at):
        if len(at) < 4 and coin(at, 0.6):
            (a, left), (b, right) = grow(at + "l"), grow(at + "r")
            return a + b, f"({left} + {right})" if coin(at + "+") else "{}{}".format(left, right)  # noqa: UP032
        value = normal(at)
        return value, f"{value:.2f}"

    value, text = grow("t")
    fit(value)
    return text


@dataclasses.dataclass(frozen=True)
class Node:
    left: object
    right: object


@joins
def structure_of_a_tree():
    def grow(at):
        if len(at) < 4 and coin(at, 0.6):
            (m, left), (n, right) = grow(at + "l"), grow(at + "r")
            return m + n, ("+", Node(left, right))
        return 1, "x"

    fit(grow("t")[0])


@joins
def restaurant():
    counts, means = [], []
    for i in range(N):
        table = int(sample(f"z_{i}", dist.Categorical(jnp.array([*counts, 0.5]) / (i + 0.5))))
        if table == len(counts):
            counts.append(0)
            means.append(normal(table))
        counts[table] += 1
        sample(f"y_{i}", dist.Normal(means[table], 1), obs=X[0, i])


@joins
def urn_in_numpy():
    counts = np.ones(3)
    for i in range(N):
        counts[sample(f"z_{i}", dist.Categorical(counts / counts.sum()))] += 1
    fit(np.log(counts)[0])


@joins
def orders():
    draws = [normal(j) for j in range(7)]
    fit(sorted(draws)[2] + max(draws) * min(0.0, *draws) + sorted(draws, reverse=True)[1])


@joins
def orders_of_records():
    rows = [(normal(j), sample(f"kind_{j}", dist.Bernoulli(0.5)), j) for j in range(6)]
    first, *_ = sorted(rows)
    by_kind = sorted(range(6), key=lambda j: rows[j][1], reverse=True)  # with ties
    rows.sort(key=lambda row: (row[1], -row[0]))
    best, worst = max(rows, key=lambda row: row[1]), min(rows, key=lambda row: row[1])
    fit(first[2] + by_kind[1] - 0.5 * by_kind[4] + rows[2][0] + best[0] - 0.3 * worst[2])


@joins
def no_sites_between_branches():
    draws, total = sample("x", dist.Normal().expand([N])), 0.0
    for x in draws:
        total = total + x if x > 0 else 0.5 * total
    j = 0
    while j < N:
        if draws[j] > total / N:
            total = total - 0.1 * j
        j += 1
    fit(total + sum(1 for x in draws if x < 0.5))


@joins
def chosen_columns():
    chosen = [j for j in range(N) if coin(j)]
    fit(X[:, chosen].sum() * normal("scale") + X[0][chosen].sum())


@joins
def patterns():
    total, labels = 0.0, []
    for j in range(N):
        labels.append(int(sample(f"z_{j}", dist.Categorical(np.ones(3) / 3))))
        match labels[-1], j % 2 == 0:
            case 0, True:
                total += labels.count(1)
            case 1, _:
                total = total + normal(j)
    fit(total)


@joins
def handlers_in_a_loop():
    def part():
        return normal("a") if coin("a") else 0.0

    total = normal("first")
    for j in range(N):
        with (
            handlers.scope(prefix=str(j)),
            handlers.scale(scale=1.0),
            contextlib.suppress(KeyError),
        ):
            total = total + handlers.scope(part, "inner")()
    fit(total)


@joins
def generators():
    def totals():
        total = 0
        for j in range(N):
            total += j if coin(j) else 0
            yield total

    names, result = (f"other_{i}" for i in itertools.count()), 0
    for i, total in enumerate(totals()):
        if coin(next(names)):
            result += total - i
    fit(0.02 * result)


@joins
def consumers_of_generators():
    def leaves(at):
        if len(at) < 3 and coin(at, 0.6):
            yield from leaves(at + "l")
            yield from leaves(at + "r")
        else:
            yield normal(at)

    def heads():
        for j in range(N):
            yield 1 if coin(j) else 0

    fit(sum(leaves("t")) + list(heads())[2] + any(coin(f"rare_{j}", 0.1) for j in range(4)))


TRIALS = pd.DataFrame(
    {"y": X[0], "n": range(N), "name": list("abcdefghi"), "arm": list("aabbccdef")}
)


@joins
def rows_of_a_table():
    total = 0.0
    for i, row in TRIALS.iterrows():
        if coin(i):
            total = total + row.y * normal(row["name"]) + 0.1 * row.n
    fit(total)


@joins
def other_iterators_of_pandas():
    total, doubled = 0.0, 2 * TRIALS.set_index("name").y[:4]
    for name, y in doubled.items():
        total += y if coin(name) else 0.0
    for row in TRIALS[:4].itertuples():
        total += row.y if coin(row.Index) else 0.0
    for arm, rows in TRIALS.groupby("arm"):
        total += rows.y.sum() if coin(f"arm_{arm}") else 0.0
    for name in TRIALS["name"][:3]:
        total += 0.1 if coin(f"name_{name}") else 0.0
    fit(total)


# Traps. These need only be right.


@trap
def aliased_lists():
    a, b = [0], [0]
    for j in range(N):
        c = a if coin(j) else b
        d = c if coin(f"same_{j}") else list(c)
        if coin(f"add_{j}"):
            d[0] += j
    fit(0.1 * a[0] - 0.2 * b[0])


@trap
def views():
    table = np.zeros((2, 2))
    row, same = table[0], table
    for j in range(N):
        if coin(j):
            row[j % 2] += 1
        else:
            same += 0.1
    fit(table[0, 0] - table[0, 1] + table[1, 1])


@trap
def views_or_copies():
    for j in range(N):
        table = np.zeros(2)
        part = table[int(coin(f"which_{j}")) :][:1] if coin(j) else np.zeros(3)[:1]
        if coin(f"add_{j}"):
            part[0] += 1
        factor(f"f_{j}", table[0] - 0.3 * table[1])


@trap
def arrays_under_two_names():
    total = np.zeros(2)
    for j in range(N):
        total[0] += 1 if coin(j) else 2
        same, reader = np.asarray(total), lambda kept=total: kept[1]
        if coin(f"add_{j}"):
            same[1] += 1
        factor(f"f_{j}", 0.1 * total[1] - 0.3 * reader())


@trap
def iterators_over_copies():
    levels = {j: 1.0 if coin(j) else 2.0 for j in range(4)}
    fit(sum(level * j for j, level in levels.items() if coin(f"use_{j}")))
    for i, level in enumerate(iter(levels.values())):
        factor(f"f_{i}", level if coin(f"again_{i}") else 0.0)


@trap
def lists_that_libraries_change():
    heap, ordered, pairs = [], [], []
    for j in range(N):
        level = j if coin(j) else -j
        heapq.heappush(heap, level)
        bisect.insort(ordered, level)
        pairs.append(level)
        pairs.sort(key=str)
    fit(0.1 * (heap[1] + ordered[3] + pairs[2]))


@trap
def patterns_of_trees():
    def grow(at):
        return ("+", grow(at + "l"), grow(at + "r")) if len(at) < 4 and coin(at, 0.7) else ("x",)

    match grow("t"):
        case ("+", ("+", ("x",), _), _):
            fit(1.0)
        case _:
            fit(0.0)


@trap
def loops_that_repeat_their_state():
    x, y = normal("x"), normal("y")
    while abs(x) > 0.01:
        x, y = (0.5 * x, -y) if x * y > 0 else (-0.3 * x, y + x)
    fit(y)


@trap
def dicts_that_change_their_order():
    table = dict()  # noqa: C408
    for j in range(N):
        if coin(j):
            table[j % 4] = table.get(j % 4, 0) + j
        elif coin(f"drop_{j}"):
            table.pop((j + 1) % 4, None)
    fit(0.1 * sum(i * key * value for i, (key, value) in enumerate(table.items())))


@trap
def dicts_that_must_be_real():
    values, flags = {}, {}
    for j in range(N):
        if coin(j):
            values[f"x_{j}"], flags[j] = 0.1 * j, j
    flags[True] = 5
    with handlers.substitute(data=values):
        fit(normal(3) + sum(key is True for key in flags))


class Tagged(list):
    tag = 0


@trap
def attributes_of_containers():
    items = Tagged()
    for j in range(N):
        if coin(j):
            items.tag += j
    fit(0.1 * items.tag)


@trap
def summed_out_on_a_rare_path():
    heads = sum(1 for j in range(N) if coin(j))
    if heads > 6:
        heads += sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
    sample("y", dist.Normal(heads, 1.5), obs=0.7)


FLAG, STACK, SCRATCH = 0, [], np.zeros(1000)


@trap
def mutated_globals():
    global FLAG
    FLAG, total = 0, 0.0
    for j in range(N):
        if coin(j):
            total, FLAG = total + FLAG * j, 1 - FLAG
    fit(0.1 * total)


@trap
def restored_globals():
    total = 0.0
    for j in range(N):
        STACK.append(1.0 if coin(j) else -1.0)
        if coin(f"use_{j}"):
            total += STACK[-1]
        STACK.pop()
    fit(total)


@trap
def large_arrays():
    SCRATCH[:] = 0
    own = np.zeros(20_000)
    for j in range(N):
        (SCRATCH if coin(j) else own)[j] = j
    fit(0.1 * SCRATCH.sum() - 0.01 * own.sum())


WALKER = Walker()


@trap
def mutated_attributes():
    WALKER.__init__()
    for j in range(N):
        WALKER.step(j)
    fit(WALKER())


@trap
def generators_under_unseen_consumers():
    def steps(name):
        for j in range(3):
            yield 1.0 if coin(f"{name}_{j}") else j

    total = math.fsum(steps("a")) + np.fromiter(steps("b"), float)[0]
    for a, b in zip(steps("c"), steps("d"), strict=True):
        total += a * b
    fit(0.1 * total + "".join("ab"[int(x) % 2] for x in steps("e")).count("ab"))


@trap
def generators_that_are_sent_values():
    def inner():
        total = 0
        while True:
            total += yield total

    def outer():
        yield from inner()

    next(tally := outer())
    fit(0.1 * [tally.send(j if coin(j) else 1) for j in range(N)][-1])


@trap
def generators_that_yield_in_handlers():
    def steps():
        for j in range(N):
            try:
                yield 1 / int(coin(j))
            except ZeroDivisionError:
                yield -1
                yield j

    fit(0.1 * sum(x for x in steps() if x != 3))


@trap
def exceptions():
    divisor, total, tries = 1, 0.0, 0
    for j in range(N):
        try:
            divisor += -1 if coin(j) else 1
            total += 1 / divisor + [1, 2, 3][divisor]
        except ZeroDivisionError:
            total -= normal(j)
        except IndexError:
            continue
        finally:
            tries += divisor
    fit(0.1 * total + 0.01 * tries)


@trap
def text_that_matters():
    word = ""
    for j in range(N):
        word += "a" if coin(j) else "b"
    fit(word.count("ab") + normal(word[:2]))


@trap
def types_that_matter():
    items = [normal(j) if coin(j) else 0 for j in range(N)]
    flags = [bool(coin(f"flag_{j}")) for j in range(N)]
    fit(sum(isinstance(x, int) for x in items) + sum(x is True for x in flags) + ~flags[0])


@trap
def large_integers():
    code = 1
    for j in range(N):
        code = code * 1_000_003 + (1 if coin(j) else 2)
    fit(code % 7 + (code >> 170) % 2)


@trap
def handlers_by_branch():
    with contextlib.ExitStack() as stack:
        for j in range(N):
            if coin(j):
                stack.enter_context(handlers.scale(scale=0.8))
            factor(f"f_{j}", -(normal(j) ** 2))
        with plate("rows", 2):
            normal("rows")


@trap
def pending_operands():
    def change(j):
        items.append(j if coin(j) else -j)
        return len(items)

    items, counter = [], collections.Counter()
    for j in range(N):
        counter[sum(items) > 0] += sum(items) * 0.1 + change(j)
    fit(0.1 * counter[True])


@trap
def late_binding():
    terms = []
    for j in range(N):
        level = 1.0 if coin(j) else 2.0
        terms.append(lambda early=level: early * level)  # noqa: B023
    fit(0.1 * sum(term() for term in terms))


class Unseen:
    """State that no description can reach."""

    @staticmethod
    def put(number):
        os.environ["UNSEEN_BY_JOINS"] = str(number)

    @staticmethod
    def get():
        return int(os.environ["UNSEEN_BY_JOINS"])


UNSEEN = Unseen()


# Each of these makes an object in one of two states, and a function that tells them apart.

CARRIERS = {}


def carrier(make):
    CARRIERS[make.__name__] = make
    return make


@carrier
def masked_array(flag):
    return np.ma.array([1.0, 2.0], mask=[False, flag]), np.ma.sum


@carrier
def masked_view(flag):
    base = np.zeros(2)
    return (base, np.ma.array(base if flag else base.copy())), _write_and_read


def _write_and_read(pair):
    pair[0][0] = 1.0
    return pair[1][0]


@carrier
def jax_partial(flag):
    return jax.tree_util.Partial(jnp.sin if flag else jnp.cos), _at_one


@carrier
def arguments_of_a_jax_partial(flag):
    return jax.tree_util.Partial(jnp.add, float(flag)), _at_one


@carrier
def namesakes_in_jax(flag):
    return jax.nn.logsumexp if flag else jax.jit(jnp.negative), _at_one


@carrier
def wrapper_under_a_librarys_name(flag):
    return functools.wraps(jnp.sin)(lambda x: x + flag), _at_one


def _at_one(function):
    return function(1.0)


@carrier
def one_text_in_two_modules(flag):
    return _TWINS[flag](), _at_one


_TWINS = [eval("lambda: lambda x: x + SHIFT", {"SHIFT": shift}) for shift in (0, 1)]


@carrier
def weak_reference(flag):
    boxes = Tagged([0]), Tagged([1])
    return (boxes, weakref.ref(boxes[flag])), lambda pair: pair[1]()[0]


class Slotted(list):
    __slots__ = ("tag",)


@carrier
def slot_of_a_list(flag):
    items = Slotted()
    items.tag = flag
    return items, lambda items: items.tag


class Labelled(int):
    pass


@carrier
def attribute_of_an_integer(flag):
    number = Labelled(3)
    number.label = flag
    return number, lambda number: number.label


@carrier
def extension_type(flag):
    return random.Random(int(flag)), lambda rng: rng.random()


@carrier
def iterator_of_either_dict(flag):
    tables = {"a": 0}, {"a": 0}
    return (tables, iter(tables[flag].values())), _change_and_advance


def _change_and_advance(pair):
    pair[0][0]["a"] = 1
    return next(pair[1])


BUFFER, TABLE = array.array("d", [0.0]), pd.DataFrame({"a": [0.0]})


@carrier
def variable_of_a_generator(flag):
    def steps(level):
        yield 0
        yield level

    next(generator := steps(flag))
    return generator, next


@carrier
def place_in_a_generator(flag):
    def steps():
        yield 0
        yield 1

    generator = steps()
    return (generator, flag and next(generator))[0], next


@carrier
def variable_that_a_generator_expression_reads(flag):
    return (flag + j for j in range(2)), next


@carrier
def pending_operand_of_a_generator(flag):
    def steps(level):
        yield level.pop() + len([(yield)])

    next(generator := steps([flag]))
    return generator, next


@carrier
def place_in_a_table(flag):
    rows = TRIALS.iterrows()
    return (rows, flag and next(rows))[0], lambda rows: next(rows)[1].n


@carrier
def table_that_has_changed_under_its_iterator(flag):
    table = pd.DataFrame({"a": [0.0, 1.0 * flag], "b": ["x", "y"]})
    next(rows := table.iterrows())
    table.loc[1, "a"] = 0.0
    return rows, lambda rows: next(rows)[1].a


@carrier
def labels_of_a_series(flag):
    return pd.Series([0.0, 1.0], ["a", "b"][:: 1 if flag else -1]), lambda series: series["a"]


@carrier
def global_buffer(flag):
    BUFFER[0] = flag
    return None, lambda _: BUFFER[0]


@carrier
def global_table(flag):
    TABLE.loc[0, "a"] = float(flag)
    return None, lambda _: TABLE["a"][0]


def carrying(make):
    """The object passes a join between the branch that decides its state, and its use."""

    def model():
        heads = sum(1 for j in range(5) if coin(j))
        thing, read = make(bool(coin("flag")))
        heads += 1 if coin("between") else 0
        fit(0.1 * heads + read(thing))

    return model


exec(
    "def without_source():\n fit(sum(normal(j) if coin(j) else 0.0 for j in range(N)))\n"
    "trap(without_source)"
)
