"""Finds the site groups in which the log weight is quadratic or, failing that, concave.

These are the *linear* coordinates, which jumps can refit. The graph shows which are quadratic. The
test for concavity compares gradients at three points on a random line. A wrong finding costs
acceptance and never exactness.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.probing import held_at
from numpyro_npimcmc.adaptation.statistics import coarse
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.runtime.structure import Structure
from numpyro_npimcmc.runtime.walker import Abandoned
from numpyro_npimcmc.target import Address, SiteGroup, Supply


class Line(NamedTuple):
    """The shape of the log weight along one line."""

    is_concave: bool
    curvature: float
    ratios: np.ndarray  # for each coordinate, the change in its gradient over its move
    overflows: bool = False


class Linearity:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._curvatures: dict[SiteGroup, float] = {}  # of the concave groups that the data inform
        self._not_quadratic: set[SiteGroup] = set()
        self._failures = Counter[SiteGroup]()  # of the test for concavity
        self._coupled: set[SiteGroup] = set()  # the groups whose Hessian is not diagonal
        self._has_seen_pairs = False

    def examine(self, point: Point, structure: Structure | None) -> None:
        self._x, self._path = held_at(self._context, point), point.path
        centre = self._evaluate([], np.zeros(0))
        if centre is None or not math.isfinite(centre[0] + sum(centre[1])):
            return
        self._centre, site_groups = centre, dict[SiteGroup, list[int]]()
        for i, address in enumerate(point.path.addresses):
            site_group = self._context.site_group(address)
            if not address.discrete and self._failures[site_group] < TUNING.max_concave_failures:
                site_groups.setdefault(site_group, []).append(i)
        for site_group, positions in site_groups.items():
            line = self._judge(site_group, positions, structure)
            if line.is_concave and line.curvature > TUNING.min_curvature:
                is_quadratic = site_group not in self._not_quadratic
                local = line if is_quadratic else self._line(positions, TUNING.local_line_step)
                self._curvatures[site_group] = max(local.curvature, TUNING.min_curvature)
        # Test the groups together too. Each may be linear only alone, as a product's factors are.
        together: list[int] = []
        chosen = [site_group for site_group in self._linear_groups() if site_group in site_groups]
        for site_group in sorted(chosen, key=lambda site_group: -len(site_groups[site_group])):
            joined = together + site_groups[site_group]
            if together and not self._judge(site_group, joined, structure).is_concave:
                continue
            is_large = len(together) > TUNING.large_diagonal
            if is_large and self._is_diagonal(together) and not self._is_diagonal(joined):
                self._failures[site_group] = TUNING.max_concave_failures
                del self._curvatures[site_group]
            else:
                together = joined
        if len(together) > 1:
            self._has_seen_pairs = True
            if not self._is_diagonal(together):
                self._coupled.update(chosen)

    def _is_diagonal(self, positions: list[int]) -> bool:
        one, other = self._line(positions).ratios, self._line(positions).ratios
        return np.allclose(one, other, rtol=0.01 if self._is_quadratic else 0.5, atol=0.01)

    def conclude(self, plan: Plan) -> Plan:
        spacings = {
            site_group: 1.0
            if self._is_quadratic
            else coarse(TUNING.newton_spacing / math.sqrt(self._curvatures[site_group]))
            for site_group in self._linear_groups()
        }
        diagonal = self._has_seen_pairs and self._coupled.isdisjoint(spacings)
        return plan._replace(linear=spacings, quadratic=self._is_quadratic, diagonal=diagonal)

    @property
    def _is_quadratic(self) -> bool:
        """Whether any group is quadratic. If so, the merely concave ones are left out."""
        return not self._not_quadratic.issuperset(self._curvatures)

    def _linear_groups(self) -> list[SiteGroup]:
        if self._is_quadratic:
            return [
                site_group
                for site_group in self._curvatures
                if site_group not in self._not_quadratic
            ]
        return [
            site_group
            for site_group in self._curvatures
            if self._failures[site_group] < TUNING.max_concave_failures
        ]

    def _judge(
        self, site_group: SiteGroup, positions: list[int], structure: Structure | None
    ) -> Line:
        line = self._line(positions)
        if line.overflows:  # as an exponential does under a vague prior
            line = self._line(positions, TUNING.line_step / 30)
        self._failures[site_group] += not line.is_concave
        addresses = {self._path.addresses[i] for i in positions}
        if not (line.is_concave and structure and structure.is_gaussian(addresses)):
            self._not_quadratic.add(site_group)
        return line

    def _line(self, positions: list[int], reach: float = TUNING.line_step) -> Line:
        rng = self._context.rng
        u = np.array([rng.choice((-reach, reach)) * (0.5 + rng.random()) for _ in positions])
        behind, ahead = self._evaluate(positions, -u), self._evaluate(positions, u)
        if behind is None or ahead is None:
            return Line(False, 0.0, np.zeros(len(u)))
        if not abs(behind[0] + ahead[0] + sum(behind[1]) + sum(ahead[1])) < TUNING.overflow:
            return Line(False, 0.0, np.zeros(len(u)), overflows=True)
        weights = np.array([behind[0], self._centre[0], ahead[0]])
        slopes = np.array([behind[1], self._centre[1], ahead[1]])[:, positions]
        rises, along, change = np.diff(weights), slopes @ u, slopes[0] - slopes[2]
        slack = TUNING.concave_tolerance * (1 + np.abs(rises).sum())
        # A chord of a concave function is less steep than the slope before it, and steeper after.
        is_concave = np.all(np.diff([along[0], rises[0], along[1], rises[1], along[2]]) <= slack)
        curvature = float(change @ u / (2 * u @ u))
        return Line(bool(is_concave), curvature, change / u)

    def _evaluate(self, positions: list[int], u: np.ndarray) -> tuple[float, list[float]] | None:
        """The log weight and gradient after moving some coordinates by u. None on another path."""
        x = Supply(_abandon, self._x)
        for position, move in zip(positions, u.tolist(), strict=True):
            x[self._path.addresses[position]] += move
        try:
            path, log_weight, slopes = self._context.target.gradient(x)
        except Abandoned:
            return None
        return (log_weight, slopes) if path.addresses == self._path.addresses else None


def _abandon(_: Address) -> float:
    raise Abandoned
