"""What warm-up knows about each site group, in the terms that the table of rules uses."""

from collections import defaultdict
from typing import Any

from numpyro_npimcmc.adaptation import cost
from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.mixing import Mixing
from numpyro_npimcmc.adaptation.results import Results
from numpyro_npimcmc.adaptation.statistics import clip
from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.moves.jumps.kinds import Refresh, Walk
from numpyro_npimcmc.moves.settings import FULL_REFIT, HOLDING, PLAIN, Plan
from numpyro_npimcmc.target import SiteGroup


class Diagnosis:
    """The methods that take a subject are the conditions of rules."""

    def __init__(self, context: Context, mixing: Mixing, alone: bool) -> None:
        self._context, self._mixing, self._alone = context, mixing, alone
        self._can_hold = context.target.shortcut is not None
        self.slow: set[SiteGroup] = set()
        self.plan, self.is_rerun = Plan(), False  # whether each evaluation runs the model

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
                else self._alone or (self.is_unmixed(site_group) and site_group not in shuffled)
            )
        }

    def _enough(self, site_group: SiteGroup, plan: Plan) -> float:
        """The progress per plain attempt below which a discrete site is slow.

        A count has a floor, since its variance is too small while it is stuck.
        """
        least = TUNING.hard_progress if site_group in plan.members else 0.0
        return clip(
            self._mixing.crossing(site_group, plan) / TUNING.slow_attempts,
            least,
            TUNING.easy_progress,
        )

    def could_refit(self, plan: Plan) -> bool:
        """Whether it is worth probing for linear coordinates."""
        has_use = self.slow or plan.labels or plan.recursions or plan.members or plan.running_sums
        return bool(has_use) and self._can_hold and not self._alone

    def has_seen(self, subject: SiteGroup | None) -> bool:
        return subject is None or subject in self.plan.magnitudes

    def allows(self, variant: int, subject: SiteGroup | None, is_simplest: bool) -> bool:
        """Whether a variant can run, and would differ from the simpler ones of its kind."""
        if is_simplest:
            return variant == PLAIN or self._can_hold
        if variant == HOLDING:
            return self._can_hold and self._mixing.has_later_discrete
        return bool(self.plan.linear) and subject not in self.plan.linear

    def has_no_trajectories(self, subject: SiteGroup) -> bool:
        return subject[1] or self._alone

    def is_slow(self, subject: SiteGroup) -> bool:
        return subject in self.slow or subject in self.plan.labels

    def is_unmixed(self, subject: SiteGroup) -> bool:
        """Whether trajectories hardly move it, even if jumps shuffle its rows."""
        return self._mixing.unmixed[subject] > TUNING.max_unmixed

    def is_slow_and_continuous(self, subject: SiteGroup) -> bool:
        return subject in self.slow and not subject[1]

    def is_slow_or_large(self, subject: SiteGroup) -> bool:
        """Large counts can be stuck in a mode, and yet seem to mix well."""
        return self.is_slow(subject) or self.plan.magnitudes[subject] >= TUNING.large_value

    def is_order(self, subject: SiteGroup) -> bool:
        """Whether it is a count of Gaussian coefficients and nothing else, as a degree is."""
        rows = [(name, False) for name, _ in self.plan.members.get(subject, ())]
        return bool(rows) and self.plan.quadratic and all(row in self.plan.linear for row in rows)

    def is_wide(self, subject: SiteGroup) -> bool:
        return self._mixing.variances.get(subject, 0.0) >= TUNING.wide_variance

    def is_stuck_switch(self, subject: SiteGroup) -> bool:
        """Whether it is a slow discrete site that may choose among branches.

        Counts are often slow for reasons that their own jumps deal with, so one must hardly move.
        """
        if not (subject[1] and subject in self.slow) or subject in self.plan.labels:
            return False
        is_pinned = self._mixing.variances[subject] < TUNING.pinned_variance
        return self.is_rerun or is_pinned or subject not in self.plan.members

    def has_slow_discrete_site(self, _: Any = None) -> bool:
        return any(discrete for _, discrete in self.slow)

    def wants_fits(self, _: Any = None) -> bool:
        return not self._alone and (self.is_rerun or any(map(self.is_stuck_switch, self.slow)))

    def refresh_pays(self, _: Any) -> bool:
        """It does if it can reuse the fit of other jumps, if it is cheap, or if it is needed."""
        plan = self.plan
        choices = [choice for rates in plan.rates.values() for choice in rates]
        has_fit = any(c[0] != Refresh.name and c[2] == FULL_REFIT for c in choices)
        size = sum(self._mixing.counts.get(site_group, 0.0) for site_group in plan.linear)
        is_cheap = size and cost.GRADIENT * (size + 2) <= TUNING.cheap_refresh * sum(plan.attempts)
        return has_fit or bool(is_cheap) or not self.slow.isdisjoint(plan.linear)
