"""Each kind of jump keeps the posterior in each of its variants, and not without its correction."""

import functools
import itertools

import pytest

from numpyro_npimcmc import Jumps
from numpyro_npimcmc.moves import holding
from numpyro_npimcmc.moves.jumps import proposal, refit, rows, sequence
from numpyro_npimcmc.moves.jumps.kinds import KINDS, Exchange, Renewal, recall
from numpyro_npimcmc.moves.jumps.proposal import JumpCoordinate, JumpProposal
from numpyro_npimcmc.moves.settings import FULL_REFIT, HOLDING, LOCAL_REFIT, PLAIN, Plan
from tests.checks import Biased
from tests.moves import structured
from tests.moves.invariance import assert_invariant, exact_draws
from tests.moves.structured import (
    allocation,
    counts,
    gaps,
    grammar,
    increments,
    restaurant,
    spline,
    square,
    waiting,
)

ATTEMPTS = 8.0
VARIANTS = {"plain": PLAIN, "holding": HOLDING, "local": LOCAL_REFIT, "full": FULL_REFIT}
USES = {
    "refresh": [spline],
    "redraw": [spline],
    "walk": [spline],
    "step": [spline, grammar],
    "splice": [spline, square, allocation],
    "leap": [spline],
    "exchange": [counts],
    "reassign": [restaurant],
    "split": [restaurant, allocation],
    "turn": [waiting],
    "node": [grammar],
    "divide": [gaps, increments],
    "shift": [gaps],
    "stretch": [gaps],
    "pair": [spline],
    "recall": [spline],
    "renewal": [grammar],
}


@functools.cache
def plan_for(model, name, variant, **changes):
    """That kind in that variant and nothing else, wherever it applies. None if it does nowhere."""
    target, points, _ = exact_draws(model, 1.0)
    site_groups = {a.site_group for point in points[:300] for a in point.x}
    fields = {
        "magnitudes": dict.fromkeys(site_groups, 1.0),
        "widths": dict.fromkeys(site_groups, 1.0),
    }
    if name == "recall":
        fields |= structured.poor_fits(target, points[:12])
    plan, kind = Plan(**fields | structured.structure_of(model) | changes), KINDS[name]
    rates = {None: {}}
    for subject, argument in kind.offers(plan):
        if variant in kind.variants(subject, argument) and not (
            variant >= LOCAL_REFIT and subject in plan.linear
        ):
            rates.setdefault(subject, {})[name, argument, variant] = 1.0 if subject else ATTEMPTS
    if not any(rates.values()):
        return None
    idle = {site_group: {("redraw", None, PLAIN): 0.0} for site_group in site_groups}
    attempts = (ATTEMPTS, 0.0) if variant == PLAIN else (0.0, ATTEMPTS)
    return plan._replace(rates=idle | rates, attempts=attempts)


def assert_keeps(model, name, variant, beta=1.0, count=3000, **changes):
    saved = plan_for(model, name, VARIANTS[variant], **changes)._asdict(), {}
    assert_invariant(model, Jumps(), count, saved=saved, beta=beta)


def cases(few=False):
    """:param few: whether to take only each kind's fullest variant, and all those of a step."""
    for name, models in USES.items():
        subjects = [None, ("x", True), ("x", False)]
        allowed = {variant for s in subjects for variant in KINDS[name].variants(s, None)}
        for model in models:
            for variant in VARIANTS:
                if (model, variant) == (increments, "plain"):  # its count has to be held
                    continue
                is_spared = few and name != "step" and VARIANTS[variant] < max(allowed)
                if VARIANTS[variant] in allowed and not is_spared:
                    yield pytest.param(
                        model, name, variant, id=f"{name}-{model.__name__}-{variant}"
                    )


def test_every_kind_is_tested():
    assert USES.keys() == KINDS.keys()


@pytest.mark.parametrize(("model", "name", "variant"), list(cases(few=True)))
def test_it_keeps_the_posterior(model, name, variant):
    assert_keeps(model, name, variant)


def cases_at_two_temperatures():
    """CI runs each case once: tempered if the quick test has it untempered, and else untempered."""
    quick = {case.id for case in cases(few=True)}
    for case, beta in itertools.product(cases(), (1.0, 0.4)):
        marks = [] if (beta < 1) == (case.id in quick) else [pytest.mark.exhaustive]
        yield pytest.param(*case.values, beta, id=f"{case.id}-{beta}", marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "name", "variant", "beta"), list(cases_at_two_temperatures()))
