"""Runs a move with the independent elements of discrete sites summed out, and draws them back.

This is a partially collapsed Gibbs sampler. The move keeps the marginal posterior of the other
sites, and the summed ones then come from their exact conditional. So the chain's state is an
ordinary trace, and nothing outside this move sees a difference.

The ordinary weight of the values that were drawn, over their conditional probability, must equal
the summed weight. That is checked in every transition.
"""

import dataclasses
import fnmatch
import math
from collections.abc import Callable, Sequence
from typing import Any

from numpyro_npimcmc.alerts import CompilerWarning, emit
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.moves.compiled import CompiledProposal
from numpyro_npimcmc.moves.core import Context, Move, Point, StagedMove
from numpyro_npimcmc.moves.intervals import draw_within
from numpyro_npimcmc.moves.ledger import count
from numpyro_npimcmc.moves.plates.move import large_discrete_sites
from numpyro_npimcmc.moves.stage import Stage
from numpyro_npimcmc.moves.trace import Trace
from numpyro_npimcmc.native.primitives import in_python
from numpyro_npimcmc.native.records import Floats, record
from numpyro_npimcmc.runtime.blocks import INTERVALS, WEIGHT, BlockGraph
from numpyro_npimcmc.runtime.route import Coordinate, Route
from numpyro_npimcmc.target import HELD, Summed, Supply, site_group_name

# By how much the two weights may differ: a constant, and a share of the size of their terms.
ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = 1e-4, 1e-6


@record
class DrawingBack(CompiledProposal[Coordinate]):
    """Applies a stage to the summed trace, and completes that to the ordinary one.

    :param reconsider: is called after a transition of warm-up that has needed Python, and after any
        whose check has failed.
    """

    inner: Stage
    summed: Trace
    drawing: BlockGraph
    generation: int  # of the graph, when the summed trace was last made from the ordinary one
    drawn: int  # the number of elements in this transition
    log_chance: float  # of their values
    is_wrong: bool  # whether the check has failed
    has_given_up: bool  # if so, `inner` works on the ordinary trace
    tally: Floats

    def __init__(self, context: Context, target: Summed, reconsider: Callable[[], None]) -> None:
        super().__init__(context, lambda _: Coordinate())
        self.summed, self.drawing = Trace(context.iteration, context.trace.alive), target.drawing
        self.free_growth = 2**40  # it is no proposal, and is never abandoned for its size
        self.tally = context.ledger.tally("summed out")
        self._target, self._reconsider_in_python = target, reconsider

    def project(self, point: Point) -> Point:
        """Sets the summed trace, and returns its point."""
        x = Supply(lambda _: self.context.rng.gauss(), point.x)
        self.summed.point = Point.of(x, *self._target.weight(x))
        self.generation = self.context.graph.generation
        return self.summed.point

    @in_python
    def _project(self) -> None:
        self.project(self.trace.point)
        self.summed.needs_python = True

    @in_python
    def _add_path(self) -> None:
        """The graph may have started afresh since the move came to this path."""
        self._target.weight(Supply(lambda _: 0.0, self.summed.point.x))
        self.summed.needs_python = True

    @in_python
    def _reconsider(self) -> None:
        self._reconsider_in_python()

    def apply(self) -> None:
        trace, summed = self.trace, self.summed
        if self.has_given_up:
            self.inner.apply()
            return
        if self.arrive() or self.generation != self.graph.generation:
            self._project()
        summed.iteration = trace.iteration
        self.inner.apply()
        self._draw_values()
        self.lost = not self._complete()
        count(self.tally, 1, self.leave(1), self.evaluations)
        if self.lost:  # the whole transition is rejected
            self.generation = -1
        trace.report(summed.accept_prob, summed.chance, summed.idle)
        trace.diverging, trace.num_steps = summed.diverging, summed.num_steps
        trace.step_size, trace.kinetic_energy = summed.step_size, summed.kinetic_energy
        trace.needs_python, summed.needs_python = trace.needs_python | summed.needs_python, False
        if self.is_wrong or (self.watched and trace.needs_python):
            self._reconsider()

    def draw(self, coordinate: Coordinate) -> float:
        self.drawn += 1
        return self.rng.random()

    def _draw_values(self) -> None:
        """Assigns the coordinates of the summed trace, and held ones to the summed sites."""
        self.clear()
        known = 0
        for block in self.summed.route.blocks:
            for i in range(len(block.reads)):
                self.assign(self._look_up(block, i), self.summed.x[known])
                known += 1
        self.drawn, self.log_chance, self.frozen, self.abandoned = 0, 0.0, False, False
        route = self.spare_route()
        if not self._walk_drawing(route):
            self._add_path()
            if not self._walk_drawing(route):  # the sites are not summed on this path
                return
        if self.drawn:
            self.log_chance = self.results[0]
            for i in range(self.drawn):
                route.coordinates[known + i].x = self.results[1 + i]

    def _walk_drawing(self, route: Route[Coordinate]) -> bool:
        ordinary, self.graph = self.graph, self.drawing
        found = self.walk(WEIGHT, route)
        self.graph = ordinary
        self.evaluations += 1
        return found

    def _complete(self) -> bool:
        """Checks the weight, and gives the held values coordinates within their intervals.

        Returns False if it cannot, as when an interval is too thin for a float.
        """
        self.frozen = True
        self.weigh(WEIGHT)
        if self.abandoned:
            return False
        # If the graph has started afresh, it may have been corrected since the summed weight.
        self.is_wrong = self.generation == self.graph.generation and not self._weights_agree()
        if self.is_wrong or not math.isfinite(self.log_weight):
            return False
        if self.drawn:
            layout, first = self.route.layout, 0
            self.compute(INTERVALS)
            for coordinate in self.route.coordinates:
                if coordinate.discrete:
                    if abs(coordinate.x) >= HELD:
                        low, high = self.results[first + 1], self.results[first + 2]
                        coordinate.x = draw_within(low, high, self.rng)
                    first += 4
            self.weigh(WEIGHT)
            if not (math.isfinite(self.log_weight) and self.route.layout == layout):
                return False
        self.accept()
        return True

    def _weights_agree(self) -> bool:
        size = abs(self.summed.log_weight) + abs(self.log_chance)
        error = self.log_weight - self.log_chance - self.summed.log_weight
        return abs(error) <= ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * size


