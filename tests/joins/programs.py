"""Programs are generated as text, from the idioms that must join and from traps, in any nesting."""

import itertools
import linecache
import random
import textwrap

from tests.joins import models

# `at` names a place in the run, and `#` becomes a number for each statement.
STATEMENTS = [
    "a = jnp.tanh(a + normal(f'{at}#', 0.1 * n))",
    "n += 1",
    "n, w = n * 2 % 5, w * 0.7 + 0.1",
    "w = w / (1 + abs(n)) + (n > 1)",
    "counts[n % 3] += 1",
    "counts[int(sample(f'{at}#', dist.DiscreteUniform(0, 2)))] -= 1",
    "a = a + levels[sample(f'{at}#', dist.Categorical(jnp.ones(3) / 3))]",
    "levels[n % 3] = a * 0.5",
    "table['n'] += n; table['a'] = table['a'] + a",
    "array[n % 2] += w; array *= 0.5",
    "a = sorted([a, normal(f'{at}#'), w])[1] + max(a, 0.0) - min(n, 1)",
    "a = a + sum(normal(f'{at}#_{i}') for i in range(2) if coin(f'{at}#_{i}'))",
    "n = n + bump(f'{at}#') + box.step(f'{at}#m')",
    "size, text = grow(f'{at}#t', 0); n += size; note = note + text",
    "gained[n % 3] = gained.get(n % 3, 0) + n",
    "key = sample(f'{at}#', dist.DiscreteUniform(0, 2)).item()\n"
    "gained[key] = gained[key] + 1 if key in gained else n",
    "array[:1] += w; w = array[::-1][: 1 + turn % 2].sum() * 0.1",
    "w += 0.1 * np.bincount([n % 3, abs(counts[0])], minlength=3)[1] + np.r_[w, array][1] * 0.1",
    "for level in levels:\n    w = w + 0.1 if level > a else 0.9 * w",
    "a = a + max([(a, 1), (normal(f'{at}#'), 2)])[1]",
    "factor(f'{at}#', -0.1 * (a - w) ** 2)",
    "w += np.sum(np.clip(array, 0, 2), 0) + np.asarray(array, None)[0]",
    "w = np.append(array, w, None)[2] + np.array(counts, float).mean(0)",
    "a = a + np.std(np.stack([a * GRID, GRID], 1), 0, None, None, 1)[0] + np.cumsum(array, 0)[1]",
    "a = a + max(x * w for x in levels) - sum((j * array for j in range(2)), np.ones(2))[0]",
    "for i#, x# in enumerate(steps(f'{at}#', n)):\n    w = 0.9 * w + 0.1 * x# * i#",
    "n += next(source) % 3 + sum(steps(f'{at}#', 1))",
    "for _, row# in TRIALS[:2].iterrows():\n    w += row#.y if coin(f'{at}#{row#.n}') else 0.0",
    "a = a + jnp.stack(levels)[turn] * GRID[turn + 1] + jnp.array([*counts, w])[turn] / (turn + 1)",
]
SETTING = "a = a * SETTING[0]"
SWEEPS = [
    "sweep(f'{at}#', max(a, normal(f'{at}#risk')), w)",
    "sweep(f'{at}#', sorted([w, normal(f'{at}#risk'), a])[1], levels[n % 3])",
]
# Each changes the state on a branch of prior 1%, and uses it only after a further join.
RARE = {
    "mask": "y = np.ma.array(GRID.copy())\nif coin(f'{at}#rare', 0.01):\n    y[-1] = np.ma.masked\n"
    "if coin(f'{at}#'):\n    n += 1\nw += y.compressed().sum()",
    "partial": "link = jax.tree_util.Partial(jnp.sin if coin(f'{at}#rare', 0.01) else jnp.exp)\n"
    "if coin(f'{at}#'):\n    n += 1\na = a + link(0.5)",
    "dtype": "tally = np.zeros(2, int)\nfor j in range(3):\n"
    "    tally[1 if coin(f'{at}#_{j}') else 0] += 1\nshares = np.asarray(tally, float)\n"
    "if coin(f'{at}#rare', 0.01):\n    shares[1] += 0.5\na = a + shares[1]",
    "generator": "stock, inflow = np.ones(1), 0.75 if coin(f'{at}#rare', 0.01) else 0.0\n"
    "a = a + sum(add_to(stock, inflow) for _ in range(3))[0]",
}
STATEMENTS += [SETTING, *SWEEPS, *RARE.values()]
TRAPS = [
    "alias = counts if n % 2 else list(counts); alias[0] += 1",
    "OUTSIDE.append(n); w += 0.1 * OUTSIDE[0]",
    "BOX.value = BOX.value + n; w += 0.01 * BOX.value",
    "for x#, y# in zip(steps(f'{at}#', n), steps(f'{at}#b', 2)):\n    w += 0.1 * x# * y#",
    "view = array[:1]; view += n",
    "w += len(note) * 0.1",
    "UNSEEN.put(0)\nif coin(f'{at}#rare', 0.01):\n    UNSEEN.put(1)\n"
    "if coin(f'{at}#'):\n    n += 1\na = a + UNSEEN.get()",
    "np.add(array, w, array); np.exp(-abs(array), array)",
    "same = np.array(array, copy=False); same += n",
    "a = a + max(add_to(array[:1], -0.1 * n) for _ in range(2))[0]",
    "w += max((add_to(array, 0.1)[0] for _ in range(2)), key=lambda x: (x - array[0]) ** 2)",
]
BLOCKS = [
    "if coin(f'{at}#'):\n@\nelse:\n@",
    "if a > normal(f'{at}#'):\n@",
    "for i# in range(3):\n    at = f'{at}#i{i#}'\n    if coin(at + 'c'):\n        continue\n@\n"
    "    if coin(at + 'b#', 0.2):\n        break",
    "i# = 0\nwhile i# < 3 and coin(f'{at}#w{i#}', 0.7):\n    at, i# = f'{at}#v', i# + 1\n@",
    "try:\n@\n    w = 1 / (n - 1)\nexcept ZeroDivisionError:\n    w = 0.3\nfinally:\n    n += 1",
    "with handlers.scope(prefix='s#'):\n@",
    "match n % 2:\n  case 0:\n@\n  case _:\n@",
    "if coin(f'{at}#', 0.1):\n    return fit(a + n)\nelse:\n@",
]

