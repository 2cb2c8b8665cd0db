import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro import deterministic, factor, plate, sample
from scipy import special

from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.model import make_target, scribe
from numpyro_npimcmc.runtime import flow
from numpyro_npimcmc.runtime.blocks import VALUES, WEIGHT
from numpyro_npimcmc.runtime.walker import run_code
from numpyro_npimcmc.target import address
from numpyro_npimcmc.tracing import recorder
from tests import known
from tests.checks import stock, target_of
from tests.compiler.tiers import assert_tiers_agree


def counting(model):
    def counted():
        counted.runs += 1
        model()

    counted.runs = 0
    return counted


def test_the_model_runs_once_for_each_path(monkeypatch):
    monkeypatch.setattr(scribe.Scribe, "_compare", lambda *_: None)  # looks for noise
    model = counting(known.random_length_loop)
    target, seen = target_of(model), set()
    for seed in range(500):
        path, _ = target.weight(stock(seed))
        seen.add(path.addresses)
    assert model.runs == len(seen) > 5


def test_a_block_goes_on_from_where_it_lacked_a_coordinate():
    def model():
        first = sample("first", dist.Normal(0, 2))
        grown, is_positive = jnp.exp(first * jnp.arange(3)), first > 0
        if first < 100:
            factor("f", jnp.where(is_positive, 0.5, 1) * grown.sum() * sample("x", dist.Normal()))

    target, x = target_of(model), stock(0)
    (_, expected), _ = target.weight(x), target.weight(x)
    program = target.flow.blocks[0].form.programs[WEIGHT]
    assert program.use_machine_code()
    code, (first, second) = program.code, x.values()
    given = code.array[code.first_coordinate :][:2]
    given[:] = first, math.nan
    assert run_code(code.address, code.memory.start, 1) == -2
    given[:] = 1000.0, second  # the first would now fail its guard
    assert run_code(code.address, code.memory.start, -2) == 0
    assert run_code(code.address, code.memory.start, 2) == 1
    given[:] = first, second
    statuses = [run_code(code.address, code.memory.start, known) for known in (0, -1, -2)]
    assert statuses == [-1, -2, 0] and code.array[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore::numpyro_npimcmc.alerts.SlowModelWarning")
def test_one_run_outside_jax_answers_all_questions_about_its_point():
    @counting
    def model():
        rate = math.fsum([sample("rate", dist.Gamma(9, 1))])
        factor("f", -sample("count", dist.Poisson(rate)))

    target, replay, points = target_of(model), target_of(model, jit=False), [*map(stock, range(4))]
    for x in points:
        target.weight(x)
    for x, runs in [(points[2], 0), (points[3], 0), (stock(4), 1)]:
        before, found = model.runs, [*target.intervals(x), *target.integers(x)]
        assert model.runs == before + runs
        np.testing.assert_allclose(found, [*replay.intervals(x), *replay.integers(x)], atol=1e-4)


def test_the_graph_is_bounded_and_stays_right(monkeypatch):
    monkeypatch.setattr(flow, "MAX_SLOTS", 200)
    target = assert_tiers_agree(known.random_length_loop, seeds=range(12))
    assert len(target.flow.blocks) < 5 < target.flow.recordings


def test_old_blocks_go_to_whoever_is_walking_the_graph():
    target, during, after = target_of(known.random_length_loop), {}, {}
    target.weight(stock(0))
    blocks = target.flow.blocks
    with target.flow.keeping_blocks_in(after):
        pass
    with target.flow.keeping_blocks_in(during):
        target.flow.clear()
    assert blocks and [*during.values()] == [blocks] and not (after or target.flow.blocks)


def test_a_cache_in_the_model_changes_no_weight_when_it_is_recorded_again():
    cache = []

    def model():
        x = sample("x", dist.Normal())
        if not cache:
            cache.append(bool(x > -100))
        factor("f", x)

    target = target_of(model)
    for x in np.linspace(0, 1, 2 * cost.CALLS_TO_REPAY_LLVM):
        assert target.weight({address("x"): x})[1] == pytest.approx(x)


def test_costly_guards_stay_compiled():
    def model():
        if jnp.sin(sample("x", dist.Normal()) * np.arange(300_000)).sum() > 0:
            sample("z", dist.Normal())

    target, x = target_of(model), stock(0)
    assert len({target.weight(x)[1] for _ in range(cost.CALLS_TO_REPAY_LLVM + 250)}) == 1
    assert target.flow.recordings == 1


USES_OF_A_COUNT = {
    "int": int,
    "item": lambda k: k.item(),
    "list index": lambda k: [0.5, 1.5, -1.0][k],
    "dict key": lambda k: {1: 0.5, 2: 1.5, 3: -1.0}[k + 1],
    "f-string": lambda k: sample(f"z_{k}", dist.Normal()),
    "str": lambda k: float(str(k) + ".5"),
    "NumPy index": lambda k: np.array([0.5, 1.5, -1.0])[k],
    "NumPy shape": lambda k: np.ones(k).sum(),
    "math": lambda k: math.lgamma(k + 2),
    "SciPy": lambda k: special.gammaln(k + 2),
    "repetition": lambda k: len([0] * int(k)),
    "expand": lambda k: sample("z", dist.Normal().expand([k + 1, 2]).to_event(1)).sum(),
    "sample_shape": lambda k: sample("z", dist.Normal(), sample_shape=(k,)).sum(),
}


@pytest.mark.parametrize("use", USES_OF_A_COUNT)
def test_python_uses_of_a_count_are_compiled(use):
    def model():
        factor("f", 1.0 * USES_OF_A_COUNT[use](sample("k", dist.DiscreteUniform(0, 2))))

    target = assert_tiers_agree(model, seeds=range(8))
    assert [block.dead_end for block in target.flow.blocks] == [False] * 3


def test_sorting_draws_in_python_is_compiled():
    def model():
        with plate("three", 3):
            x = sample("x", dist.Normal())
        factor("f", sorted(x)[1] * max(x) + min(x[0], 0.0) + round(x[1]))

    target = assert_tiers_agree(model, range(6))
    assert not any(block.dead_end for block in target.flow.blocks)


ESCAPES = {
    "tolist": lambda x: x.tolist(),
    "NumPy": lambda x: np.vectorize(math.sin)(x)[()],
    "SciPy": special.dawsn,
    "format": lambda x: float(f"{x:.3f}"),
}


@pytest.mark.parametrize("escape", ESCAPES)
def test_an_escaped_value_is_exact_reported_and_does_not_grow_the_graph(escape):
    def model():
        x, y = sample("x", dist.Normal()), sample("y", dist.Normal())
        if ESCAPES[escape](x) > 0:
            factor("f", ESCAPES[escape](x) - y**2)

    messages = set()
    target = make_target(model, True, lambda warning: messages.add(str(warning)))
    for seed in range(20):
        x = stock(seed)
        path, log_weight, gradient = target.gradient(x)
        value, y = ESCAPES[escape](np.float32(x[address("x")])), x[address("y")]
        assert log_weight == pytest.approx((value - y**2) * (value > 0), abs=1e-6)
        assert gradient[1] == pytest.approx(-2 * y * (value > 0))
        assert path.blind == (set() if escape == "format" else {address("x")})
    assert len(target.flow.blocks) <= 3
    (message,) = messages
    assert "test_flow.py:" in message


def test_print_shows_the_value(capsys):
    target_of(lambda: print(sample("x", dist.Normal()))).weight({address("x"): 0.25})
    assert set(capsys.readouterr().out.splitlines()) == {"0.25"}


def test_a_guard_on_the_edge_does_not_loop():
    def model():
        deterministic("q", 1 if sample("x", dist.Normal()) > 0 else 0)

    target = target_of(model)
    for x in (1.0, -1.0, 1.0, -1.0):
        target.evaluate("values", {address("x"): x})
    for block, other in zip(target.flow.blocks, (False, True), strict=True):
        block.form.programs[VALUES].run = lambda *_, other=other: (1, other)  # all to the other
    assert target.evaluate("values", {address("x"): 1e-300})[1][-1] == 1


def test_a_broken_compiler_warns_and_replays(monkeypatch):
    monkeypatch.delattr(recorder.Recorder, "process_primitive")

    def model():
        factor("f", lax.sin(sample("x", dist.Normal())))

    messages = []
    _, log_weight = make_target(model, True, messages.append).weight({address("x"): 1.0})
    assert log_weight == pytest.approx(math.sin(1))
    assert "will be replayed" in str(messages[0])
