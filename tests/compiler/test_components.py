"""A sum of components computes only those that are new, and checks what it has kept."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.infer import MCMC
from scipy.special import ndtri

from numpyro_npimcmc import NPHMC, ModelError
from numpyro_npimcmc.codegen import layout, memo, routines
from numpyro_npimcmc.codegen.driver import Driver
from numpyro_npimcmc.ir.graph import Graph, Node
from numpyro_npimcmc.ir.ops import FLOAT
from numpyro_npimcmc.native.primitives import Memory
from numpyro_npimcmc.target import address
from tests.checks import stock, target_of
from tests.compiler.tiers import (
    assert_caches_change_nothing,
    assert_tiers_agree,
    forget_operations,
    in_machine_code,
    programs_of,
)

TIMES = np.linspace(-2, 2, 400)
SIGNAL = np.exp(-4 * TIMES**2) + np.random.default_rng(0).normal(0, 0.5, 400)


def count():
    return int(sample("k", dist.DiscreteUniform(2, 5)))


def in_a_loop():
    mean = jnp.zeros(400)
    for i in range(count()):
        centre, height = (sample(f"{name}_{i}", dist.Normal()) for name in ("centre", "height"))
        mean += height * jnp.exp(-4 * (TIMES - centre) ** 2)
    sample("y", dist.Normal(mean, 0.5), obs=SIGNAL)


def in_rows():
    k = count()
    centre, height = (sample(name, dist.Normal().expand([k])) for name in ("centre", "height"))
    mean = (height[:, None] * jnp.exp(-4 * (TIMES - centre[:, None]) ** 2)).sum(0)
    sample("y", dist.Normal(mean, 0.5), obs=SIGNAL)


def in_columns():
    k = count()
    centre, height = (sample(name, dist.Normal().expand([k])) for name in ("centre", "height"))
    angles = TIMES[:, None] * centre
    sample("y", dist.Normal(jnp.cos(angles) @ height + jnp.sin(angles).sum(1), 0.5), obs=SIGNAL)


def with_flags_and_a_shared_width():
    k, width = count(), sample("width", dist.LogNormal())
    centre = sample("centre", dist.Normal().expand([k, 1]))
    distance = jnp.where(centre > 0, TIMES - centre, centre * TIMES + jnp.arange(k)[:, None])
    sample("y", dist.Normal(jnp.tanh(distance / width).sum(0), 0.5), obs=SIGNAL)


def on_two_grids():
    """Both components have the same code, and half of the time the same argument."""
    centre = sample("centre", dist.Normal())
    bumps = [jnp.exp(-4 * (t - x) ** 2) for t, x in [(TIMES, centre), (TIMES / 3, abs(centre))]]
    sample("y", dist.Normal(bumps[0] - bumps[1], 5.0), obs=SIGNAL)


def on_a_matrix():
    lags = TIMES[:30, None] - TIMES[:40]
    terms = [jnp.cos(lags * sample(f"rate_{i}", dist.Normal())) for i in range(count())]
    sample("y", dist.Normal(sum(terms, lags).sum(0), 5.0), obs=SIGNAL[:40])


SUMS = [in_a_loop, in_rows, in_columns]
MODELS = [*SUMS, with_flags_and_a_shared_width, on_two_grids, on_a_matrix]


def point(*centres):
    x = stock(0)
    x[address("k", (), True)] = ndtri((len(centres) - 1.5) / 4)
    for i, centre in enumerate(centres):
        x[address(f"centre_{i}", (), False)] = x[address("centre", (i,), False)] = centre
    return x


def memo_of(target, what="weight"):
    return programs_of(target, what)[0]._memo


@pytest.mark.parametrize("model", MODELS)
def test_components_agree_with_replay_and_with_cold_caches(model):
    target = assert_tiers_agree(model)
    assert memo_of(target)._header[memo._CAPACITY], "it must have components"
    assert_caches_change_nothing(target, point(0.1, -0.2, 0.3))


@pytest.mark.parametrize("what", ["weight", "gradient"])
@pytest.mark.parametrize("model", SUMS)
def test_only_a_new_component_is_computed(model, what):
    target = target_of(model)
    for k in (2, 4, 3):
        in_machine_code(target, what, point(*range(k)))
    header = memo_of(target, what)._header

    def written_for(*centres):
        before = header[memo._WRITTEN]
        target.evaluate(what, point(*centres))
        return header[memo._WRITTEN] - before

    three = written_for(0.1, 0.2, 0.3)
    assert three > 3 * len(TIMES)
    assert written_for(0.1, 0.5, 0.3) == three / 3, "a move of one"
    assert written_for(0.1, 0.2, 0.3) == 0, "its rejection"
    assert written_for(0.6, 0.1, 0.2, 0.3) == three / 3, "a birth in front"
    assert written_for(0.2, 0.3) == 0, "a death"


def test_an_array_from_an_earlier_block_is_part_of_the_key():
    graph, kept = Graph(), memo.Memo()
    angles, scale = (Node(shape, FLOAT, smooth=True) for shape in [TIMES.shape, ()])
    y = graph.each("sin", graph.each("mul", angles, scale))
    driver = Driver([angles, scale], y.size, [y], reported=[y], has_memo=True)
    (output,), executable = driver.deliver([y]), driver.finish()
    memory, written = executable.make_memory((), (), kept), []
    other = np.where(np.arange(400) == 399, 0.5, TIMES)
    for args in [(TIMES, 2.0), (other, 2.0), (TIMES, 3.0), (TIMES, 2.0), (other, 2.0)]:
        for place, value in zip(driver.inputs.values(), args, strict=True):
            place.of(memory)[...] = value
        executable.run(memory.ctypes.data, 0)
        np.testing.assert_allclose(output.of(memory), np.sin(args[0] * args[1]), 1e-15)
        written.append(kept._header[memo._WRITTEN])
    assert written[0] < written[1] < written[2] == written[3] == written[4]


def test_an_entry_that_was_overwritten_is_computed_again(monkeypatch):
    monkeypatch.setattr(memo, "ENTRIES", memo.MIN_ENTRIES)
    target, rng, seen = target_of(in_rows), np.random.default_rng(0), {}
    in_machine_code(target, "weight", point(0, 0))
    for _ in range(400):
        centres = tuple(rng.integers(12, size=2) / 10)
        _, weight = target.evaluate("weight", point(*centres))
        assert weight == seen.setdefault(centres, weight)
    header = memo_of(target)._header
    assert header[memo._WRITTEN] > 5 * header[memo._CAPACITY], "the ring must have gone round"


def test_each_chain_has_its_own_memo():
    targets = [target_of(in_rows), target_of(in_rows)]
    for target in targets:
        in_machine_code(target, "weight", point(0.1, 0.2))
    first, second = (memo_of(target)._header for target in targets)
    assert first is not second
    assert first[memo._WRITTEN] == second[memo._WRITTEN] > 2 * first[memo._CAPACITY]


def never_changes(kept: Memory, x: Memory, size: int) -> bool:
    return False


def ignores_the_arguments(address: int, misses: Memory, key: Memory, length: int, size: int) -> int:
    return LOOK_UP(address, misses, key, memo.DIGEST_SIZE, size)


LOOK_UP = memo.look_up
FAULTS = {
    "skipping": (in_rows, routines, "has_changed", never_changes),
    "key": (in_rows, memo, "look_up", ignores_the_arguments),
    "digest": (on_two_grids, layout, "digest", lambda *_: memo.digest("", (), [])),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_run_catches_a_broken_cache(fault, monkeypatch):
    model, *patch = FAULTS[fault]
    forget_operations(monkeypatch)
    monkeypatch.setattr(*patch)
    mcmc = MCMC(NPHMC(model), num_warmup=200, num_samples=200, progress_bar=False)
    with pytest.raises(ModelError, match="came out differently"):
        mcmc.run(jax.random.key(0))
        mcmc.get_samples()


def test_the_checks_go_on(monkeypatch):
    target = target_of(in_rows)
    x, limit = point(0.1, 0.2), 300
    monkeypatch.setattr("numpyro_npimcmc.runtime.program.MAX_CALLS_UNCHECKED", limit)
    in_machine_code(target, "weight", x)
    for _ in range(10 * limit):
        target.evaluate("weight", x)
    ring = memo_of(target)._ring
    ring[np.abs(ring - 0.5) < 0.2] += 0.01  # this spoils the results, and leaves the keys
    with pytest.raises(ModelError, match="came out differently"):
        for i in range(2 * limit):
            target.evaluate("weight", point(0.2, 0.1) if i % 2 else x)
