"""Warm-up for trajectories: the step size, the length, the metric and the discontinuities."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.adaptation import cost, dependence
from numpyro_npimcmc.adaptation.discontinuities import Discontinuities
from numpyro_npimcmc.adaptation.metric import Secants
from numpyro_npimcmc.adaptation.probing import PROBING_ENDS, held_at
from numpyro_npimcmc.adaptation.statistics import Rounds, Sums, Widths, clip, coarse
from numpyro_npimcmc.adaptation.watches import TrajectoryWatch
from numpyro_npimcmc.moves.core import Point
from numpyro_npimcmc.moves.hamiltonian.metric import PhaseCoordinate
from numpyro_npimcmc.moves.hamiltonian.trajectory import Trajectory
from numpyro_npimcmc.moves.point_log import Entry, path_finder
from numpyro_npimcmc.moves.settings import Settings
from numpyro_npimcmc.target import Address, Path, SiteGroup

TARGET_BOUNCE_RATE = 0.45  # the share of a discontinuous coordinate's steps that should be refused
TRAVEL_RATIO, TRAVEL_RATIO_WITH_ROWS, TRAVEL_RATIO_WITH_SWEEPS = 1.15, 1.4, 1.6
"""Targets for the squared distance per step at a trajectory's end, over that at its middle.

