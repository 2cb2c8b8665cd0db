"""Chooses the jumps to try. The expensive ones are only for sites that plain ones mix slowly."""

from collections import defaultdict
from collections.abc import Iterator

from numpyro_npimcmc.adaptation import cost
from numpyro_npimcmc.adaptation.mixing import Mixing
from numpyro_npimcmc.adaptation.results import EASY, HARD, Key, Results
from numpyro_npimcmc.adaptation.statistics import clip
from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.moves.jumps.kinds import KINDS, Refresh, Walk
from numpyro_npimcmc.moves.jumps.proposal import Jump
from numpyro_npimcmc.moves.settings import HOLDING, LOCAL_REFIT, PLAIN, Plan
from numpyro_npimcmc.target import SiteGroup

SLOW = 25.0  # a discrete site is slow if it needs more plain attempts to cross its posterior
MAX_UNMIXED = 0.3  # a continuous site is slow if its unmixed share is larger; see `mixing`

SMALL_SHARE = 0.25
"""A refresh takes a gradient for each linear coordinate. If that is at most this share of the
other jumps' evaluations, it is offered even where those coordinates seem to mix well.
"""


class Offers:
    def __init__(self, context: Context, mixing: Mixing, alone: bool) -> None:
        self._context, self._mixing, self._alone = context, mixing, alone
        self._can_hold = context.target.shortcut is not None
        self.slow: set[SiteGroup] = set()

    def find_slow(self, results: Results, plan: Plan) -> None:
        best = defaultdict[SiteGroup | None, float](float)
        for key in results:
            subject, (name, _, variant) = key
            if variant == PLAIN and name != Walk.name:
                best[subject] = max(best[subject], results.of(key).progress)
        # Rows that swap places have a large variance, however well each of them mixes.
        shuffled = set(map(self._context.site_group, self._context.shuffled))
        self.slow = {
            site_group
            for site_group in self._mixing.counts.keys() - self._context.swept
            if (
                best[site_group] < self._enough(site_group, plan)
                if site_group[1]
                else self._alone
                or (self._mixing.unmixed[site_group] > MAX_UNMIXED and site_group not in shuffled)
            )
        }

    def _enough(self, site_group: SiteGroup, plan: Plan) -> float:
        """The progress per plain attempt below which a discrete site is slow.

        A count has a floor, since its variance is too small while it is stuck.
        """
        least = HARD if site_group in plan.members else 0.0
        return clip(self._mixing.crossing(site_group, plan) / SLOW, least, EASY)

    def could_refit(self, plan: Plan) -> bool:
        """Whether it is worth looking for linear coordinates."""
        return (
            bool(self.slow or plan.labels or plan.recursions) and self._can_hold and not self._alone
        )

    def under(self, plan: Plan) -> Iterator[Key]:
        """Yields every jump that is worth trying, given the plan's findings."""
        for kind in KINDS.values():
            for subject, argument in kind.offers(plan):
                is_slow = self._is_slow(kind, subject, plan)
                is_seen = subject is None or subject in plan.magnitudes
                if not is_seen or (kind.is_fallback(plan, subject) and not is_slow):
                    continue
                variants = list(kind.variants(subject, argument))
                # Trajectories do better than a walk that does not refit.
                is_outdone = kind is Walk and subject and not (subject[1] or self._alone)
                for variant in variants[LOCAL_REFIT if is_outdone else PLAIN :]:
                    is_simplest = variant == variants[0] and (variant == PLAIN or self._can_hold)
                    if is_simplest or (is_slow and self._suits(variant, subject, plan)):
                        yield subject, (kind.name, argument, variant)

    def _is_slow(self, kind: type[Jump], subject: SiteGroup | None, plan: Plan) -> bool:
        if subject is not None:
            return subject in self.slow or subject in plan.labels
        if kind is Refresh:
            size = sum(self._mixing.counts.get(site_group, 0.0) for site_group in plan.linear)
            is_cheap = size and cost.GRADIENT * (size + 2) <= SMALL_SHARE * sum(plan.attempts)
            return bool(is_cheap) or not self.slow.isdisjoint(plan.linear)
        return not kind.explores_prior or any(discrete for _, discrete in self.slow)

    def _suits(self, variant: int, subject: SiteGroup | None, plan: Plan) -> bool:
        if variant == HOLDING:
            return self._can_hold and self._mixing.has_later_discrete
        return bool(plan.linear) and subject not in plan.linear