def test_it_keeps_the_posterior_in_more_draws(model, name, variant, beta):
    assert_keeps(model, name, variant, beta, count=10_000)


@pytest.mark.parametrize("variant", ["local", "full"])
@pytest.mark.parametrize("diagonal", [False, True])
def test_newton_steps_keep_the_posterior(variant, diagonal):
    assert_keeps(spline, "splice", variant, quadratic=False, diagonal=diagonal)


def test_abandoning_renewals_that_grow_keeps_the_posterior():
    assert_keeps(grammar, "renewal", "plain", free_growth=0)


@pytest.mark.parametrize(
    ("model", "name", "variant"),
    [
        (spline, "redraw", "plain"),
        (spline, "walk", "full"),
        (spline, "step", "plain"),
        (spline, "splice", "holding"),
        (restaurant, "reassign", "holding"),
        (restaurant, "split", "local"),
        (allocation, "split", "holding"),
        (spline, "pair", "plain"),
        (spline, "leap", "holding"),
        (gaps, "divide", "plain"),
        (gaps, "shift", "plain"),
        (gaps, "stretch", "plain"),
    ],
    ids=lambda x: getattr(x, "__name__", x),
)
def test_it_notices_a_proposal_without_its_ratio(model, name, variant, sabotage):
    propose = KINDS[name].propose

    def uncorrected(self, proposal: JumpProposal) -> bool:
        goes_on = propose(self, proposal)
        proposal.log_ratio = 0.0
        return goes_on

    sabotage(KINDS[name], "propose", uncorrected)
    with pytest.raises(Biased):
        assert_keeps(model, name, variant)


@pytest.mark.parametrize(("model", "name"), [(waiting, "turn"), (grammar, "node")])
def test_it_notices_a_choice_of_visit_that_is_not_corrected(model, name, sabotage):
    arrive = sequence.SequenceEdit.arrive

    def uncorrected(self, proposal) -> bool:
        before = proposal.log_ratio
        found = arrive(self, proposal)
        proposal.log_ratio = before
        return found

    sabotage(sequence.SequenceEdit, "arrive", uncorrected)
    with pytest.raises(Biased):
        assert_keeps(model, name, "plain")


@pytest.mark.parametrize("name", ["refresh", "splice"])
def test_it_notices_a_gaussian_that_is_not_scored(name, sabotage):
    def log_density(self, gaussian) -> float:
        return 0.0

    sabotage(refit.Refit, "_log_density", log_density)
    with pytest.raises(Biased):
        assert_keeps(spline, name, "full")


def test_it_notices_dropped_values_that_are_not_scored(sabotage):
    def score(self, where: int) -> None:
        self.edges_found = 0

    sabotage(proposal.JumpProposal, "score_dropped_values", score)
    with pytest.raises(Biased):
        assert_keeps(spline, "step", "holding")


def test_it_notices_held_intervals_that_are_tempered(sabotage):
    def log_mass(self) -> float:
        return 0.0

    sabotage(holding.HoldingProposal, "_log_mass_of_held_intervals", log_mass)
    with pytest.raises(Biased):
        assert_keeps(spline, "step", "holding", beta=0.4)


def test_it_notices_borders_that_are_drawn_and_scored_differently(sabotage):
    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        return proposal.draw_new(coordinate) + 0.5

    sabotage(rows.Rows, "supply", supply)
    with pytest.raises(Biased):
        assert_keeps(square, "splice", "plain")


def test_it_notices_an_exchange_that_prefers_one_way(sabotage):
    def can_return(self, proposal: JumpProposal) -> bool:
        return proposal.chosen.x > proposal.chosen.old or proposal.rng.random() < 0.5

    sabotage(Exchange, "can_return", can_return)
    with pytest.raises(Biased):
        assert_keeps(counts, "exchange", "holding")


def test_it_notices_fits_that_are_not_scored(sabotage):
    def log_density(self) -> float:
        return 0.0

    sabotage(recall.Fit, "log_density", log_density)
    with pytest.raises(Biased):
        assert_keeps(spline, "recall", "plain")


def test_it_notices_renewals_that_are_not_from_the_prior(sabotage):
    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        return 0.8 * proposal.rng.gauss()

    sabotage(Renewal, "supply", supply)
    with pytest.raises(Biased):
        assert_keeps(grammar, "renewal", "plain")
