"""Inserts a node above a subtree of a recursion, deletes one, or regrows the subtree."""

from collections.abc import Iterable
from typing import Any

from numpyro_npimcmc.moves.jumps.proposal import JumpCoordinate, JumpProposal, Offer
from numpyro_npimcmc.moves.jumps.sequence import FIRST_DRAWS, KEPT_RUN, SECOND_DRAWS, SequenceEdit
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.native.records import Ints, record
from numpyro_npimcmc.runtime.route import Route

INSERT, DELETE, REGROW = range(3)
SHARE_REGROWN = 0.2  # of proposals; the others insert or delete


@record
class Node(SequenceEdit):
    """Each visit begins a subtree. A new node gets the old subtree as one child, and new subtrees
    as the others. To delete a node is to put one of its children in its place.
    """

    name = "node"

    arity: int  # the most children of a node
    # The recursion's lines, which tell its root from the code after it, at the same depth.
    inside: Ints
    action: int
    child: int  # the index of the child that is kept
    level: int  # the chosen node's depth
    passed: int  # how many children the new node has begun
    kept: int  # the number of coordinates in the kept subtree

    def __init__(
        self, proposal: JumpProposal, plan: Plan, subject: Any, argument: Any, variant: int
    ) -> None:
        super().__init__(proposal, plan, subject, argument, variant)
        self.arity, self.inside = plan.recursions[argument][0], Ints(plan.recursions[argument][1])

    @classmethod
    def offers(cls, plan: Plan) -> Iterable[Offer]:
        return [(None, line) for line in plan.recursions]

    def propose(self, proposal: JumpProposal) -> bool:
        if self.choose_visit(proposal) < 0:
            return False
        rng, position = proposal.rng, self.position
        self.action = REGROW if rng.random() < SHARE_REGROWN else rng.below(2)
        self.child, self.level, self.passed = rng.below(self.arity), self.levels[position], 0
        end = self._end(proposal.start, position)
        run = self._child(end) if self.action == DELETE else position
        if run < 0:
            return False
        run_end = run if self.action == REGROW else self._end(proposal.start, run)
        self.kept = run_end - run
        self.edit(proposal, FIRST_DRAWS if self.action == INSERT else KEPT_RUN, run, run_end, end)
        return True

    def ends_draws(self, proposal: JumpProposal, is_visit: bool) -> bool:
        is_over = self.fed > 0 and self._leaves(proposal.line, proposal.level, is_visit, self.level)
        if self.phase == SECOND_DRAWS:
            if self.action == DELETE and not is_over:
                proposal.abandoned = True
            return is_over
        if is_over:  # the new node lacks that child
            proposal.abandoned = True
        self.passed += is_visit and proposal.level == self.level + 1
        return self.passed > self.child

    def can_return(self, proposal: JumpProposal) -> bool:
        has_run = self.phase > KEPT_RUN or (self.phase == KEPT_RUN and self.cursor == self.run_end)
        if not (has_run and self.arrive(proposal)):
            return False
        end = self._end(proposal.route, self.position)
        if end != self.new_rest or self.action == REGROW:
            return end == self.new_rest
        run = self._child(end) if self.action == INSERT else self.position
        return run == self.new_run and self._end(proposal.route, run) == run + self.kept

    def _leaves(self, line: int, level: int, is_visit: bool, root_level: int) -> bool:
        """Whether a coordinate lies beyond the subtree whose root has that level."""
        if level != root_level:
            return level < root_level
        for known in self.inside:
            if line == known:
                return is_visit
        return True

    def _end(self, route: Route[JumpCoordinate], root: int) -> int:
        """The position after the subtree that begins at ``root``."""
        for i in range(root + 1, len(self.lines)):
            is_visit = self.lines[i] == self.line and route.coordinates[i].opens_site
            if self._leaves(self.lines[i], self.levels[i], is_visit, self.levels[root]):
                return i
        return len(self.lines)

    def _child(self, end: int) -> int:
        """Where the chosen child begins, or -1."""
        passed = 0
        for visit in self.visits:
            if self.position < visit < end and self.levels[visit] == self.level + 1:
                if passed == self.child:
                    return visit
                passed += 1
        return -1