class Summing(StagedMove):
    """Sums out each large discrete site that can be summed at the chain's start.

    Warm-up gives that up for good if it turns out not to pay. If nothing is summed, this is just
    ``move``, and saves what that does.

    :param spared: names of sites that are not to be summed. They may hold wildcards.
    """

    def __init__(self, move: Move, spared: Sequence[str] = ()) -> None:
        self.move, self.spared = move, tuple(spared)

    def prepare(self, point: Point, saved: Any) -> None:
        context, shortcut = self.context, self.context.target.shortcut
        self._template, self._sites = self.move, summed_sites(saved)
        target = shortcut.summed if shortcut and shortcut.power == 1 else None
        if target is None or not (self._sites or saved is None):
            self._do_without(point, None if self._sites else saved)
            return
        if saved is None and (names := self._candidates(point)):
            self._sites = target.choose(point.x, names)
        if not self._sites:
            self._do_without(point, None)
            return
        target.use(self._sites)
        for site in self._sites:
            context.ledger.credit(site_group_name(site), "summed out")
        self._target, self._proposal = target, DrawingBack(context, target, self._reconsider)
        inner = dataclasses.replace(context, target=target, trace=self._proposal.summed)
        start = self._proposal.project(point)
        self.move = self._template.for_chain(inner, start, saved and saved["move"])

    def _candidates(self, point: Point) -> list[str]:
        return [
            site
            for site, _ in large_discrete_sites(point.path)
            if not any(site == name or fnmatch.fnmatchcase(site, name) for name in self.spared)
        ]

    def _do_without(self, point: Point, saved: Any) -> None:
        self._sites, self.move = (), self._template.for_chain(self.context, point, saved)

    def save(self) -> Any:
        if not self._sites:
            return self.move.save()
        _ = self._proposal.summed.point  # which holds on to its blocks until the next batch
        return {"summed": self._sites, "move": self.move.save()}

    def stage(self) -> Stage:
        if not self._sites:
            return self.move.stage()
        self.move.context.iteration = self.context.iteration
        self._proposal.inner = self.move.stage()
        return self._proposal.as_stage()

    def _reconsider(self) -> None:
        proposal = self._proposal
        if proposal.is_wrong:
            names = " and ".join(map(repr, self._sites))
            problem = f"The compiler's sum over the values of {names} disagrees with the weight"
            if not self.context.warming_up:
                raise ModelError(
                    f"{problem}, so the draws so far may be wrong. Use `jit=False`, and please "
                    "report this model."
                )
            emit(CompilerWarning(f"{problem}, so they will be sampled instead, which is slower."))
        is_summed = not any(a.site in self._sites for a in proposal.summed.point.path.discrete)
        if proposal.is_wrong or not (self._target.pays and is_summed):
            self._do_without(self.context.trace.point, None)
            proposal.inner, proposal.has_given_up = self.move.stage(), True


def summed_sites(saved: Any) -> tuple[str, ...]:
    """The sites that a chain sums out, from what its move has saved."""
    return saved["summed"] if isinstance(saved, dict) else ()
