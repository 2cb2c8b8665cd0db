"""The table that assigns jumps to sites. Expensive ones are for sites that others mix slowly."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from numpyro_npimcmc.adaptation.diagnosis import Diagnosis
from numpyro_npimcmc.adaptation.results import Key
from numpyro_npimcmc.moves.jumps import kinds
from numpyro_npimcmc.moves.jumps.proposal import Jump
from numpyro_npimcmc.moves.settings import FULL_REFIT, HOLDING, LOCAL_REFIT, PLAIN, VARIANTS

SIMPLEST = -1  # stands for the first variant that a kind has
REFITS, COSTLIER = (LOCAL_REFIT, FULL_REFIT), VARIANTS[HOLDING:]


class Rule(NamedTuple):
    """Tries a kind of jump in some variants, wherever its ``offers`` apply and ``when`` holds."""

    kind: type[Jump]
    variants: Sequence[int]
    when: Callable[[Diagnosis, Any], bool] = lambda *_: True
    floor: float = 0.0  # the share of its pool's time that it gets, however little it moves
    cap: float = 1.0  # the largest share of the whole budget, for a kind without a subject
    optional: bool = False  # whether such a kind is dropped unless it is accepted often enough
    purpose: str | None = None  # kinds with the same one compete for the time of one pool
    attempts: float = 0.0  # per transition, for a pool whose need warm-up cannot measure


RULES = (
    Rule(kinds.Refresh, [FULL_REFIT], Diagnosis.refresh_pays),
    # Plain jumps on one coordinate reach every state, and so have a floor.
    Rule(kinds.Redraw, [PLAIN], floor=0.02),
    Rule(kinds.Redraw, [HOLDING], Diagnosis.is_slow),
    Rule(kinds.Redraw, REFITS, Diagnosis.is_slow_and_continuous),
    Rule(kinds.Walk, [PLAIN], Diagnosis.has_no_trajectories, floor=0.02),
    Rule(kinds.Walk, REFITS, Diagnosis.is_slow),
    Rule(kinds.Step, [PLAIN], floor=0.02),
    Rule(kinds.Step, COSTLIER, Diagnosis.is_slow),
    # Counts.
    Rule(kinds.Splice, [SIMPLEST], floor=0.02),
    Rule(kinds.Splice, COSTLIER, Diagnosis.is_slow),
    Rule(kinds.Leap, [SIMPLEST, FULL_REFIT], Diagnosis.is_wide),
    # An order can have far modes, of which warm-up sees too little to judge.
    Rule(kinds.Redraw, [FULL_REFIT], Diagnosis.is_order, floor=0.3, purpose="order", attempts=3),
    Rule(kinds.Leap, [FULL_REFIT], Diagnosis.is_order, floor=0.3, purpose="order", attempts=3),
    # Pairs of discrete values.
    Rule(kinds.Exchange, [SIMPLEST], Diagnosis.is_slow_or_large),
    Rule(kinds.Exchange, REFITS, Diagnosis.is_slow),
    # Labels, loops, recursions and running sums.
    Rule(kinds.Reassign, VARIANTS),
    Rule(kinds.SplitMerge, VARIANTS),
    Rule(kinds.Turn, VARIANTS, purpose="length"),
    Rule(kinds.Node, VARIANTS),
    Rule(kinds.Divide, VARIANTS, lambda _, count: not count, purpose="length"),
    Rule(kinds.Divide, VARIANTS, lambda _, count: bool(count)),
    Rule(kinds.Shift, [PLAIN, FULL_REFIT], Diagnosis.is_unmixed),
    Rule(kinds.Stretch, [PLAIN], cap=0.04, optional=True),
    # Many sites at once.
    Rule(kinds.Pair, [PLAIN], Diagnosis.has_slow_discrete_site, cap=0.04, optional=True),
    Rule(kinds.Recall, [PLAIN], Diagnosis.wants_fits, optional=True),
    Rule(kinds.Renewal, [PLAIN], optional=True),
)


def assign(diagnosis: Diagnosis) -> Iterator[tuple[Key, Rule]]:
    """Yields each jump that is worth trying, with its rule. Of two rules, the later one counts."""
    for rule in RULES:
        for subject, argument in rule.kind.offers(diagnosis.plan):
            if diagnosis.has_seen(subject) and rule.when(diagnosis, subject):
                for i, variant in enumerate(rule.kind.variants(subject, argument)):
                    is_named = variant in rule.variants or (i == 0 and SIMPLEST in rule.variants)
                    if is_named and diagnosis.allows(variant, subject, is_simplest=i == 0):
                        yield (subject, (rule.kind.name, argument, variant)), rule
