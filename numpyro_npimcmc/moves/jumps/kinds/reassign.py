"""Moves one item to another cluster or to a new one, where labels are numbered as they appear."""

import math
from collections.abc import Iterable

from numpyro_npimcmc.moves.jumps.labels import Relabelling
from numpyro_npimcmc.moves.jumps.proposal import JumpProposal, Offer
from numpyro_npimcmc.moves.jumps.rows import GONE
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.native.records import record

OPENING = 2.0  # the proposal's weight for a new cluster, relative to that for an average item


@record
class Reassign(Relabelling):
    """The item joins a cluster with a probability that follows its affinity, or opens a new one."""

    name, preference = "reassign", 3.0

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(site_group, None) for site_group, (*_, count) in plan.labels.items() if not count]

    def propose(self, proposal: JumpProposal) -> bool:
        labels, rng, item = self.labels, proposal.rng, 0
        if not labels.read(proposal):
            return False
        while labels.items[item] is not proposal.chosen:
            item += 1
        old, total = labels.labels[item], labels.weigh_clusters(item)
        if not total:
            return False
        opening, left = OPENING * total / len(labels.items), labels.sizes[old] - 1
        opens = rng.random() * (total + opening) < opening
        new = labels.rows.size if opens else labels.cluster_at(rng.random() * total)
        if new == old or (opens and not left):
            return False
        there, back = (
            opening if opens else labels.cluster_weights[new],
            labels.cluster_weights[old] if left else opening,
        )
        proposal.log_ratio = math.log(back / there)
        labels.labels[item] = new
        labels.write(proposal, opens, GONE if left else old)
        return True
