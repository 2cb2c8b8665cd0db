"""Warm-up for trajectories: the step size, the length, the metric and the discontinuities."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.adaptation import cost, dependence
from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.discontinuities import Discontinuities
from numpyro_npimcmc.adaptation.metric import Secants
from numpyro_npimcmc.adaptation.probing import held_at
from numpyro_npimcmc.adaptation.statistics import Rounds, Sums, Widths, clip, coarse
from numpyro_npimcmc.adaptation.watches import TrajectoryWatch
from numpyro_npimcmc.moves.core import Point
from numpyro_npimcmc.moves.hamiltonian.metric import PhaseCoordinate
from numpyro_npimcmc.moves.hamiltonian.trajectory import Trajectory
from numpyro_npimcmc.moves.point_log import Entry, path_finder
from numpyro_npimcmc.moves.settings import Settings
from numpyro_npimcmc.target import Address, Path, SiteGroup

MAX_LENGTH = 1000  # the most steps of a trajectory, on average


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
        self._strides = Widths(context, TUNING.target_bounce_rate, TUNING.max_stride)
        # For each coordinate: the sum of its travel, and that sum's weight.
        self._reach: Sums[Address] = Sums(2)
        self._discontinuities = Discontinuities(context)
        self._secants = (
            Secants(options.dense) if options.with_jumps and options.dense is not False else None
        )
        shortcut = context.target.shortcut  # a tempered gradient is wrong for held values
        is_cold = shortcut is not None and shortcut.power == 1
        self._may_hold = options.with_jumps and options.probes and is_cold
        self._max_step = TUNING.step_size_caps[1]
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
        path_of, probing = path_finder(), self.rounds.elapsed < TUNING.probing_ends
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
        looks = iteration % 4 == 0 and 2 * self.rounds.elapsed < TUNING.probing_ends
        if looks and not self.settings.holds and self._should_hold(point):
            self._discontinuities = Discontinuities(self.context)
            self.settings = Settings(holds=True)
            self.begin(point)
            return True
        self._probe(point, most=2)
        return False

    def _retune(self, trajectory: Trajectory, point: Point) -> None:
        old, length = self.settings, self._length(trajectory.coordinates, trajectory.overhead)
        length = min(length, self._early_limit(point))
        if cost.is_rerun(point.path) and self.context.renewal_rate > TUNING.often_renewed:
            length = TUNING.single_step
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

    def _early_limit(self, point: Point) -> float:
        affordable = TUNING.early_time / cost.of_step(point.path)
        rising = self._options.max_length * (self.rounds.elapsed / TUNING.metric_ends) ** 2
        return coarse(max(TUNING.early_length, affordable, rising))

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
                TUNING.useful_if_redundant
                if site_group in redundant
                else TUNING.useful_if_renewed * is_renewed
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
        lean = TUNING.site_group_weight * self.rounds.elapsed
        for address, (total, n) in self._log_scales.items():
            share = lean / (n + lean) if n < 3 * lean else 0.0
            logs[address] = share * logs[self.context.site_group(address)] + (1 - share) * total / n
        return {**self.settings.scales, **{key: coarse(math.exp(log)) for key, log in logs.items()}}

    def _dense_metrics(self, point: Point) -> tuple[Any, ...]:
        if self._secants is None or self.watch.has_swept:
            return ()
        if self.rounds.elapsed > TUNING.metric_ends:
            return self.settings.dense_metrics
        window = max(self.context.iteration // 3, 4 * len(point.x) + 8)
        step_cost = cost.of_step(point.path)
        dense_metrics, stable = self._secants.fit(window, self.context.shuffled, step_cost)
        is_small = self._alternates or (not dense_metrics and step_cost < TUNING.cheap_step)
        wants_long_steps = (self._options.accept_prob or 1.0) < TUNING.usual_accept_prob
        is_redundant = any(origin.redundant for origin in point.path.origins)
        if (is_small or is_redundant) and not wants_long_steps:
            stable = min(stable, TUNING.safe_step)
        self._max_step = coarse(clip(stable, *TUNING.step_size_caps))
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
            and target >= TUNING.usual_accept_prob
            and not self.context.shuffled
        ):
            share = max(
                self.settings.length / (self.settings.length + overhead), TUNING.min_share_of_cost
            )
            target = max(target, 1 - (1 - TUNING.usual_accept_prob) * share)
        error = total / count - target
        if (
            error > 0 and self.rounds.elapsed < TUNING.metric_ends
        ):  # near 1, acceptance hardly responds
            error *= 1 + 3 * (error / (1 - target)) ** 4
        gain = self.rounds.gain * 0.25 / clip(1 - target, 0.05, 0.25)
        step_size = self.settings.step_size * math.exp(max(gain * error, -1))
        return coarse(clip(step_size, 1e-3, self._max_step))

    def _note_costs(self, point: Point) -> None:
        """Updates ``overhead``, the cost of the rest of a transition in steps."""
        watch, fade = self.watch, TUNING.cost_fade**self.watch.turns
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
        smooth = TUNING.travel_ratio_with_rows if self.context.shuffled else TUNING.travel_ratio
        target = TUNING.travel_ratio_with_sweeps if self.watch.has_swept else smooth
        error = (
            clip(end / halfway, 0.5, 2.0 if self.watch.has_swept else 3.0) - target
            if halfway
            else 0.0
        )
        total, count = self.watch.acceptance, self.watch.smooth_turns
        if error < 0 and self.settings.dense_metrics and total > TUNING.well_accepted * count:
            error = max(3 * error, -1.0)  # the length may date from a worse metric
        length = self.settings.length * math.exp(0.6 * self.rounds.gain * error)
        least, most = (
            TUNING.lengths_with_sweeps if self.watch.has_swept else (TUNING.min_length, math.inf)
        )
        if self.context.shuffled and not self.watch.has_swept:
            least = clip(overhead, least, TUNING.length_with_rows)
        return coarse(min(clip(length, least, most), self._options.max_length))