The ratio is 2 in free flight and 1 in diffusion. The second target applies where jumps move rows,
and the third where there are discontinuous coordinates.
"""
USUAL_ACCEPT_PROB = 0.8  # a user who asks for less gets long steps, without the safeguards below
WELL_ACCEPTED = 0.85  # the acceptance rate above which a dense metric's length may fall quickly
MIN_SHARE_OF_COST = 0.5
"""A rejection wastes the whole transition, while shorter steps add only to the trajectory. So
under a dense metric the target rejection rate is multiplied by the trajectory's share of the
transition's cost, or by this if it is larger.
"""
MAX_STRIDE = 1.2  # a discontinuous coordinate's step, in the prior's standard deviations
STEP_SIZE_CAPS = 0.4, 1.6  # the cap is the longest stable step, clipped to this range
SAFE_STEP = 0.7
"""A step size that stays stable at several times the usual curvature, as in a hierarchy's tails
or along a direction that the model ignores. On a small model the extra steps cost next to nothing.
"""
CHEAP_STEP = 7.5  # microseconds; a model counts as small if its steps take less
MIN_LENGTH, MAX_LENGTH = 1.3, 1000  # the range of the mean number of steps
LENGTHS_WITH_SWEEPS = 2.2, 10.0  # that range if there are discontinuous coordinates
LENGTH_WITH_ROWS = 15.0
"""Overlapping components have slow directions, but too seldom for a mean to show. So where jumps
move rows, trajectories cost at least as much as the rest of a transition, up to this many steps.
"""
SITE_GROUP_WEIGHT = 10.0  # pseudo-observations that shrink a coordinate's scale to its group's
USEFUL_IF_RENEWED, USEFUL_IF_REDUNDANT = 6.0, 2.5
"""The strides beyond which travel is no gain, for a coordinate that jumps redraw or move elsewhere,
and for one of a site with more coordinates than degrees of freedom.
"""
OFTEN_RENEWED, SINGLE_STEP = 0.2, 0.9
"""If each evaluation runs the model, and jumps give independent draws at this rate, a trajectory
has this mean length, which is one step.
"""
COST_FADE = 0.98  # the factor per transition on the running sums of costs
METRIC_ENDS = 0.8  # the share of warm-up after which the dense metrics are fixed


class TuningOptions(NamedTuple):
    """What the user leaves to warm-up."""

    accept_prob: float | None  # None if the step size is given
    probes: bool  # whether to look for discontinuous coordinates
    # Held values and dense metrics each rule out some changes of path, so they need jumps.
    with_jumps: bool
    scales: bool  # whether to adapt the diagonal metric
    # The sites that get a dense metric: all, none, some, or None where it pays.
    dense: bool | frozenset[str] | None
    max_length: int


class Tuner:
    """Gathers statistics over a round of trajectories, and then changes the settings."""

    def __init__(self, trajectory: Trajectory, settings: Settings, options: TuningOptions) -> None:
        context = trajectory.context
        self.context, self.settings, self._options = context, settings, options
        self.rounds, self.watch = Rounds(context), TrajectoryWatch(context, trajectory)
        self._log_scales: Sums[Address] = Sums(2)  # weighted sum, weight
        self._strides = Widths(context, TARGET_BOUNCE_RATE, MAX_STRIDE)
        # For each coordinate: the sum of its travel, and that sum's weight.
        self._reach: Sums[Address] = Sums(2)
        self._discontinuities = Discontinuities(context)
        self._secants = (
            Secants(options.dense) if options.with_jumps and options.dense is not False else None
        )
        shortcut = context.target.shortcut  # a tempered gradient is wrong for held values
        is_cold = shortcut is not None and shortcut.power == 1
        self._may_hold = options.with_jumps and options.probes and is_cold
        self._max_step = STEP_SIZE_CAPS[1]
        # Discounted sums of the evaluations between trajectories, and per step.
        self._costs = [0.0, 0.0]

    def begin(self, point: Point) -> None:
        self.settings = self.settings._replace(holds=self._should_hold(point))
        for _ in range(4):
            self._probe(point, most=20)
        self.settings = self.settings._replace(
            discontinuous=self._discontinuities.found, has_discrete=bool(point.path.discrete)
        )

    def learn(self) -> None:
        """Takes in the round that ends with this transition, and changes the settings."""
        self.rounds.end()
        self.watch.log.add(self.context.trace)
        *starts, last = self.watch.log.take()
        path_of, probing = path_finder(), self.rounds.elapsed < PROBING_ENDS
        point = last.point(path_of(last.blocks))
        self._note_secants(starts, path_of)
        self._note_costs(point)
        probed = [entry for entry in starts if probing and entry.iteration % 2 == 0]
        if not any(
            self._examine(each.point(path_of(each.blocks)), each.iteration) for each in probed
        ):
            if probing:
                self.context.site_group.observe(point.path)
            self._retune(self.watch.trajectory, point)
            self._log_scales.fade(self.rounds.fade)
            self._reach.fade(self.rounds.fade**2)
            self._discontinuities.evidence.fade(self.rounds.fade**0.3 if probing else 1.0)
        self.watch.clear()

    def _note_secants(self, starts: list[Entry], path_of: Callable[[bytes], Path]) -> None:
        watch, first = self.watch, 0
        secants = np.frombuffer(watch.secants.tobytes())
        sizes, changes = watch.secant_sizes.tolist(), watch.changed_path.tolist()
        for start, size, changed in zip(starts, sizes, changes, strict=True):
            if size and self._secants is not None:
                secant = secants[first : (first := first + size)]
                self._secants.observe(path_of(start.blocks), secant, bool(changed))

    def _examine(self, point: Point, iteration: int) -> bool:
        """Probes the weight near a point. Returns True if tuning has had to start again."""
        looks = iteration % 4 == 0 and 2 * self.rounds.elapsed < PROBING_ENDS
        if looks and not self.settings.holds and self._should_hold(point):
            self._discontinuities = Discontinuities(self.context)
            self.settings = Settings(holds=True)
            self.begin(point)
            return True
        self._probe(point, most=2)
        return False

    def _retune(self, trajectory: Trajectory, point: Point) -> None:
        old, length = self.settings, self._length(trajectory.coordinates, trajectory.overhead)
        if cost.is_rerun(point.path) and self.context.renewal_rate > OFTEN_RENEWED:
            length = SINGLE_STEP
        self._collect(trajectory.coordinates, point)
        dense_metrics = self._dense_metrics(point)
        if dense_metrics and not old.dense_metrics:
            length = min(length, Settings().length)
        self.settings = old._replace(
            step_size=self._step_size(trajectory.overhead),
            length=length,
            scales=self._scales() if self._options.scales else {},
            strides=self._strides.retune(old.strides, self.rounds),
            discontinuous=self._discontinuities.found,
            has_discrete=old.has_discrete or any(a.discrete for a in trajectory.coordinates),
            free_growth=trajectory.suggest_growth(),
            dense_metrics=dense_metrics,
            patterns=self.context.site_group.patterns,
        )

    @property
    def _alternates(self) -> bool:
        """Whether trajectories take turns with a plate's sweeps, as in a Gibbs sampler.

        The chain then mixes best if trajectories are seldom rejected and end opposite their start,
        as in Adler's overrelaxation. So steps are short, and the sweeps' cost does not lengthen
        trajectories.
        """
        return self.settings.holds and bool(self.context.swept) and not self.context.shuffled

    def _should_hold(self, point: Point) -> bool:
        if self.settings.holds or not (
            self._may_hold and dependence.intervals_move(self.context, point)
        ):
            return self.settings.holds
        self._may_hold = not dependence.changes_discrete_sites(self.context, point)
        return self._may_hold

    def _probe(self, point: Point, most: int) -> None:
        if self._options.probes:
            held = functools.cache(lambda: held_at(self.context, point))
            x = held if self.settings.holds else lambda: point.x
            self._discontinuities.probe(point.path, x, self.settings, most)

    def _collect(self, coordinates: Mapping[Address, PhaseCoordinate], point: Point) -> None:
        """Moves a round's sums out of the coordinates.

        Rows that swap their values get one scale, since any of them may come to be the narrowest.
        """
        secants: Sums[Address | SiteGroup] = Sums(2)
        shuffled, refreshed = self.context.shuffled, self.context.refreshed
        pairs = zip(point.path.addresses, point.path.origins, strict=True)
        redundant = {
            self.context.site_group(address) for address, origin in pairs if origin.redundant
        }
        for address, it in coordinates.items():
            secants.add(shuffled.get(address, address), it.squared_moves, it.squared_slope_changes)
        for address, it in coordinates.items():
            if it.tries:
                self._strides.observe(address, it.stops, it.tries)
            if it.secants:
                moves, slope_changes = secants[shuffled.get(address, address)]
                old = math.log(self.settings.scale(address, self.context.site_group(address)))
                new = clip(math.log(moves / slope_changes) / 4, old - 2, min(old + 2, 0.5))
                self._log_scales.add(address, it.secants * new, it.secants)
            it.tries = it.stops = it.secants = it.squared_moves = it.squared_slope_changes = 0.0
            site_group = self.context.site_group(address)
            is_renewed = address in shuffled or site_group in refreshed
            it.useful_distance = (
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
        lean = SITE_GROUP_WEIGHT * self.rounds.elapsed
        for address, (total, n) in self._log_scales.items():
            share = lean / (n + lean) if n < 3 * lean else 0.0
            logs[address] = share * logs[self.context.site_group(address)] + (1 - share) * total / n
        return {**self.settings.scales, **{key: coarse(math.exp(log)) for key, log in logs.items()}}

    def _dense_metrics(self, point: Point) -> tuple[Any, ...]:
        if self._secants is None or self.watch.has_swept:
            return ()
        if self.rounds.elapsed > METRIC_ENDS:
            return self.settings.dense_metrics
        window = max(self.context.iteration // 3, 4 * len(point.x) + 8)
        step_cost = 3 * cost.of_evaluation(point.path) + 1
        dense_metrics, stable = self._secants.fit(window, self.context.shuffled, step_cost)
        is_small = self._alternates or (not dense_metrics and step_cost < CHEAP_STEP)
        wants_long_steps = (self._options.accept_prob or 1.0) < USUAL_ACCEPT_PROB
        is_redundant = any(origin.redundant for origin in point.path.origins)
        if (is_small or is_redundant) and not wants_long_steps:
            stable = min(stable, SAFE_STEP)
        self._max_step = coarse(clip(stable, *STEP_SIZE_CAPS))
        return dense_metrics

    def _step_size(self, overhead: float) -> float:
        total, count, target = (
            self.watch.acceptance,
            self.watch.smooth_turns,
            self._options.accept_prob,
        )
        if target is None or not count:
            return self.settings.step_size
        if (
            self.settings.dense_metrics
            and target >= USUAL_ACCEPT_PROB
            and not self.context.shuffled
        ):
            share = max(self.settings.length / (self.settings.length + overhead), MIN_SHARE_OF_COST)
            target = max(target, 1 - (1 - USUAL_ACCEPT_PROB) * share)
        error = total / count - target
        if error > 0 and self.rounds.elapsed < METRIC_ENDS:  # near 1, acceptance hardly responds
            error *= 1 + 3 * (error / (1 - target)) ** 4
        gain = self.rounds.gain * 0.25 / clip(1 - target, 0.05, 0.25)
        step_size = self.settings.step_size * math.exp(max(gain * error, -1))
        return coarse(clip(step_size, 1e-3, self._max_step))

    def _note_costs(self, point: Point) -> None:
        """Updates ``overhead``, the cost of the rest of a transition in steps."""
        watch, fade = self.watch, COST_FADE**self.watch.turns
        between = watch.others / cost.GRADIENT + watch.turns * cost.spare_evaluations(point.path)
        between *= 1 - self.context.renewal_rate
        self._costs = [
            fade * self._costs[0] + between,
            fade * self._costs[1] + watch.evaluations_per_step,
        ]
        overhead = self._costs[0] / max(self._costs[1], 1.0)
        watch.trajectory.overhead = 0.0 if self._alternates else overhead

    def _length(self, coordinates: Mapping[Address, PhaseCoordinate], overhead: float) -> float:
        """Lengthens trajectories while their second half still adds more distance than it costs.

        The slowest direction is the one that is most steps wide. So each coordinate is weighted by
        its distance in earlier rounds, or else many narrow ones would outweigh a wide one.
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
        target = TRAVEL_RATIO_WITH_SWEEPS if self.watch.has_swept else smooth
        error = (
            clip(end / halfway, 0.5, 2.0 if self.watch.has_swept else 3.0) - target
            if halfway
            else 0.0
        )
        total, count = self.watch.acceptance, self.watch.smooth_turns
        if error < 0 and self.settings.dense_metrics and total > WELL_ACCEPTED * count:
            error = max(3 * error, -1.0)  # the length may date from a worse metric
        length = self.settings.length * math.exp(0.6 * self.rounds.gain * error)
        least, most = LENGTHS_WITH_SWEEPS if self.watch.has_swept else (MIN_LENGTH, math.inf)
        if self.context.shuffled and not self.watch.has_swept:
            least = clip(overhead, least, LENGTH_WITH_ROWS)
        return coarse(min(clip(length, least, most), self._options.max_length))
