"""Stages that run a move in warm-up and gather statistics, which Python reads after each round."""

import math
from typing import Any

from numpyro_npimcmc.moves.core import Context, Effort
from numpyro_npimcmc.moves.hamiltonian.trajectory import Trajectory
from numpyro_npimcmc.moves.jumps.sweep import Sweep
from numpyro_npimcmc.moves.point_log import PointLog
from numpyro_npimcmc.moves.stage import Stage
from numpyro_npimcmc.native.records import Floats, Ints, record
from numpyro_npimcmc.runtime.blocks import INTEGERS

DIVERGENCE_PENALTY = 8.0
"""Subtracted from the acceptance probability of a divergent trajectory. Curvature often grows with
the dimension, which the mean acceptance would hide.
"""
SITES_OF_A_PATH = 10  # abandoned runs of this many sites in all cost as much as one recording
RECORDING_TURNS = 3  # see `SweepWatch.spares_recordings`
SURVEY_EVERY = 4  # transitions between two points that the survey sees


@record
class Watch(Stage):
    effort: Effort
    left_at: int  # the chain's evaluations when the move last ended
    log: PointLog

    # These sums, and those of subclasses, cover the round.
    turns: int
    others: int  # evaluations by the other moves

    def __init__(self, context: Context, **fields: Any) -> None:
        super().__init__(trace=context.trace, effort=context.effort, log=PointLog(), **fields)
        self.left_at = context.effort.evaluations

    def begin_turn(self) -> None:
        self.turns += 1
        self.others += self.effort.evaluations - self.left_at


@record
class TrajectoryWatch(Watch):
    """Its log has the start of every trajectory."""

    trajectory: Trajectory
    acceptance: float
    smooth_turns: int  # those that count in `acceptance`
    has_swept: bool  # whether any coordinate was discontinuous
    evaluations_per_step: float
    secants: Floats  # the usable ones, one after another
    secant_sizes: Ints  # for each trajectory; zero if it has none
    changed_path: Ints  # likewise

    def __init__(self, context: Context, trajectory: Trajectory) -> None:
        super().__init__(context, trajectory=trajectory)
        self.secants, self.secant_sizes, self.changed_path = Floats(), Ints(), Ints()

    def clear(self) -> None:
        self.turns = self.others = self.smooth_turns = 0
        self.acceptance, self.evaluations_per_step, self.has_swept = 0.0, 0.0, False
        for vector in (self.secants, self.secant_sizes, self.changed_path):
            vector.clear()

    def apply(self) -> None:
        trajectory = self.trajectory
        self.begin_turn()
        self.log.add(self.trace)
        trajectory.apply()
        self.left_at = self.effort.evaluations
        self.evaluations_per_step += trajectory.evaluations / max(trajectory.num_steps, 1)
        if len(trajectory.smooth):
            self.acceptance += trajectory.accept_prob - DIVERGENCE_PENALTY * trajectory.diverging
            self.smooth_turns += 1
        self.has_swept = self.has_swept or len(trajectory.discontinuous) > 0
        size = 0 if len(trajectory.discontinuous) else len(trajectory.secant)
        for i in range(size):
            self.secants.append(trajectory.secant[i])
        self.secant_sizes.append(size)
        self.changed_path.append(trajectory.changed_path)


@record
class SweepWatch(Watch):
    """The sums for each coordinate are in its `JumpCoordinate`."""

    sweep: Sweep
    # Whether only one transition in `RECORDING_TURNS` may record new paths.
    spares_recordings: bool
    changes_to_report: int  # in each transition
    acceptances_to_report: int
    has_later_discrete: bool  # whether anything has been read before a discrete coordinate
    turn: int  # the number of the present one, from 1

    # Of the transitions that may record.
    evaluations: int
    recordings: float

    def clear(self) -> None:
        self.turns, self.others, self.evaluations, self.recordings = 0, 0, 0, 0.0

    def apply(self) -> None:
        sweep, iteration = self.sweep, self.trace.iteration
        self.begin_turn()
        self._note_drift()
        recordings, sweep.wasted = sweep.graph.recordings, 0
        sweep.avoids_recording = (
            self.spares_recordings and math.fmod(iteration, RECORDING_TURNS) > 0
        )
        sweep.changes_to_report = self.changes_to_report
        sweep.acceptances_to_report = self.acceptances_to_report
        sweep.apply()
        self.left_at = self.effort.evaluations
        if not sweep.avoids_recording:
            self.evaluations += sweep.evaluations
            added = float(sweep.graph.recordings - recordings)
            self.recordings += max(added, sweep.wasted / SITES_OF_A_PATH)
        self._note_values()
        if math.fmod(iteration, SURVEY_EVERY) == 0:
            self.log.add(self.trace)

    def _note_drift(self) -> None:
        """How far the other moves have taken each continuous coordinate since the last turn."""
        self.sweep.arrive()
        self.turn += 1
        for i, it in enumerate(self.sweep.start.coordinates):
            if it.next_turn == self.turn and not it.discrete:
                drift = self.sweep.start_x[i] - it.last_value
                it.drifts, it.squared_drift = it.drifts + 1, it.squared_drift + drift * drift

    def _note_values(self) -> None:
        sweep, position = self.sweep, 0
        for i, it in enumerate(sweep.start.coordinates):
            value = sweep.start_x[i]
            if it.discrete:
                if position == 0:
                    sweep.reset()
                    sweep.compute(INTEGERS)
                value, position = sweep.results[position], position + 1
                self.has_later_discrete = self.has_later_discrete or i > 0
            it.last_value, it.next_turn = value, self.turn + 1
            it.visits, it.total, it.squares = (
                it.visits + 1,
                it.total + value,
                it.squares + value * value,
            )
