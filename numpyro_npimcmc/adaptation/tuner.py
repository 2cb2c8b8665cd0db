"""Warm-up for trajectories: the step size, the length, the metric and the discontinuities."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.adaptation import cost, dependence
from numpyro_npimcmc.adaptation.discontinuities import Discontinuities
from numpyro_npimcmc.adaptation.metric import Secants
from numpyro_npimcmc.adaptation.probing import PROBING_ENDS, held_at
from numpyro_npimcmc.adaptation.statistics import Rounds, Sums, Widths, clip, coarse
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.hamiltonian.metric import PhaseCoordinate
from numpyro_npimcmc.moves.hamiltonian.trajectory import Trajectory
from numpyro_npimcmc.moves.settings import Settings
from numpyro_npimcmc.target import Address, SiteGroup

TARGET_BOUNCE_RATE = 0.45
TRAVEL_RATIO, TRAVEL_RATIO_WITH_ROWS, TRAVEL_RATIO_WITH_SWEEPS = 1.15, 1.4, 1.6
"""Squared distance per step, at the end over halfway. It is 2 in free flight and 1 in diffusion."""
DIVERGENCE_PENALTY = 8.0  # curvature often grows with the dimension, which a mean would hide
USUAL_ACCEPT_PROB, WELL_ACCEPTED = 0.8, 0.85
MIN_SHARE_OF_COST = 0.5
"""A refusal wastes the whole transition, and further steps add only to the trajectory's share of
its cost. So under a dense metric the usual refusals shrink with that share, down to this.
"""
MAX_STRIDE = 1.2
MAX_STEPS = 0.4, 1.6  # the cap lies between these, where a dense metric shows steps to be stable
SAFE_STEP = 0.7
"""It stays stable where the curvature is some times the usual: in the tails of a hierarchy, or
along a direction that the model ignores. On a small model the further steps cost next to nothing.
"""
MIN_LENGTH, MAX_LENGTH, LENGTHS_WITH_SWEEPS = 1.3, 1000, (2.2, 10.0)
LENGTH_WITH_ROWS = 15.0
"""Components that overlap have slow directions, too seldom for a mean to show. So where rows come
and go, trajectories take as long as the rest of a transition, up to this many steps.
"""
SITE_GROUP_WEIGHT = (
    10.0  # in observations: how strongly a coordinate's scale leans on its site group's
)
USEFUL_IF_RENEWED, USEFUL_IF_REDUNDANT = 6.0, 2.5
"""Strides, for a coordinate that jumps renew, and for one that is partly redundant."""
METRIC_ENDS = 0.8  # as a share of warm-up


class Aims(NamedTuple):
    """What the user leaves to warm-up."""

    accept_prob: float | None  # None if the step size is given
    probes: bool  # whether to look for discontinuous coordinates
    # Only then may it hold values and fit a dense metric, for each bars some changes of path.
    with_jumps: bool
    scales: bool
    dense: bool | frozenset[str] | None  # of all sites, of some, or None for where it pays
    max_length: int


class Tuner:
    """Gathers statistics over a round of trajectories, and then changes the settings."""

    def __init__(self, context: Context, settings: Settings, aims: Aims) -> None:
        self.context, self.settings, self._aims = context, settings, aims
        self._rounds, self.others = Rounds(context), cost.OtherMoves(context)
        self._acceptance = [0.0, 0]  # this round's sum and count
        self._log_scales: Sums[Address] = Sums(2)  # weighted sum, weight
        self._strides = Widths(context, TARGET_BOUNCE_RATE, MAX_STRIDE)
        self._reach: Sums[Address] = Sums(2)  # squared distance per step, and its weight
        self._discontinuities = Discontinuities(context)
        self._secants = Secants(aims.dense) if aims.with_jumps and aims.dense is not False else None
        shortcut = context.target.shortcut  # a tempered gradient lacks part of a held prior
        is_cold = shortcut is not None and shortcut.power == 1
        self._may_hold = aims.with_jumps and aims.probes and is_cold
        self._has_discrete, self._sweeps = settings.has_discrete, False
        self._max_step = MAX_STEPS[1]
        self._costs = [0.0, 0.0]  # fading sums: evaluations between trajectories, and in a step

    def begin(self, point: Point) -> None:
        self.settings = self.settings._replace(holds=self._should_hold(point))
        for _ in range(4):
            self._probe(point, most=20)
        self.settings = self.settings._replace(
            discontinuous=self._discontinuities.found, has_discrete=bool(point.path.discrete)
        )

    def learn(self, trajectory: Trajectory, before: Point, point: Point) -> bool:
        """Takes in one transition. Returns whether the settings have changed."""
        iteration, probing = self.context.iteration, self._rounds.progress < PROBING_ENDS
        if trajectory.smooth:
            self._acceptance[0] += (
                trajectory.accept_prob - DIVERGENCE_PENALTY * trajectory.diverging
            )
            self._acceptance[1] += 1
        self._has_discrete |= bool(point.path.discrete)
        self._sweeps |= bool(trajectory.discontinuous)
        if self._secants is not None and trajectory.secant and not trajectory.discontinuous:
            secant = np.frombuffer(trajectory.secant.tobytes())
            self._secants.observe(before.path, secant, trajectory.changed_path)
        self._note_costs(trajectory, point)
        looks = iteration % 4 == 0 and 2 * self._rounds.progress < PROBING_ENDS
        if looks and not self.settings.holds and self._should_hold(point):
            self._discontinuities = Discontinuities(self.context)
            self.settings = Settings(holds=True)
            self.begin(point)
            return True
        if probing and iteration % 2 == 0:
            self._probe(point, most=2)
        if not self._rounds.ends():
            return False
        if probing:
            self.context.site_group.observe(point.path)
        self._retune(trajectory, point)
        self._log_scales.fade(self._rounds.fade)
        self._reach.fade(self._rounds.fade**2)
        self._discontinuities.evidence.fade(self._rounds.fade**0.3 if probing else 1.0)
        self._acceptance, self._sweeps = [0.0, 0], False
        return True

    def _retune(self, trajectory: Trajectory, point: Point) -> None:
        old, length = self.settings, self._length(trajectory.coordinates, trajectory.overhead)
        self._collect(trajectory.coordinates, point)
        blocks = self._blocks(point)
        self.settings = old._replace(
            step_size=self._step_size(trajectory.overhead),
            length=min(length, Settings().length) if blocks and not old.blocks else length,
            scales=self._scales() if self._aims.scales else {},
            strides=self._strides.retune(old.strides, self._rounds),
            discontinuous=self._discontinuities.found,
            has_discrete=self._has_discrete,
            free_growth=trajectory.suggest_growth(),
            blocks=blocks,
            patterns=self.context.site_group.patterns,
        )

    @property
    def _alternates(self) -> bool:
        """Whether trajectories take turns with a plate's sweeps, and each holds the other's values.

        The chain then travels best if they seldom fail and end opposite their start, as in Adler's
        overrelaxation. So steps are short, and the cost of the sweeps buys no further ones.
        """
        return self.settings.holds and bool(self.context.swept) and not self.context.shuffled

    def _should_hold(self, point: Point) -> bool:
        if self.settings.holds or not (
            self._may_hold and dependence.cells_move(self.context, point)
        ):
            return self.settings.holds
        self._may_hold = not dependence.is_walled_in(self.context, point)
        return self._may_hold

    def _probe(self, point: Point, most: int) -> None:
        if self._aims.probes:
            held = functools.cache(lambda: held_at(self.context, point))
            x = held if self.settings.holds else lambda: point.x
            self._discontinuities.probe(point.path, x, self.settings, most)

    def _collect(self, coordinates: Mapping[Address, PhaseCoordinate], point: Point) -> None:
        """Rows that trade their contents get one scale, as any may come to be the narrowest."""
        secants: Sums[Address | SiteGroup] = Sums(2)
        shuffled, refreshed = self.context.shuffled, self.context.refreshed
        pairs = zip(point.path.addresses, point.path.origins, strict=True)
        redundant = {
            self.context.site_group(address) for address, origin in pairs if origin.redundant
        }
        for address, it in coordinates.items():
            secants.add(shuffled.get(address, address), it.moved, it.turned)
        for address, it in coordinates.items():
            if it.tries:
                self._strides.observe(address, it.stops, it.tries)
            if it.secants:
                moved, turned = secants[shuffled.get(address, address)]
                old = math.log(self.settings.scale(address, self.context.site_group(address)))
                new = clip(math.log(moved / turned) / 4, old - 2, min(old + 2, 0.5))
                self._log_scales.add(address, it.secants * new, it.secants)
            it.tries = it.stops = it.secants = it.moved = it.turned = 0.0
            site_group = self.context.site_group(address)
            is_renewed = address in shuffled or site_group in refreshed
            it.useful = (
                USEFUL_IF_REDUNDANT if site_group in redundant else USEFUL_IF_RENEWED * is_renewed
            )

    def _scales(self) -> dict[Any, float]:
        """Scales under which each row of the Hessian has unit length.

        Curvature is local, so unlike the variance it is not misled by distant modes, by changes of
        dimension, or by a chain that has yet to converge.
        """
        site_groups: Sums[SiteGroup] = Sums(2)
        for address, sums in self._log_scales.items():
            site_groups.add(self.context.site_group(address), *sums)
        logs: dict[Any, float] = {
            site_group: total / n for site_group, (total, n) in site_groups.items()
        }
        lean = SITE_GROUP_WEIGHT * self._rounds.progress
        for address, (total, n) in self._log_scales.items():
            share = lean / (n + lean) if n < 3 * lean else 0.0
            logs[address] = share * logs[self.context.site_group(address)] + (1 - share) * total / n
        return {**self.settings.scales, **{key: coarse(math.exp(log)) for key, log in logs.items()}}

    def _blocks(self, point: Point) -> tuple[Any, ...]:
        if self._secants is None or self._sweeps:
            return ()
        if self._rounds.progress > METRIC_ENDS:
            return self.settings.blocks
        window = max(self.context.iteration // 3, 4 * len(point.x) + 8)
        step_cost = 3 * cost.of_evaluation(point.path) + 1
        blocks, stable = self._secants.fit(window, self.context.shuffled, step_cost)
        is_small = self._alternates or (not blocks and 10 * step_cost < cost.TRANSITION)
        is_bold = (self._aims.accept_prob or 1.0) < USUAL_ACCEPT_PROB
        if not is_bold and (is_small or any(origin.redundant for origin in point.path.origins)):
            stable = min(stable, SAFE_STEP)
        self._max_step = coarse(clip(stable, *MAX_STEPS))
        return blocks

    def _step_size(self, overhead: float) -> float:
        (total, count), target = self._acceptance, self._aims.accept_prob
        if target is None or not count:
            return self.settings.step_size
        if self.settings.blocks and target >= USUAL_ACCEPT_PROB and not self.context.shuffled:
            share = max(self.settings.length / (self.settings.length + overhead), MIN_SHARE_OF_COST)
            target = max(target, 1 - (1 - USUAL_ACCEPT_PROB) * share)
        error = total / count - target
        if error > 0 and self._rounds.progress < METRIC_ENDS:  # near 1, acceptance hardly responds
            error *= 1 + 3 * (error / (1 - target)) ** 4
        gain = self._rounds.gain * 0.25 / clip(1 - target, 0.05, 0.25)
        step_size = self.settings.step_size * math.exp(max(gain * error, -1))
        return coarse(clip(step_size, 1e-3, self._max_step))

    def _note_costs(self, trajectory: Trajectory, point: Point) -> None:
        """The more the rest of a transition costs, the less an extra step matters."""
        between = self.others.take() / cost.GRADIENT + cost.spare_evaluations(point.path)
        step = trajectory.evaluations / max(trajectory.num_steps, 1)
        self._costs = [0.98 * self._costs[0] + between, 0.98 * self._costs[1] + step]
        trajectory.overhead = 0.0 if self._alternates else self._costs[0] / max(self._costs[1], 1.0)
        self.others.leave()

    def _length(self, coordinates: Mapping[Address, PhaseCoordinate], overhead: float) -> float:
        """Lengthens trajectories while their second half still adds more distance than it costs.

        The slowest direction is the one that is most steps wide. So each coordinate's distance is
        weighed by its distance in earlier rounds, lest many narrow ones drown a wide one.
        """
        halfway = end = 0.0
        for address, it in coordinates.items():
            if it.travels:
                total, count = self._reach[address]
                weight = total / count if count else it.whole_travel / it.travels
                halfway, end = halfway + weight * it.half_travel, end + weight * it.whole_travel
                self._reach.add(address, it.whole_travel, it.travels)
                it.half_travel = it.whole_travel = it.travels = 0.0
        smooth = TRAVEL_RATIO_WITH_ROWS if self.context.shuffled else TRAVEL_RATIO
        target = TRAVEL_RATIO_WITH_SWEEPS if self._sweeps else smooth
        error = clip(end / halfway, 0.5, 2.0 if self._sweeps else 3.0) - target if halfway else 0.0
        total, count = self._acceptance
        if error < 0 and self.settings.blocks and total > WELL_ACCEPTED * count:
            error = max(3 * error, -1.0)  # the length may date from a worse metric
        length = self.settings.length * math.exp(0.6 * self._rounds.gain * error)
        least, most = LENGTHS_WITH_SWEEPS if self._sweeps else (MIN_LENGTH, math.inf)
        if self.context.shuffled and not self._sweeps:
            least = clip(overhead, least, LENGTH_WITH_ROWS)
        return coarse(min(clip(length, least, most), self._aims.max_length))
