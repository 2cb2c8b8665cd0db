"""Every built-in jump can be run back, and its log ratio is the true one."""

import functools
import itertools
import math
from collections import Counter
from types import SimpleNamespace

import jax
import pytest
from scipy import stats

from numpyro_npimcmc.moves import holding
from numpyro_npimcmc.moves.intervals import draw_within
from numpyro_npimcmc.moves.jumps import (
    births,
    labels,
    proposal,
    refit,
    rows,
    sequence,
    sweep,
    terms,
)
from numpyro_npimcmc.moves.jumps.kinds import KINDS, SplitMerge, recall
from tests.moves.generated import LIKELIHOODS, PARTS, Program
from tests.moves.reversal import Irreversible, run_back
from tests.moves.test_refit import score_after_the_fit

QUICK = range(len(PARTS))
MIN_CHECKS = 4  # of each kind in each variant


@functools.cache
def quick_program(seed):
    program = Program(seed)
    return program, program.prepare()


def check(program, setup, chain=0, **options):
    with jax.enable_x64(program.bits == 64):
        return run_back(*setup, chain, **options)


def checks_of_one_kind(name):
    """Yields the counts of one chain after another, which give all their attempts to one kind."""
    for chain, seed in itertools.product(range(1, 21), QUICK):
        program, (move, target, plan, start) = quick_program(seed)
        rates = {
            subject: {choice: rate * (choice[0] == name) for choice, rate in each.items()}
            for subject, each in plan.rates.items()
        }
        if any(rate for each in rates.values() for rate in each.values()):
            setup = move, target, plan._replace(rates=rates), start
            yield check(program, setup, chain, transitions=2)


def variants_of(kind):
    subjects, arguments = [None, ("x", True), ("x", False)], [None, ("z", True)]
    return {
        variant
        for pair in itertools.product(subjects, arguments)
        for variant in kind.variants(*pair)
    }


def test_every_kind_is_run_back_in_every_variant():
    checked = sum((check(*quick_program(seed)) for seed in QUICK), Counter())
    for name, kind in KINDS.items():
        more = checks_of_one_kind(name)
        while min(checked[name, variant] for variant in variants_of(kind)) < MIN_CHECKS:
            counts = next(more, None)
            assert counts is not None, f"The programs give too few jumps of the kind {name!r}."
            checked += counts


def test_the_quick_programs_have_every_feature():
    programs = [Program(seed) for seed in QUICK]
    assert {program.bits for program in programs} == {32, 64}
    assert {program.beta == 1 for program in programs} == {True, False}
    assert {program.likelihood for program in programs} == LIKELIHOODS.keys()
    assert {part.name for program in programs for part in program.parts} > {
        part.__name__.lower() for part in PARTS
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(QUICK), len(QUICK) + 14))
def test_jumps_are_run_back_in_programs_of_two_parts(seed):
    program = Program(seed, num_parts=2)
    assert check(program, program.prepare()).total() > 0


@pytest.mark.parametrize(
    ("low", "high"), [(-0.3, 1.2), (0.5, math.inf), (-math.inf, -2.0), (40.0, 40.5), (-36.0, -35.0)]
)
def test_a_draw_within_an_interval_is_a_quantile_of_the_stock_measure(low, high):
    """The search takes this density for granted."""
    for u in (0.01, 0.3, 0.9):
        x = draw_within(low, high, SimpleNamespace(random=lambda u=u: u))
        below = stats.truncnorm.cdf(x, low, high)
        assert min(abs(below - u), abs(1 - below - u)) < 1e-6


def without_its_term(method):
    """The method as it is, except that it leaves the proposal's log ratio alone."""

    def uncorrected(*args):
        (attempt,) = (each for each in args if isinstance(each, proposal.JumpProposal))
        before, result = attempt.log_ratio, method(*args)
        attempt.log_ratio = before
        return result

    return uncorrected


def dropped(owner, name):
    return owner, name, without_its_term(getattr(owner, name))


def narrower_birth(self, rng):
    if self.width and rng.random() < births.INFORMED_SHARE:
        return self.mean + 0.95 * self.width * rng.gauss()
    return rng.gauss()


def ignoring_borders(self, attempt, coordinate):
    """Draws from one density and scores that, but the way back scores another."""
    return attempt.draw_new(coordinate)


def orientation_without_holding(self):
    rose = self.rising
    self.orient()
    return self.rising == rose


def stale_fit(self, follow=refit.Refit.keep_fit):
    """Keeps the old state's fit for the new state, if it has the right size."""
    if not (self.from_zero and self.has_kept and len(self.kept.mean) == len(self.there.mean)):
        follow(self)


def always_the_first(self, ticket):
    return next(group for group, pull in enumerate(self.cluster_weights) if pull)


FAULTS = {
    "values scored after the fit": ("step", refit.Refit, "_score_way_back", score_after_the_fit),
    "a fit kept from another state": ("step", refit.Refit, "keep_fit", stale_fit),
    "births narrower than scored": ("step", births.Birth, "draw", narrower_birth),
    "borders born unlike scored": ("splice", rows.Rows, "supply", ignoring_borders),
    "clusters drawn unlike scored": ("reassign", labels.Labels, "cluster_at", always_the_first),
    "orientation": ("step", sweep.Sweep, "_keeps_orientation", orientation_without_holding),
    "no dropped values": ("step", *dropped(proposal.JumpProposal, "score_dropped_values")),
    "no dropped coordinates": ("turn", *dropped(sweep.Sweep, "_score_dropped")),
    "no dropped row": ("splice", *dropped(rows.Rows, "score")),
    "no choice of a visit": ("node", *dropped(sequence.SequenceEdit, "arrive")),
    "no choice of a pair": ("pair", *dropped(KINDS["pair"], "can_return")),
    "no odds of a histogram": ("leap", *dropped(KINDS["leap"], "_draw_from_histogram")),
    "no stock term for what is carried": ("leap", *dropped(KINDS["leap"], "can_return")),
    "no Jacobian of a shift": ("shift", terms.Terms, "log_density", lambda _, x: -0.5 * x * x),
    "no Jacobian of a division": ("divide", terms.Terms, "log_density", lambda _, x: -0.5 * x * x),
    "no Jacobian of a stretch": ("stretch", terms.Terms, "log_density", lambda _, x: -0.5 * x * x),
    "no density of a fit": ("recall", recall.Fit, "log_density", lambda _: 0.0),
    "no odds of a merge": ("split", SplitMerge, "_log_odds_of_merge", lambda *_: 0.0),
    "held intervals tempered": (
        "step",
        holding.HoldingProposal,
        "_log_mass_of_held_intervals",
        lambda _: 0,
    ),
}


SLOW_TO_NOTICE = {"a fit kept from another state": pytest.mark.slow}


@pytest.mark.parametrize(
    "fault", [pytest.param(f, marks=SLOW_TO_NOTICE.get(f, ())) for f in FAULTS]
)
def test_it_notices(fault, monkeypatch):
    name, *patch = FAULTS[fault]
    monkeypatch.setattr(*patch)
    with pytest.raises(Irreversible):
        list(checks_of_one_kind(name))
