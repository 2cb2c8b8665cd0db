"""Programs are generated as text, from the idioms that must join and from traps, in any nesting."""

import itertools
import linecache
import random
import textwrap

import pytest

from tests.checks import seeds
from tests.joins import models
from tests.joins.test_models import assert_agrees_with_replay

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
    "for level in levels:\n    w = w + 0.1 if level > a else 0.9 * w",
    "a = a + max([(a, 1), (normal(f'{at}#'), 2)])[1]",
    "factor(f'{at}#', -0.1 * (a - w) ** 2)",
]
TRAPS = [
    "alias = counts if n % 2 else list(counts); alias[0] += 1",
    "OUTSIDE.append(n); w += 0.1 * OUTSIDE[0]",
    "BOX.value = BOX.value + n; w += 0.01 * BOX.value",
    "n += next(source)",
    "view = array[:1]; view += n",
    "w += len(note) * 0.1",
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

OUTSIDE, BOX = [], Box()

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


def generate(seed, traps):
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

    body = textwrap.indent(block(0), " " * 8)
    source = "(i * i for i in range(10**6))" if "next(" in body else "None"
    return PROGRAM.replace("@", body).replace("SOURCE", source)


@pytest.mark.parametrize("traps", [False, True])
@pytest.mark.parametrize("seed", seeds(1, 25))
def test_paths_never_recorded_agree_with_replay(seed, traps, monkeypatch):
    text, name = generate(seed, traps), f"<program {seed} {traps}>"
    monkeypatch.setitem(linecache.cache, name, (0, None, text.splitlines(True), name))
    exec(compile(text, name, "exec"), namespace := dict(vars(models)))
    _, target = assert_agrees_with_replay(namespace["model"], recorded=60, compared=8)
    assert traps or not target.scribe.lessons.retired, text
