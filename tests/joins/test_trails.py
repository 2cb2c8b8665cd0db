"""A walk that skips blocks gives the bits of a full one, and a run notices if it does not."""

import random

import numpyro
import numpyro.distributions as dist
import pytest

from numpyro_npimcmc import NPHMC
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.moves.jumps import sweep
from numpyro_npimcmc.moves.jumps.kinds import KINDS
from numpyro_npimcmc.native.records import Floats, Ints
from numpyro_npimcmc.runtime import spans, trail
from numpyro_npimcmc.runtime.blocks import INTEGERS, INTERVALS, RESULTS, WEIGHT
from numpyro_npimcmc.runtime.reader import Reader
from numpyro_npimcmc.target import Supply
from tests.checks import assert_same_draws, mostly_slow, run, stock, target_of
from tests.compiler.tiers import promote

SIZE = 12


def selection():
    mean = 0.0
    for j in range(SIZE):
        if numpyro.sample(f"use_{j}", dist.Bernoulli(0.3)):
            mean = mean + numpyro.sample(f"beta_{j}", dist.Normal())
    numpyro.sample("y", dist.Normal(mean), obs=1.0)


def joined_target(model):
    target = target_of(model)
    for seed in range(40):
        target.weight(stock(seed))
    assert target.flow.has_joins
    return target


def follower_of(target):
    reader = Reader(target.flow)
    reader.follows_trails = True
    for what in (WEIGHT, INTERVALS, INTEGERS):
        reader.trails[what] = trail.Trail(what)
        reader.trails[what].forget(target.flow)
    return reader


def evaluate_in_full(target, what, x):
    """With machine code, since a block in the interpreter is never skipped."""
    target.evaluate(RESULTS[what], x)
    promote(target, RESULTS[what])
    return target.reader.evaluate(what, x)


def summary_of(route):
    addresses = [coordinate.address for coordinate in route.coordinates]
    return route.blocks.pointers(), addresses, route.num_sites, route.layout, route.discrete_layout


def assert_trails_agree(target, steps=40, kinds=(WEIGHT,)):
    """Follows a random chain of small changes. Returns the number of blocks that were skipped."""
    rng, reader, skipped = random.Random(0), follower_of(target), 0
    start = stock(0)
    path, _ = target.weight(start)
    for step in range(steps):
        changes = {a: rng.gauss() for a in rng.choices(path.addresses, k=step % 3)}
        x, is_accepted = Supply(lambda _: rng.gauss(), start | changes), rng.random() < 0.3
        for what in kinds:
            if (expected := evaluate_in_full(target, what, x)) is None:  # it takes a real run
                continue
            results, its_trail = reader.evaluate(what, x), reader.trails[what]
            assert repr(results) == repr(expected), "the trail's results"
            assert summary_of(reader.route) == summary_of(target.reader.route)
            skipped += sum(source >= 0 for source in its_trail.sources)
            if is_accepted:
                its_trail.keep(reader.route)
        if is_accepted:
            path, _ = target.weight(x)
            start = {address: x[address] for address in path.addresses}
    return skipped


@pytest.fixture(scope="module")
def target():
    return joined_target(selection)


def test_all_results_have_the_bits_of_a_full_walk(target):
    assert assert_trails_agree(target, 60, (WEIGHT, INTERVALS, INTEGERS)) > 60 * SIZE


def test_blocks_that_do_not_fit_in_a_trail_are_run(target, sabotage):
    everything = assert_trails_agree(target)
    sabotage(trail, "MAX_SAVED", 2)
    assert 0 < assert_trails_agree(target) < everything


def test_only_the_blocks_that_depend_on_a_change_are_run(target):
    reader, used = follower_of(target), ("use_2", "use_5", "use_9")
    x = Supply(lambda a: 0.5 if not a.discrete else 2.0 if a.site in used else -2.0)
    evaluate_in_full(target, WEIGHT, x)
    reader.evaluate(WEIGHT, x)
    x.update({address: 0.7 for address in x if address.site == "beta_5"})
    reader.evaluate(WEIGHT, x)
    pairs = zip(reader.route.blocks, reader.trails[WEIGHT].sources, strict=False)
    ran = [block.path.sites[0].name for block, source in pairs if source < 0]
    assert ran == ["use_5", "use_9"]


def test_a_trail_ends_with_its_graph():
    reader = follower_of(target := joined_target(selection))
    evaluate_in_full(target, WEIGHT, x := stock(0))
    reader.evaluate(WEIGHT, x)
    target.flow.clear()
    assert reader.evaluate(WEIGHT, x) is None
    assert not len(reader.route.blocks)


def overlook_the_registers(
    spans: Ints, registers: Floats, memory: Floats, first: int, end: int
) -> bool:
    return True


def overlook_the_coordinates(self, start: int) -> int:
    return len(self.log.x)


@pytest.mark.parametrize(
    "fault",
    [
        (spans, "are_same", overlook_the_registers),
        pytest.param(
            (trail.Trail, "_first_change", overlook_the_coordinates), marks=pytest.mark.slow
        ),
    ],
    ids=["registers", "coordinates"],
)
def test_a_run_notices_a_block_that_should_not_have_been_skipped(fault, sabotage):
    sabotage(*fault)
    with pytest.raises(ModelError, match="different results for the same inputs"):
        run(NPHMC(selection), num_warmup=300, num_samples=300)


def counts_in_a_loop():
    """Its jumps hold values and change the path, and they choose among sites at unequal rates."""
    rate, total = numpyro.sample("rate", dist.Gamma(4.0, 2.0)), 0.0
    for j in range(6):
        if numpyro.sample(f"use_{j}", dist.Bernoulli(0.5)):
            total = total + numpyro.sample(f"count_{j}", dist.Poisson(rate))
    numpyro.sample("y", dist.Normal(total, 0.5), obs=7.0)


@pytest.mark.parametrize("model", mostly_slow([selection, counts_in_a_loop]))
def test_the_shortcuts_of_attempts_change_no_draw(model, sabotage):
    def draws():
        return run(NPHMC(model), num_warmup=200, num_samples=200).get_samples()

    with_shortcuts = draws()
    sabotage(sweep, "ATTEMPTS_TO_REPAY_TRAIL", 2**62)
    for kind in KINDS.values():
        sabotage(kind, "is_local", False)
    assert_same_draws(with_shortcuts, draws())
