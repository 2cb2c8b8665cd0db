"""Shares a transition's evaluations among jumps.

Jumps that do one job form a group. Each group claims the attempts that its job seems to need, and
the largest claims are cut until all fit.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpyro_npimcmc.adaptation import cost
from numpyro_npimcmc.adaptation.mixing import Mixing
from numpyro_npimcmc.adaptation.probing import PROBING_ENDS
from numpyro_npimcmc.adaptation.results import HARD, Key, Result, Results
from numpyro_npimcmc.adaptation.statistics import clip
from numpyro_npimcmc.moves.jumps.kinds import KINDS, Refresh, Walk
from numpyro_npimcmc.moves.jumps.proposal import Jump
from numpyro_npimcmc.moves.settings import LOCAL, PLAIN, Choice, Plan
from numpyro_npimcmc.target import Path, SiteGroup

TRIALS_END = 0.8  # as a share of warm-up

# Within a group, as shares of its time.
PLAIN_FLOOR = 0.02  # for the plain jumps reach every state
TRIAL_SHARE = 0.3  # spread evenly, until the trials end
MIN_SHARE = 0.03
MIN_GAIN = 1.3  # in progress, that a form must have over the simpler ones

# Among groups.
MIN_BUDGET = 24.0  # evaluations, however slow they are
MAX_RECORDINGS, MAX_RECORDINGS_EARLY = 2.0, 0.6
"""In a transition. One costs as much as a hundred evaluations, and warm-up meets the most."""
SURPLUS = 3.0
"""A site takes about this many times as long to forget its value as to cross its posterior, for
the rows that it governs must change too.
"""
WALKS = 4.0  # in a transition, for a coordinate that trajectories hardly move
PINNED = 0.03  # a variance below which the data seem to decide a site
ROAMING_SHARE = 0.04  # of the budget, for a kind whose use is unproven or cannot be measured


class Outlook(NamedTuple):
    """What a round of warm-up has shown."""

    path: Path
    others: float  # the evaluations of the other moves in a transition
    novelty: float  # the share of evaluations that take a new recording
    has_joins: bool
    progress: float  # the share of warm-up that is over
    swept: Collection[SiteGroup]  # by another move


@dataclass
class Group:
    subject: SiteGroup | None
    kind: type[Jump]  # the first
    shares: dict[Choice, float]  # of its attempts
    progress: float  # of an attempt
    hope: float
    cost: float  # in evaluations
    size: float = 1.0  # the coordinates that it serves
    attempts: float = 0.0  # first those that it claims, then those that it gets
    weight: float = 2.0  # of its claim

    @property
    def is_easy(self) -> bool:
        plain = sum(share for choice, share in self.shares.items() if choice[2] == PLAIN)
        return self.size <= 1 and plain * self.progress > HARD


class Budget:
    def __init__(
        self, plan: Plan, results: Results, mixing: Mixing, outlook: Outlook, alone: bool
    ) -> None:
        self._plan, self._results, self._mixing = plan, results, mixing
        self._outlook, self._alone = outlook, alone
        self._on_trial = outlook.progress < TRIALS_END
        self._is_final = outlook.progress >= 1  # warm-up has no need of a well-mixed draw
        self._spare = cost.spare_evaluations(outlook.path, outlook.novelty)
        sweep = sum(
            n
            for site_group, n in mixing.counts.items()
            if self._is_ours(site_group) and site_group not in outlook.swept
        )
        self._least = max(
            MIN_BUDGET, self._spare, outlook.others, sweep * (SURPLUS**self._is_final)
        )
        self._total = max(self._least, cost.JUMPS / cost.of_evaluation(outlook.path))

    def share_out(self, offers: Iterable[Key]) -> list[Group]:
        jobs = defaultdict[tuple[SiteGroup | None, Any], list[Choice]](list)
        for subject, choice in offers:
            jobs[subject, None if self._is_ours(subject) else choice[:2]].append(choice)
        groups = [self._group(subject, choices) for (subject, _), choices in jobs.items()]
        for group in groups:
            group.attempts = (
                self._claim(group, group.subject) if group.subject else self._bid(group)
            )
        groups = [group for group in groups if group.attempts]
        self._balance([group for group in groups if self._is_ours(group.subject)])
        for group in groups:
            edits_structure = not (group.subject or group.kind.roams or group.kind is Refresh)
            if edits_structure:
                group.weight = max(other.weight for other in groups)
        self._ration(groups)
        return groups

    def _balance(self, groups: list[Group]) -> None:
        """What is fixed in a transition's cost is best spread over more attempts than seem needed.

        But plain jumps that come easily soon use up what the continuous coordinates allow, and
        then wait for the next trajectory.
        """
        others, claimed = self._outlook.others, sum(g.attempts * g.cost for g in groups)
        if not claimed:
            return
        if others and all(group.is_easy for group in groups):
            factor = clip(max(1.5 * self._spare, MIN_BUDGET) / claimed, 0.5, 2 * SURPLUS)
        else:
            factor = clip(math.sqrt(SURPLUS * (self._spare + others) / claimed), 1, SURPLUS)
        for group in groups:
            group.attempts *= factor

    def _is_ours(self, subject: SiteGroup | None) -> bool:
        """Whether no other move changes it."""
        return subject is not None and (subject[1] or self._alone)

    def _group(self, subject: SiteGroup | None, choices: list[Choice]) -> Group:
        """A jump's time goes as its progress squared, over its cost.

        Progress for its cost alone would favour cheap jumps that only undo each other.
        """
        results = {choice: self._results.of((subject, choice)) for choice in choices}
        if not self._on_trial:
            results = {c: result for c, result in results.items() if _earns_its_form(c, results)}
        costs = {choice: self._cost(choice, result) for choice, result in results.items()}
        merits = {c: (KINDS[c[0]].preference * r.hope) ** 2 / costs[c] for c, r in results.items()}
        attempts = {}
        for choice, merit in merits.items():
            time = merit / sum(merits.values()) + self._on_trial * TRIAL_SHARE / len(merits)
            if choice[2] == PLAIN or self._on_trial or time >= MIN_SHARE:
                attempts[choice] = (time + PLAIN_FLOOR * (choice[2] == PLAIN)) / costs[choice]
        shares = {choice: count / sum(attempts.values()) for choice, count in attempts.items()}
        progress = sum(share * results[choice].progress for choice, share in shares.items())
        hope = sum(share * results[choice].hope for choice, share in shares.items())
        mean_cost = sum(share * costs[choice] for choice, share in shares.items())
        return Group(subject, KINDS[choices[0][0]], shares, progress, hope, mean_cost)

    def _cost(self, choice: Choice, result: Result) -> float:
        evaluation, evaluations = cost.of_evaluation(self._outlook.path), result.evaluations
        if KINDS[choice[0]].roams and (
            result.is_proven(self._outlook.has_joins) or not self._on_trial
        ):
            evaluations += result.misses * cost.RECORDING / evaluation
        guess = 1 if choice[2] < LOCAL else 10
        least = max(cost.of_attempt(self._outlook.path) / evaluation, 0.05)
        return least + (evaluations + guess) / (result.tries + 1)

    def _claim(self, group: Group, subject: SiteGroup) -> float:
        mixing = self._mixing
        count = max(mixing.counts.get(subject, 0.0), 0.01)
        group.size = mixing.emphasised.get(subject) or count
        group.weight = min(count, 1 + math.log(max(count, 1)))
        if subject in self._outlook.swept:
            return 0.2
        if subject[1]:
            # More attempts are no use where the site seems decided, or these jumps never move it.
            # But early on it may only be stuck.
            reach = min(mixing.variances[subject], group.progress * self._total / group.cost)
            share = max(reach / PINNED, 0.3 * (self._outlook.progress < PROBING_ENDS))
            most = max(self._least / 2, share * self._total) / group.cost
            return clip(count * mixing.crossing(subject, self._plan) / group.hope, count / 2, most)
        if self._alone:
            return count
        if group.kind is Walk:
            return WALKS * mixing.backlog[subject]
        # Redraws make up for what the other moves leave undone. A few always look for modes.
        return 0.2 * min(count, 1) + mixing.backlog[subject] * min(1, 1.5 * group.hope)

    def _bid(self, group: Group) -> float:
        """The claim of a kind without a subject."""
        kind, affordable = group.kind, self._total / group.cost
        result = self._results.of((None, next(iter(group.shares))))
        if kind is Refresh:
            return float(group.hope > 0.1)
        if kind.roams and self._on_trial and not result.is_proven(self._outlook.has_joins):
            return clip(ROAMING_SHARE * affordable, 0.2, 10)
        is_idle = result.total_progress < 1 or group.hope * affordable < 0.5
        if kind.roams and is_idle and not self._on_trial:
            return 0.0
        never_moves = result.total_progress < 1 and not self._on_trial
        share = ROAMING_SHARE if never_moves or kind.is_fallback(self._plan, None) else 1.0
        free = 0.0 if kind.roams else self._spare / group.cost
        return min(max(kind.wanted / group.hope, free), share * affordable)

    def _ration(self, groups: list[Group]) -> None:
        budget, outlook = self._total, self._outlook
        if outlook.novelty:
            most = (
                MAX_RECORDINGS_EARLY if outlook.has_joins and not self._is_final else MAX_RECORDINGS
            )
            budget = min(budget, max(most / outlook.novelty, self._spare))
        waiting = sorted(groups, key=lambda group: group.attempts * group.cost / group.weight)
        for i, group in enumerate(waiting):
            due = budget * group.weight / sum(other.weight for other in waiting[i:])
            group.attempts = min(group.attempts, due / group.cost)
            budget -= group.attempts * group.cost


def _earns_its_form(choice: Choice, results: Mapping[Choice, Result]) -> bool:
    simpler = [r.progress for c, r in results.items() if c[:2] == choice[:2] and c[2] < choice[2]]
    return not simpler or results[choice].progress > MIN_GAIN * max(simpler)
