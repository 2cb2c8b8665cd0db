"""Metropolis moves on single sites, for what trajectories cross badly or not at all."""

import bisect
import functools
import itertools
import math
from typing import Any

from numpyro_npimcmc.moves.births import Births
from numpyro_npimcmc.moves.cells import step_to_neighbour
from numpyro_npimcmc.moves.core import Move, Outcome, Point, involutive_step
from numpyro_npimcmc.moves.leaps import Leap, Splicer
from numpyro_npimcmc.moves.planning import KINDS, REDRAW, SPLICE, STEP, WALK, Plan, Planner
from numpyro_npimcmc.moves.warmup import width_of
from numpyro_npimcmc.target import Address, Coordinates, Path


class Jumps(Move):
    """The jumps of :class:`NPHMC` as a move: redraw a site, step a count, insert or remove a row.

    Warm-up shares the attempts among sites and kinds by how they fare, and by what other moves in
    the same chain leave undone.
    """

    alone = False  # whether nothing else moves the continuous coordinates
    persistent = False  # whether every coordinate keeps its direction until a rejection

    def prepare(self, point: Point, saved: Any) -> None:
        self._planner = Planner(self.context, Plan(*saved[0]) if saved else Plan(), self.alone)
        self._directions: dict[Address, bool] = saved[1] if saved else {}
        self._cells: tuple[Point | None, list[float]] = None, []
        self._adopt(self._planner.plan)

    def save(self) -> Any:
        return self._saved_plan, self._directions

    def rises(self, x: Coordinates, path: Path, address: Address) -> bool:
        """Whether the direction that persists is that in which the coordinate rises."""
        return True

    def _adopt(self, plan: Plan) -> None:
        self._plan, self._saved_plan, self._births = plan, tuple(plan), Births(plan.births)
        self._cumulative_rates = functools.lru_cache(maxsize=256)(self._accumulate)
        self._log_choice = functools.lru_cache(maxsize=256)(
            lambda path: -math.log(self._cumulative_rates(path)[-1])
        )
        self._splicers = {
            family: Splicer(members, plan.components.get(family))
            for family, members in plan.members.items()
        }

    def _accumulate(self, path: Path) -> list[float]:
        return list(itertools.accumulate(r for a in path.addresses for r in self._plan.rates_of(a)))

    def step(self, point: Point) -> Outcome:
        rng, warming_up = self.context.rng, self.context.warming_up
        attempts = int(self._plan.attempts + rng.random()) if point.x else 0
        accept_prob, chance, directions = 0.0, 0, self._directions.copy()
        if warming_up:
            self._planner.arrive(point)
        for _ in range(attempts):
            cumulative = self._cumulative_rates(point.path)
            index, kind = divmod(
                bisect.bisect(cumulative, rng.random() * cumulative[-1]), len(KINDS)
            )
            address = point.path.addresses[index]
            # A count that keeps its direction crosses its range in about half the attempts.
            lifted = kind == SPLICE or (self.persistent and kind != REDRAW)
            direction = directions.setdefault(address, rng.random() < 0.5) if lifted else None
            leap = self._leap(point, address, kind, direction)
            outcome = Outcome(point, 0.0) if leap is None else involutive_step(leap)
            if lifted and not outcome.chance:
                directions[address] = not direction
            if warming_up:
                self._planner.observe(address, kind, leap, outcome.accept_prob)
            point, chance = outcome.point, max(chance, outcome.chance)
            accept_prob += outcome.accept_prob / attempts
        if directions:
            self._directions = {a: directions[a] for a in point.x if a in directions}
        if warming_up and self._planner.learn(point):
            self._adopt(self._planner.plan)
        return Outcome(point, accept_prob, chance)

    def _leap(
        self, point: Point, address: Address, kind: int, direction: bool | None
    ) -> Leap | None:
        """None for a proposal that is known to be refused."""
        rng, births, old = self.context.rng, self._births, point.x[address]
        edges = self._edges(point, address) if address.discrete else None
        up = None if direction is None else direction == self.rises(point.x, point.path, address)
        if edges and kind in (STEP, SPLICE):
            step = step_to_neighbour(edges, up, rng)
            if step is None:
                return None
            value, log_ratio = step
        elif kind == WALK:
            noise = rng.gauss(0, width_of(self._plan.widths, address))
            value = old + (noise if up is None else abs(noise) if up else -abs(noise))
            log_ratio = 0.5 * (old * old - value * value)
        else:
            value = births.draw(address, rng)
            log_ratio = births.log_density(address, old) - births.log_density(address, value)
        leap = Leap(self.context, point, address, value, log_ratio, births, self._log_choice)
        if kind == SPLICE:
            if not self._splicers[address.family].splice(leap, address):
                return None
        elif edges and edges[1] < value < edges[2]:
            leap.reweighs = False
        if up is not None:
            fits = leap.can_return or (lambda _: True)
            leap.can_return = lambda it: (
                fits(it) and up == (direction == self.rises(it.x, it.path, address))
            )
        return leap

    def _edges(self, point: Point, address: Address) -> list[float]:
        if self._cells[0] is not point:
            self._cells = point, self.context.target.cells(point.x, point.path)
        first = 4 * point.path.discrete.index(address)
        return self._cells[1][first : first + 4]
