"""Splits the items that share a label into two groups, or merges two groups."""

import math
from collections.abc import Iterable

from numpyro_npimcmc.moves.jumps.labels import Relabelling
from numpyro_npimcmc.moves.jumps.proposal import JumpProposal, Offer
from numpyro_npimcmc.moves.jumps.rows import GONE
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.native.records import record


@record
class SplitMerge(Relabelling):
    """A random subset leaves a group, and gets a new row. The chance of its size s goes as 1/s, as
    under a Dirichlet process. A group merges into one that its first item has often been with.
    """

    name, wanted = "split", 4.0

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(None, site_group) for site_group in plan.labels]

    def propose(self, proposal: JumpProposal) -> bool:
        if not (self.labels.read(proposal) and self.labels.rows.size):
            return False
        group = proposal.rng.below(self.labels.rows.size)
        if proposal.rng.random() < 0.5:
            return self._split(proposal, group)
        return self._merge(proposal, group)

    def _split(self, proposal: JumpProposal, group: int) -> bool:
        labels, left = self.labels, self.labels.sizes[group]
        if left < 2:
            return False
        ticket, leaving = proposal.rng.random() * _harmonic(left - 1) - 1, 1
        while ticket > 0 and leaving < left - 1:
            leaving += 1
            ticket -= 1 / leaving
        proposal.log_ratio = self._log_odds_of_merge(labels.rows.size, left, leaving)
        for i, label in enumerate(labels.labels):
            if label == group:
                if proposal.rng.random() * left < leaving:
                    labels.labels[i] = labels.rows.size
                    leaving -= 1
                left -= 1
        others = self._weigh_hosts(labels.rows.size)
        proposal.log_ratio += math.log(labels.pulls[group] / others)
        labels.write(proposal, True, GONE)
        return True

    def _merge(self, proposal: JumpProposal, group: int) -> bool:
        labels, leaving = self.labels, self.labels.sizes[group]
        if not 0 < leaving < len(labels.items):
            return False
        others = self._weigh_hosts(group)
        host = labels.pulled_to(proposal.rng.random() * others)
        proposal.log_ratio = math.log(others / labels.pulls[host]) - self._log_odds_of_merge(
            labels.rows.size - 1, leaving + labels.sizes[host], leaving
        )
        for i, label in enumerate(labels.labels):
            if label == group:
                labels.labels[i] = host
        labels.write(proposal, False, group)
        return True

    def _weigh_hosts(self, group: int) -> float:
        labels, first = self.labels, 0
        while labels.labels[first] != group:
            first += 1
        total = labels.weigh_groups(first) - labels.pulls[group]
        labels.pulls[group] = 0.0
        return total

    def _log_odds_of_merge(self, groups: int, size: int, leaving: int) -> float:
        """Over the split that it undoes, its host apart. The numbers are from before the split."""
        subsets = math.lgamma(size + 1) - math.lgamma(leaving + 1) - math.lgamma(size - leaving + 1)
        odds = groups * leaving * _harmonic(size - 1)
        # With a count, the split also chose one of as many places for its row.
        return subsets + math.log(odds / (groups + 1) if self.labels.count is None else odds)


def _harmonic(count: int) -> float:
    total = 0.0
    for i in range(count):
        total += 1 / (i + 1)
    return total
