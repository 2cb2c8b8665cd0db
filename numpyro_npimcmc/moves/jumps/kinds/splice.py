"""Steps a count, and inserts or removes a row at a random place in all that grows with it."""

from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.kinds.step import Step
from numpyro_npimcmc.moves.jumps.labels import Labels
from numpyro_npimcmc.moves.jumps.proposal import JumpCoordinate, JumpProposal, Offer
from numpyro_npimcmc.moves.jumps.rows import Rows
from numpyro_npimcmc.moves.settings import HOLDING, VARIANTS, Plan
from numpyro_npimcmc.native.records import record


@record
class Splice(Step):
    """Its argument is the site group of labels that index the rows, or None."""

    name, is_local = "splice", False
    # A plain step's progress is partly false, as it often drops the row that it just added.
    preference = 3.0

    rows: Rows
    labels: Labels | None
    place: int
    grows: bool

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.labels = labels = argument and Labels(proposal, plan, argument, variant)
        members = plan.members[subject]
        self.rows = labels.rows if labels else Rows(proposal, plan, members, subject, variant)

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        indexed = [
            (count.site_group, site_group)
            for site_group, (*_, count) in plan.labels.items()
            if count
        ]
        return [*((site_group, None) for site_group in plan.members), *indexed]

    @classmethod
    def variants(cls, subject: Any, argument: Any) -> Iterable[int]:
        return VARIANTS[HOLDING:] if argument else VARIANTS

    def propose(self, proposal: JumpProposal) -> bool:
        rows, labels, direction = self.rows, self.labels, proposal.direction(True)
        if not (self._comes_first(proposal) and self.step(proposal, direction)):
            return False
        if labels is None:
            rows.begin(proposal)
        elif not labels.read(proposal):
            return False
        self.grows = direction > 0
        if not rows.size + self.grows:
            return False
        # The reverse move has as many places.
        self.place = proposal.rng.below(rows.size + self.grows)
        rows.open_or_close(self.place, self.grows)
        if labels is not None:
            labels.growth = direction
            if not labels.follow_rows():
                return False
        rows.rename(proposal)
        if self.grows:
            rows.draw(proposal, self.place)
        else:
            rows.score(proposal, self.place)
        return True

    def supply(self, proposal: JumpProposal, coordinate: JumpCoordinate) -> float:
        return self.rows.supply(proposal, coordinate)

    def can_return(self, proposal: JumpProposal) -> bool:
        labels = self.labels
        if labels is not None:
            return labels.can_return(proposal)
        return self.rows.has_grown(proposal, 1 if self.grows else -1)

    def _comes_first(self, proposal: JumpProposal) -> bool:
        """Whether the count is read before all members. If not, moving rows could change it."""
        for coordinate in proposal.start.coordinates:
            for axis in self.rows.axes:
                if axis.has(coordinate):
                    return False
            if coordinate is proposal.chosen:
                break
        return True
