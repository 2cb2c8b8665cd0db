"""Shares a transition's evaluations among the jumps.

Jumps that serve one purpose form a *pool*: all those on a site group that only jumps move, or else
the variants of one kind. Each pool requests the attempts that it seems to need, and the largest
requests are cut until all fit in the budget.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpyro_npimcmc.adaptation import cost
from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.mixing import Mixing
from numpyro_npimcmc.adaptation.results import Key, Result, Results
from numpyro_npimcmc.adaptation.rules import Rule
from numpyro_npimcmc.adaptation.statistics import clip
from numpyro_npimcmc.moves.jumps.kinds import KINDS, Refresh, Renewal, Shift, Walk
from numpyro_npimcmc.moves.jumps.proposal import Jump
from numpyro_npimcmc.moves.settings import LOCAL_REFIT, PLAIN, Choice, Plan
from numpyro_npimcmc.target import Path, SiteGroup


class RoundSummary(NamedTuple):
    """What the budget needs to know about the last round of warm-up."""

    path: Path
    others: float  # evaluations per transition by the other moves
    recording_rate: float  # the share of evaluations that need a new recording
    has_joins: bool
    elapsed: float  # the share of warm-up that is over
    swept: Collection[SiteGroup]  # the site groups that `Plates` updates


@dataclass
class Pool:
    subject: SiteGroup | None
    rule: Rule  # of its first jump
    shares: dict[Choice, float]  # of its attempts, for each jump
    progress: float  # the mean per attempt; see `Result`
    optimistic: float  # the same, with a prior count
    cost: float  # evaluations per attempt
    size: float = 1.0  # the number of coordinates that it serves
    attempts: float = 0.0  # per transition: first as requested, then as granted
    priority: float = 2.0  # its weight when requests are cut

    @property
    def kind(self) -> type[Jump]:
        return self.rule.kind

    @property
    def is_easy(self) -> bool:
        """Whether it serves a single coordinate, which plain jumps move well."""
        plain = sum(share for choice, share in self.shares.items() if choice[2] == PLAIN)
        return self.size <= 1 and plain * self.progress > TUNING.hard_progress


class Budget:
    def __init__(
        self, plan: Plan, results: Results, mixing: Mixing, summary: RoundSummary, alone: bool
    ) -> None:
        self._plan, self._results, self._mixing = plan, results, mixing
        self._summary, self._alone = summary, alone
        self._is_rerun = cost.is_rerun(summary.path)
        self._has_cheap_misses = summary.has_joins or self._is_rerun
        self._fewest = TUNING.min_budget_if_rerun if self._is_rerun else TUNING.min_budget
        self._on_trial = summary.elapsed < TUNING.trials_end
        self._is_final = summary.elapsed >= 1  # only the draws after warm-up need to mix well
        self._spare = cost.spare_evaluations(summary.path, summary.recording_rate)
        one_each = sum(
            n
            for site_group, n in mixing.counts.items()
            if self._needs_jumps(site_group) and site_group not in summary.swept
        )
        # Both are in evaluations per transition. The budget is the second.
        self._least = max(
            self._fewest, self._spare, summary.others, one_each * (TUNING.surplus**self._is_final)
        )
        self._total = max(self._least, cost.JUMPS / cost.of_evaluation(summary.path))

    def share_out(self, offers: Mapping[Key, Rule]) -> list[Pool]:
        """The pools, each with the attempts per transition that it is granted."""
        self._rules = offers
        purposes = defaultdict[tuple[SiteGroup | None, Any], list[Choice]](list)
        for (subject, choice), rule in offers.items():
            purpose = rule.purpose or (None if self._needs_jumps(subject) else choice[:2])
            purposes[subject, purpose].append(choice)
        pools = [self._pool(subject, choices) for (subject, _), choices in purposes.items()]
        for pool in pools:
            pool.attempts = (
                self._request(pool, pool.subject)
                if pool.subject
                else self._request_without_subject(pool)
            )
        pools = [pool for pool in pools if pool.attempts]
        self._amortise([p for p in pools if self._needs_jumps(p.subject) and not p.rule.attempts])
        for pool in pools:
            edits_structure = not (pool.subject or pool.rule.optional or pool.kind is Refresh)
            if edits_structure:
                pool.priority = max(other.priority for other in pools)
        self._fit_to_budget(pools)
        if not self._on_trial:
            # An accepted renewal is an independent draw, so others matter only where it fails.
            needed = 1 - acceptance_of(Renewal, pools)
            for pool in pools:
                if pool.kind is not Renewal:
                    pool.attempts = max(
                        needed * pool.attempts, min(pool.attempts, TUNING.few_attempts)
                    )
        return pools

    def _amortise(self, pools: list[Pool]) -> None:
        """Scales the requests, so that a transition's fixed cost is spread over more attempts.

        The exception is plain jumps that are easily accepted. They soon explore all that the
        present continuous coordinates allow, and then gain nothing until the next trajectory.
        """
        others, requested = self._summary.others, sum(p.attempts * p.cost for p in pools)
        if not requested:
            return
        if others and all(pool.is_easy for pool in pools):
            factor = clip(max(1.5 * self._spare, self._fewest) / requested, 0.5, 2 * TUNING.surplus)
        else:
            factor = clip(
                math.sqrt(TUNING.surplus * (self._spare + others) / requested), 1, TUNING.surplus
            )
        for pool in pools:
            pool.attempts *= factor

    def _needs_jumps(self, subject: SiteGroup | None) -> bool:
        """Whether jumps alone move this site group."""
        return subject is not None and (subject[1] or self._alone)

    def _pool(self, subject: SiteGroup | None, choices: list[Choice]) -> Pool:
        """Gives each jump a share of the time in proportion to its progress squared over its cost.

        Progress over cost alone would favour cheap jumps that only undo each other.
        """
        results = {choice: self._results.of((subject, choice)) for choice in choices}
        floors = {choice: self._rules[subject, choice].floor for choice in choices}
        if not self._on_trial:
            results = {
                c: result
                for c, result in results.items()
                if floors[c] or _beats_simpler_variants(c, results)
            }
        costs = {choice: self._cost(choice, result) for choice, result in results.items()}
        merits = {
            c: (KINDS[c[0]].preference * r.optimistic) ** 2 / costs[c] for c, r in results.items()
        }
        attempts = {}
        for choice, merit in merits.items():
            time = merit / sum(merits.values()) + self._on_trial * TUNING.trial_share / len(merits)
            if floors[choice] or self._on_trial or time >= TUNING.min_variant_share:
                attempts[choice] = (time + floors[choice]) / costs[choice]
        shares = {choice: count / sum(attempts.values()) for choice, count in attempts.items()}
        progress = sum(share * results[choice].progress for choice, share in shares.items())
        optimistic = sum(share * results[choice].optimistic for choice, share in shares.items())
        mean_cost = sum(share * costs[choice] for choice, share in shares.items())
        return Pool(
            subject, self._rules[subject, choices[0]], shares, progress, optimistic, mean_cost
        )

    def _cost(self, choice: Choice, result: Result) -> float:
        """The mean cost of an attempt, in evaluations."""
        evaluation, evaluations = cost.of_evaluation(self._summary.path), result.evaluations
        if (
            KINDS[choice[0]].explores_prior
            and not self._is_rerun
            and (result.is_proven(self._has_cheap_misses) or not self._on_trial)
        ):
            evaluations += result.misses * cost.RECORDING / evaluation
        guess = 1 if choice[2] < LOCAL_REFIT else 10  # a prior: one attempt of this cost
        least = max(cost.of_attempt(self._summary.path) / evaluation, 0.05)
        return least + (evaluations + guess) / (result.tries + 1)

    def _request(self, pool: Pool, subject: SiteGroup) -> float:
        """Attempts per transition for a pool with a subject. Also sets its size and priority."""
        mixing = self._mixing
        count = max(mixing.counts.get(subject, 0.0), 0.01)
        pool.size = mixing.emphasised_counts.get(subject) or count
        pool.priority = min(count, 1 + math.log(max(count, 1)))
        if pool.rule.attempts:
            return pool.rule.attempts * (1.0 if self._is_final else TUNING.search_factor)
        if subject in self._summary.swept:
            return TUNING.few_attempts
        if subject[1]:
            # More attempts are useless if the data fix the site, or if these jumps never move it.
            # But early in warm-up it may only be stuck.
            reach = min(mixing.variances[subject], pool.progress * self._total / pool.cost)
            share = max(
                reach / TUNING.pinned_variance, 0.3 * (self._summary.elapsed < TUNING.probing_ends)
            )
            most = max(self._least / 2, share * self._total) / pool.cost
            needed = count * mixing.crossing(subject, self._plan) / pool.optimistic
            return clip(needed, count / 2, most)
        if self._alone:
            return count
        if pool.kind in (Walk, Shift):
            return TUNING.walks_if_unmixed * mixing.unmixed_counts[subject]
        # Redraws make up for poor mixing by the other moves. A few always look for other modes.
        unmixed = mixing.unmixed_counts[subject]
        return TUNING.few_attempts * min(count, 1) + unmixed * min(1, 1.5 * pool.optimistic)

    def _request_without_subject(self, pool: Pool) -> float:
        """Attempts per transition for a pool that targets no particular site."""
        kind, affordable = pool.kind, self._total / pool.cost
        result = self._results.of((None, next(iter(pool.shares))))
        if kind is Refresh:
            return float(pool.optimistic > TUNING.min_refresh_progress)
        if pool.rule.optional and self._on_trial and not result.is_proven(self._has_cheap_misses):
            return clip(
                TUNING.exploration_share * affordable, TUNING.few_attempts, TUNING.max_explorations
            )
        is_idle = result.total_progress < 1 or pool.optimistic * affordable < 0.5
        if pool.rule.optional and is_idle and not self._on_trial:
            return 0.0
        never_moves = result.total_progress < 1 and not self._on_trial
        share = TUNING.exploration_share if never_moves else pool.rule.cap
        free = 0.0 if pool.rule.optional else self._spare / pool.cost
        return min(max(kind.target_acceptances / pool.optimistic, free), share * affordable)

    def _fit_to_budget(self, pools: list[Pool]) -> None:
        """Cuts the requests to the budget, by max-min fairness weighted by priority."""
        budget, summary = self._total, self._summary
        if summary.recording_rate:
            most = (
                TUNING.max_recordings_early
                if summary.has_joins and not self._is_final
                else TUNING.max_recordings
            )
            budget = min(budget, max(most / summary.recording_rate, self._spare))
        waiting = sorted(pools, key=lambda pool: pool.attempts * pool.cost / pool.priority)
        for i, pool in enumerate(waiting):
            fair_share = budget * pool.priority / sum(other.priority for other in waiting[i:])
            pool.attempts = min(pool.attempts, fair_share / pool.cost)
            budget -= pool.attempts * pool.cost


def acceptance_of(kind: type[Jump], pools: list[Pool]) -> float:
    """Its acceptance rate if every transition tries it, and otherwise zero."""
    return sum(pool.progress for pool in pools if pool.kind is kind and pool.attempts >= 1)


def _beats_simpler_variants(choice: Choice, results: Mapping[Choice, Result]) -> bool:
    """Whether a jump makes clearly more progress than the simpler variants of its kind."""
    simpler = [r.progress for c, r in results.items() if c[:2] == choice[:2] and c[2] < choice[2]]
    return not simpler or results[choice].progress > TUNING.min_variant_gain * max(simpler)
