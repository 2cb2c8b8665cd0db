"""Splits a cluster of items that share a label into two, or merges two clusters."""

import math
from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.labels import Relabelling
from numpyro_npimcmc.moves.jumps.proposal import JumpProposal, Offer
from numpyro_npimcmc.moves.jumps.rows import GONE
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.native.records import record
from numpyro_npimcmc.target import SiteGroup


@record
class SplitMerge(Relabelling):
    """In a split, a random subset leaves a cluster and gets a new row. The probability of its size
    s is proportional to 1/s, as under a Dirichlet process. In a merge, a cluster joins a *host*,
    which is chosen by the affinities of the cluster's first item.
    """

    name, target_acceptances = "split", 4.0

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(None, site_group) for site_group in plan.labels]

    @classmethod
    def site_groups(cls, plan: Plan, argument: Any) -> Iterable[SiteGroup]:
        return [argument]

    def propose(self, proposal: JumpProposal) -> bool:
        if not (self.labels.read(proposal) and self.labels.rows.size):
            return False
        cluster = proposal.rng.below(self.labels.rows.size)
        if proposal.rng.random() < 0.5:
            return self._split(proposal, cluster)
        return self._merge(proposal, cluster)

    def _split(self, proposal: JumpProposal, cluster: int) -> bool:
        labels, left = self.labels, self.labels.sizes[cluster]
        if left < 2:
            return False
        ticket, leaving = proposal.rng.random() * _harmonic(left - 1) - 1, 1
        while ticket > 0 and leaving < left - 1:
            leaving += 1
            ticket -= 1 / leaving
        proposal.log_ratio = self._log_odds_of_merge(labels.rows.size, left, leaving)
        for i, label in enumerate(labels.labels):
            if label == cluster:
                if proposal.rng.random() * left < leaving:
                    labels.labels[i] = labels.rows.size
                    leaving -= 1
                left -= 1
        others = self._weigh_hosts(labels.rows.size)
        proposal.log_ratio += math.log(labels.cluster_weights[cluster] / others)
        labels.write(proposal, True, GONE)
        return True

    def _merge(self, proposal: JumpProposal, cluster: int) -> bool:
        labels, leaving = self.labels, self.labels.sizes[cluster]
        if not 0 < leaving < len(labels.items):
            return False
        others = self._weigh_hosts(cluster)
        host = labels.cluster_at(proposal.rng.random() * others)
        odds = self._log_odds_of_merge(labels.rows.size - 1, leaving + labels.sizes[host], leaving)
        proposal.log_ratio = math.log(others / labels.cluster_weights[host]) - odds
        for i, label in enumerate(labels.labels):
            if label == cluster:
                labels.labels[i] = host
        labels.write(proposal, False, cluster)
        return True

    def _weigh_hosts(self, cluster: int) -> float:
        """Weighs the clusters that this one could merge into. Returns their total weight."""
        labels, first = self.labels, 0
        while labels.labels[first] != cluster:
            first += 1
        total = labels.weigh_clusters(first) - labels.cluster_weights[cluster]
        labels.cluster_weights[cluster] = 0.0
        return total

    def _log_odds_of_merge(self, clusters: int, size: int, leaving: int) -> float:
        """The log odds of proposing a merge against the split that it undoes, without the choice of
        the host. The arguments describe the state before the split.
        """
        subsets = math.lgamma(size + 1) - math.lgamma(leaving + 1) - math.lgamma(size - leaving + 1)
        odds = clusters * leaving * _harmonic(size - 1)
        # With a count, the split also chose among `clusters + 1` places for its row.
        return subsets + math.log(odds / (clusters + 1) if self.labels.count is None else odds)


def _harmonic(count: int) -> float:
    total = 0.0
    for i in range(count):
        total += 1 / (i + 1)
    return total
