"""Which jumps to try. The dearer ones are for sites that the plain ones leave slow."""

from collections import defaultdict
from collections.abc import Iterator

from numpyro_npimcmc.adaptation.mixing import Mixing
from numpyro_npimcmc.adaptation.results import EASY, HARD, Key, Results
from numpyro_npimcmc.adaptation.statistics import clip
from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.moves.jumps.kinds import KINDS, Refresh, Walk
from numpyro_npimcmc.moves.jumps.proposal import Jump
from numpyro_npimcmc.moves.settings import HOLDING, LOCAL, PLAIN, Plan
from numpyro_npimcmc.target import SiteGroup

SLOW = 25.0  # plain attempts that a discrete site takes to cross its posterior
UNDONE = 0.3  # the share of a continuous one's variance that the other moves leave


class Offers:
    def __init__(self, context: Context, mixing: Mixing, alone: bool) -> None:
        self._context, self._mixing, self._alone = context, mixing, alone
        self._can_hold = context.target.shortcut is not None
        self.slow: set[SiteGroup] = set()

    def find_slow(self, results: Results, plan: Plan) -> None:
        best = defaultdict[SiteGroup | None, float](float)
        for key in results:
            subject, (name, _, form) = key
            if form == PLAIN and name != Walk.name:
                best[subject] = max(best[subject], results.of(key).progress)
        # Rows that trade places range widely, however well each of them mixes.
        shuffled = set(map(self._context.site_group, self._context.shuffled))
        self.slow = {
            site_group
            for site_group in self._mixing.counts.keys() - self._context.swept
            if (
                best[site_group] < self._enough(site_group, plan)
                if site_group[1]
                else self._alone
                or (self._mixing.undone[site_group] > UNDONE and site_group not in shuffled)
            )
        }

    def _enough(self, site_group: SiteGroup, plan: Plan) -> float:
        """The progress of a plain attempt. A count that is stuck has too small a variance."""
        least = HARD if site_group in plan.members else 0.0
        return clip(self._mixing.crossing(site_group, plan) / SLOW, least, EASY)

    def could_refit(self, plan: Plan) -> bool:
        """Whether it is worth looking for linear coordinates."""
        return (
            bool(self.slow or plan.labels or plan.recursions) and self._can_hold and not self._alone
        )

    def under(self, plan: Plan) -> Iterator[Key]:
        for kind in KINDS.values():
            for subject, argument in kind.offers(plan):
                is_slow = self._is_slow(kind, subject, plan)
                is_seen = subject is None or subject in plan.magnitudes
                if not is_seen or (kind.is_fallback(plan, subject) and not is_slow):
                    continue
                forms = list(kind.forms(subject, argument))
                # Trajectories do better than a walk that does not refit.
                is_outdone = kind is Walk and subject and not (subject[1] or self._alone)
                for form in forms[LOCAL if is_outdone else PLAIN :]:
                    is_simplest = form == forms[0] and (form == PLAIN or self._can_hold)
                    if is_simplest or (is_slow and self._suits(form, subject, plan)):
                        yield subject, (kind.name, argument, form)

    def _is_slow(self, kind: type[Jump], subject: SiteGroup | None, plan: Plan) -> bool:
        if subject is not None:
            return subject in self.slow or subject in plan.labels
        if kind is Refresh:
            return not self.slow.isdisjoint(plan.linear)
        return not kind.roams or any(discrete for _, discrete in self.slow)

    def _suits(self, form: int, subject: SiteGroup | None, plan: Plan) -> bool:
        if form == HOLDING:
            return self._can_hold and self._mixing.has_later_discrete
        return bool(plan.linear) and subject not in plan.linear
