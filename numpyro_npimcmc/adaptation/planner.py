"""Warm-up for jumps: gathers statistics over a round of transitions, and then changes the plan."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from numpyro_npimcmc.adaptation import cost, rules
from numpyro_npimcmc.adaptation.budget import Budget, Pool, RoundSummary, acceptance_of
from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.diagnosis import Diagnosis
from numpyro_npimcmc.adaptation.fitting import fit_births
from numpyro_npimcmc.adaptation.mixing import Mixing
from numpyro_npimcmc.adaptation.results import Key, Results
from numpyro_npimcmc.adaptation.statistics import Rounds, Sums, Widths, coarse
from numpyro_npimcmc.adaptation.survey import Survey
from numpyro_npimcmc.adaptation.watches import SweepWatch
from numpyro_npimcmc.moves.jumps.kinds import KINDS, Recall, Redraw, Refresh, Renewal, Splice, Walk
from numpyro_npimcmc.moves.jumps.sequence import SequenceEdit
from numpyro_npimcmc.moves.jumps.sweep import Option, Sweep
from numpyro_npimcmc.moves.point_log import path_finder
from numpyro_npimcmc.moves.settings import FULL_REFIT, LOCAL_REFIT, PLAIN, Choice, Plan


class Planner:
    """:param alone: whether there are no trajectories to move the continuous coordinates."""

    def __init__(self, sweep: Sweep, plan: Plan, alone: bool) -> None:
        context = sweep.context
        self.plan, self._context, self._alone = plan, context, alone
        self.survey, self._mixing = Survey(context, plan), Mixing(context.site_group)
        self._diagnosis, self._results = Diagnosis(context, self._mixing, alone), Results()
        self.rounds, self.watch = Rounds(context), SweepWatch(context, sweep=sweep)
        self._walks = Widths(context, TUNING.walk_rejection_rate, TUNING.max_walk)
        # All evaluations, and those that needed a new recording.
        self._evaluations: Sums[None] = Sums(2)
        self._instruct_watch()

    def instruct(self, option: Option, key: Key) -> None:
        """Sets what warm-up wants from a jump during the next round."""
        subject, (name, argument, variant) = key
        kind, result = KINDS[name], self._results.of(key)
        option.on_trial = kind.explores_prior and not result.is_proven(
            self._context.graph.has_joins
        )
        option.reports = issubclass(kind, Splice | SequenceEdit)
        if kind is Walk:
            # A variant that does far worse than the full refit would make steps too short for it.
            fullest = self._results.of((subject, (name, argument, FULL_REFIT)))
            option.tunes_width = (
                variant < LOCAL_REFIT or 2 * result.optimistic >= fullest.optimistic
            )

    def _instruct_watch(self) -> None:
        watch, elapsed = self.watch, self.rounds.elapsed
        watch.spares_recordings = bool(self.plan.recursions) and elapsed > TUNING.settled
        watch.acceptances_to_report = TUNING.max_reports if elapsed < TUNING.first_looks else 1
        watch.changes_to_report = watch.acceptances_to_report * self.survey.is_open

    def learn(self, options: Mapping[Key, Option]) -> None:
        """Takes in the round that ends with this transition, and changes the plan."""
        watch, sweep, path_of = self.watch, self.watch.sweep, path_finder()
        self.rounds.end()
        watch.log.add(self._context.trace)
        *surveyed, point = [entry.point(path_of(entry.blocks)) for entry in watch.log.take()]
        for each in surveyed:
            self.survey.observe_state(each, self.plan)
        self._collect(sweep, options)
        others = watch.others / self.rounds.length
        evaluations, recorded = self._evaluations[None]
        plan = self._mixing.conclude(self.plan, self.rounds.length, others)._replace(
            free_growth=sweep.suggest_growth(),
            patterns=self._context.site_group.patterns,
            widths=self._walks.retune(self.plan.widths, self.rounds),
            births=fit_births(self._mixing.values, self._context.site_group),
        )
        if self.rounds.elapsed > TUNING.burn_in:
            self._diagnosis.find_slow(self._results, plan)
        self._diagnosis.is_rerun = cost.is_rerun(point.path)
        self._diagnosis.plan = plan = self.survey.conclude(plan, point, self._diagnosis)
        recording_rate = recorded / evaluations if evaluations else 0.0
        summary = RoundSummary(
            point.path,
            others,
            recording_rate,
            self._context.graph.has_joins,
            self.rounds.elapsed,
            self._context.swept,
        )
        budget = Budget(plan, self._results, self._mixing, summary, self._alone)
        self._adopt(plan, budget.share_out(dict(rules.assign(self._diagnosis))))
        for sums in (self._results, self._evaluations, self._mixing):
            sums.fade(self.rounds.fade)
        watch.clear()
        self._instruct_watch()

    def _collect(self, sweep: Sweep, options: Mapping[Key, Option]) -> None:
        self._mixing.collect(sweep.coordinates)
        self._mixing.has_later_discrete = self.watch.has_later_discrete
        self._evaluations.add(None, self.watch.evaluations, self.watch.recordings)
        for key, option in options.items():
            self._results.observe(key, option)
        for address, coordinate in sweep.coordinates.items():
            if coordinate.walks:
                self._walks.observe(address, coordinate.refusals, coordinate.walks)
                coordinate.refusals = coordinate.walks = 0.0

    def _adopt(self, plan: Plan, pools: list[Pool]) -> None:
        rates, attempts = defaultdict[Any, dict[Choice, float]](dict), [0.0, 0.0]
        refreshed = self._context.refreshed
        refreshed.clear()
        whole = (Renewal,) if plan.unfitted else (Renewal, Recall)
        self._context.renewal_rate = max(acceptance_of(kind, pools) for kind in whole)
        for pool in pools:
            for choice, share in pool.shares.items():
                rates[pool.subject][choice] = coarse(share * pool.attempts / pool.size)
                attempts[choice[2] != PLAIN] += share * pool.attempts * bool(pool.subject)
            if pool.kind is Refresh and pool.progress > TUNING.refreshing:
                refreshed.update(plan.linear)
            # The mean over several coordinates could hide a slow one.
            is_single = pool.kind is Redraw and pool.size <= 1
            if pool.subject and is_single and pool.progress > TUNING.refreshing:
                refreshed.add(pool.subject)
        plain, holding = coarse(max(attempts[0], TUNING.few_attempts)), coarse(attempts[1])
        self.plan = plan._replace(rates=dict(rates), attempts=(plain, holding))