PROGRAM = """
class Box:
    value = 0
    def step(self, name):
        self.value += 2 if coin(name) else 0
        return self.value % 3

OUTSIDE, BOX, GRID, SETTING = [], Box(), np.linspace(0, 1, 4), [0.9]

def add_to(stock, inflow):
    stock += inflow
    return stock

def steps(at, level):
    for j in range(2):
        level += 1 if coin(f"{at}_{j}") else 0
        yield level

def sweep(name, logit, effect):
    with plate(name, 16):
        z = sample(name + "z", dist.Bernoulli(logits=jnp.tanh(logit)))
        sample(name + "y", dist.Normal(z * jnp.tanh(effect), 1), obs=np.linspace(-1, 1, 16))

def grow(at, depth):
    if depth < 2 and coin(at):
        (m, left), (n, right) = grow(at + "l", depth + 1), grow(at + "r", depth + 1)
        return m + n, f"({left}{right})"
    return 1, "x"

def model():
    def bump(name):
        nonlocal total
        total += 1 if coin(name) else 0
        return total

    OUTSIDE.clear(); BOX.value = 0
    a, n, w, total, note, box = normal("first"), 0, 0.5, 0, "", Box()
    counts, levels, table, array = [0, 0, 0], [a, a, a], {"n": 0, "a": 0.0}, np.zeros(2)
    gained, source = {}, SOURCE
    for turn in range(3):
        at = str(turn)
@
    numbers = n + w + counts[0] - counts[2] + table["n"] + array.sum() + total
    numbers += sum(i * x for i, x in enumerate(gained.values()))
    fit(a + levels[1] + table["a"] + jnp.tanh(0.1 * numbers))
"""


def generate(seed, traps, first=""):
    """:param first: a statement that comes before the random ones."""
    rng, numbers = random.Random(seed), itertools.count()

    def block(depth):
        lines = []
        for _ in range(rng.randint(1, 2) if depth else 3):
            nests = depth < 2 and rng.random() < (0.3 if depth else 0.7)
            pool = BLOCKS if nests else TRAPS if traps and rng.random() < 0.4 else STATEMENTS
            text = rng.choice(pool).replace("#", f"_{next(numbers)}_")
            while "@" in text:
                text = text.replace("@", textwrap.indent(block(depth + 1), "    "), 1)
            lines.append(text)
        return "\n".join(lines)

    body = textwrap.indent(first.replace("#", "_") + "\n" + block(0), " " * 8)
    source = "(i * i for i in range(10**6))" if "next(" in body else "None"
    return PROGRAM.replace("@", body).replace("SOURCE", source)


def load(text, monkeypatch):
    """The program's globals. Its source is at hand, as that of a notebook's cell would be."""
    name = f"<program {hash(text)}>"
    monkeypatch.setitem(linecache.cache, name, (0, None, text.splitlines(True), name))
    exec(compile(text, name, "exec"), namespace := dict(vars(models)))
    return namespace
