"""A move that holds discrete values, and cannot give them coordinates again at its end."""

import numpyro.distributions as dist
from numpyro import sample

from numpyro_npimcmc import Jumps
from numpyro_npimcmc.moves import holding
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.hamiltonian.move import Hamiltonian
from numpyro_npimcmc.moves.settings import HOLDING, Plan, Settings
from numpyro_npimcmc.native.random import Generator
from numpyro_npimcmc.target import held
from tests.checks import stock, target_of


def model():
    x = sample("x", dist.Normal())
    sample("coin", dist.Bernoulli(logits=x))
    if x > 0:
        sample("extra", dist.Normal())


def in_no_interval(low, high, rng) -> float:
    return held(7.0)  # no coin has that value


def start_of(target, seed):
    return Point.of(x := stock(seed), *target.weight(x))


def test_a_lost_end_is_a_rejection_that_turns_the_momentum_around(sabotage):
    sabotage(holding, "draw_within", in_no_interval)
    target = target_of(model)
    context = Context(target, Generator(0), 0)
    move = Hamiltonian(step_size=0.5, num_steps=3, momentum_refresh=1e-6, discrete=False)
    lost = 0
    for seed in range(30):
        start = start_of(target, seed)
        momentum = {address: -1.0 for address in start.x if not address.discrete}
        chain = move.for_chain(context, start, (tuple(Settings(holds=True)), momentum))
        outcome = chain.step(start)
        assert outcome.point.x == start.x
        assert {a: round(p, 3) for a, p in chain.save()[1].items()} == dict.fromkeys(momentum, 1.0)
        lost += outcome.accept_prob > 0.9
    assert lost >= 5
    assert context.ledger.uses["trajectory"][:2].tolist() == [30, 0]


def test_jumps_whose_end_is_lost_report_no_move(sabotage):
    sabotage(holding, "draw_within", in_no_interval)
    start = start_of(target := target_of(model), 0)
    rates = {address.site_group: {("redraw", None, HOLDING): 1.0} for address in start.x}
    plan = Plan(attempts=(0.0, 4.0), rates=rates)._asdict()
    chain = Jumps().for_chain(context := Context(target, Generator(0), 0), start, (plan, {}))
    for _ in range(20):
        outcome = chain.step(start)
        assert outcome.point == start and outcome.chance == 0
    assert sum(accepted for _, accepted, _ in context.ledger.uses.values()) >= 20
