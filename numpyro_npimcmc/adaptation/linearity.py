"""Finds the site groups of coordinates in which the log weight is quadratic, or else concave.

Three gradients along a random line tell. A wrong finding costs acceptance and never exactness.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from numpyro_npimcmc.adaptation.probing import held_at
from numpyro_npimcmc.adaptation.statistics import coarse
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.settings import Plan
from numpyro_npimcmc.runtime.walker import Abandoned
from numpyro_npimcmc.target import Address, SiteGroup, Supply

REACH, NEAR = 0.5, 1e-4  # of a line, in the prior's standard deviations
TOLERANCE, HUGE = 1e-4, 1e30
MIN_CURVATURE = 0.5  # with less, the prior is a good enough proposal
MAX_FAILURES = 2
NEWTON_SPACING = 0.1  # in the posterior's standard deviations


class Line(NamedTuple):
    is_quadratic: bool
    is_concave: bool
    curvature: float
    ratios: np.ndarray  # of each coordinate's change of slope to its move
    overflows: bool = False


class Linearity:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._curvatures: dict[SiteGroup, float] = {}  # of those that the data curve
        self._not_quadratic: set[SiteGroup] = set()
        self._failures = Counter[SiteGroup]()  # to be concave
        self._coupled: set[SiteGroup] = set()
        self._has_seen_pairs = False

    def examine(self, point: Point) -> None:
        self._x, self._path = held_at(self._context, point), point.path
        centre = self._evaluate([], np.zeros(0))
        if centre is None or not math.isfinite(centre[0] + sum(centre[1])):
            return
        self._centre, site_groups = centre, dict[SiteGroup, list[int]]()
        for i, address in enumerate(point.path.addresses):
            site_group = self._context.site_group(address)
            if not address.discrete and self._failures[site_group] < MAX_FAILURES:
                site_groups.setdefault(site_group, []).append(i)
        for site_group, positions in site_groups.items():
            line = self._judge(site_group, positions)
            if line.is_concave and line.curvature > MIN_CURVATURE:
                local = line if line.is_quadratic else self._line(positions, NEAR)
                self._curvatures[site_group] = max(local.curvature, MIN_CURVATURE)
        # Each may be linear alone, as the factors of a product are.
        block: list[int] = []
        chosen = [site_group for site_group in self._block() if site_group in site_groups]
        for site_group in sorted(chosen, key=lambda site_group: -len(site_groups[site_group])):
            if not block or self._judge(site_group, block + site_groups[site_group]).is_concave:
                block += site_groups[site_group]
        if len(block) > 1:
            self._has_seen_pairs = True
            one, other = self._line(block).ratios, self._line(block).ratios
            if not np.allclose(one, other, rtol=0.01 if self._is_quadratic else 0.5, atol=0.01):
                self._coupled.update(chosen)

    def conclude(self, plan: Plan) -> Plan:
        spacings = {
            site_group: 1.0
            if self._is_quadratic
            else coarse(NEWTON_SPACING / math.sqrt(self._curvatures[site_group]))
            for site_group in self._block()
        }
        diagonal = self._has_seen_pairs and self._coupled.isdisjoint(spacings)
        return plan._replace(linear=spacings, quadratic=self._is_quadratic, diagonal=diagonal)

    @property
    def _is_quadratic(self) -> bool:
        return not self._not_quadratic.issuperset(self._curvatures)

    def _block(self) -> list[SiteGroup]:
        if self._is_quadratic:
            return [
                site_group
                for site_group in self._curvatures
                if site_group not in self._not_quadratic
            ]
        return [
            site_group
            for site_group in self._curvatures
            if self._failures[site_group] < MAX_FAILURES
        ]

    def _judge(self, site_group: SiteGroup, positions: list[int]) -> Line:
        line = self._line(positions)
        if line.overflows:  # as an exponential does under a vague prior
            line = self._line(positions, REACH / 30)
        self._failures[site_group] += not line.is_concave
        if not line.is_quadratic:
            self._not_quadratic.add(site_group)
        return line

    def _line(self, positions: list[int], reach: float = REACH) -> Line:
        rng = self._context.rng
        u = np.array([rng.choice((-reach, reach)) * (0.5 + rng.random()) for _ in positions])
        behind, ahead = self._evaluate(positions, -u), self._evaluate(positions, u)
        if behind is None or ahead is None:
            return Line(False, False, 0.0, np.zeros(len(u)))
        if not abs(behind[0] + ahead[0] + sum(behind[1]) + sum(ahead[1])) < HUGE:
            return Line(False, False, 0.0, np.zeros(len(u)), overflows=True)
        weights = np.array([behind[0], self._centre[0], ahead[0]])
        slopes = np.array([behind[1], self._centre[1], ahead[1]])[:, positions]
        rises, along, change = np.diff(weights), slopes @ u, slopes[0] - slopes[2]
        slack = TOLERANCE * (1 + np.abs(rises).sum())
        bend = np.abs(np.diff(slopes, 2, axis=0)).max()
        is_affine = bend <= TOLERANCE * (1 + np.abs(change).max())
        # A chord of a concave function is less steep than the slope before it, and steeper after.
        is_concave = np.all(np.diff([along[0], rises[0], along[1], rises[1], along[2]]) <= slack)
        is_quadratic = is_affine and abs(rises.sum() - along[0] - along[2]) <= slack
        curvature = float(change @ u / (2 * u @ u))
        return Line(bool(is_quadratic and is_concave), bool(is_concave), curvature, change / u)

    def _evaluate(self, positions: list[int], u: np.ndarray) -> tuple[float, list[float]] | None:
        """None unless the path stays as it is."""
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
