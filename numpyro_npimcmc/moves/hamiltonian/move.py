"""The Hamiltonian move: which trajectory to run, and what to keep of its momentum."""

import fnmatch
import math
from collections.abc import Collection, Sequence
from typing import Any, Literal

from numpyro_npimcmc._support import arguments
from numpyro_npimcmc.adaptation.tuner import MAX_LENGTH, Tuner, TuningOptions
from numpyro_npimcmc.alerts import ModelWarning, emit
from numpyro_npimcmc.moves.core import Point, StagedMove
from numpyro_npimcmc.moves.hamiltonian.metric import DenseMetric, PhaseCoordinate
from numpyro_npimcmc.moves.hamiltonian.trajectory import Trajectory
from numpyro_npimcmc.moves.settings import Settings, load_trajectories, width_of
from numpyro_npimcmc.moves.stage import Stage
from numpyro_npimcmc.target import Address

MAX_TURN = 5.0
"""The most radians by which a trajectory rotates a coordinate, which is enough to cross its prior.

In a funnel, a longer step would diverge now and then, and warm-up would shorten all the other
steps.
"""
NEAR_CAP = 0.9  # the share of the cap at which the mean length counts as capped


class Hamiltonian(StagedMove):
    """The trajectories of :class:`NPHMC`, which documents the arguments, as a move.

    :param discrete: whether discrete sites move too. If not, follow it with :class:`Jumps`. Warm-up
        may then also choose a dense metric.
    """

    def __init__(
        self,
        *,
        step_size: float | None = None,
        num_steps: int | None = None,
        target_accept_prob: float = 0.8,
        discontinuous: Literal["auto"] | Sequence[str] = "auto",
        momentum_refresh: float = 1.0,
        lookahead: int = 0,
        discrete: bool = True,
        dense_mass: bool | Sequence[Sequence[str]] | None = None,
        max_tree_depth: int | tuple[int, int] | None = None,
        trajectory_length: float | None = None,
        adapt_step_size: bool | None = None,
        adapt_mass_matrix: bool = True,
    ) -> None:
        arguments.flag("discrete", discrete)
        arguments.positive("step_size", step_size, optional=True)
        arguments.integer("num_steps", num_steps, minimum=1, optional=True)
        arguments.positive("target_accept_prob", target_accept_prob, below=1)
        arguments.positive("momentum_refresh", momentum_refresh, up_to=1)
        arguments.integer("lookahead", lookahead, minimum=0)
        arguments.positive("trajectory_length", trajectory_length, optional=True)
        arguments.flag("adapt_step_size", adapt_step_size is None or adapt_step_size)
        arguments.flag("adapt_mass_matrix", adapt_mass_matrix)
        if num_steps and trajectory_length:
            raise ValueError("`num_steps` and `trajectory_length` both set the length. Give one.")
        self.first_step_size = float(step_size or Settings().step_size)
        adapts = step_size is None if adapt_step_size is None else adapt_step_size
        self.step_size = None if adapts else self.first_step_size
        self.trajectory_length = trajectory_length and float(trajectory_length)
        self.max_steps = _max_steps(max_tree_depth)
        self.num_steps = num_steps and int(num_steps)
        self.discontinuous = _site_names(discontinuous)
        self.momentum_refresh, self.lookahead = float(momentum_refresh), int(lookahead)
        self.moves_discrete = discrete
        self.options = TuningOptions(
            accept_prob=float(target_accept_prob) if adapts else None,
            probes=self.discontinuous is None,
            with_jumps=not discrete,
            scales=adapt_mass_matrix,
            dense=_dense_sites(dense_mass, discrete) if adapt_mass_matrix else False,
            max_length=self.max_steps or MAX_LENGTH,
        )

    def prepare(self, point: Point, saved: Any) -> None:
        first = Settings(self.first_step_size)
        settings, momentum = load_trajectories(saved) if saved else (first, {})
        self.context.site_group.patterns = settings.patterns or self.context.site_group.patterns
        self._trajectory = trajectory = Trajectory(self.context, self._make_coordinate)
        trajectory.fixed_length = self.num_steps is not None
        trajectory.refresh, trajectory.chances = self.momentum_refresh, 1 + self.lookahead
        trajectory.max_length = self.max_steps or trajectory.max_length
        self._unmatched = [] if saved else list(self.discontinuous or ())
        if self.context.warming_up or not saved:
            self._tuner = tuner = Tuner(trajectory, settings, self.options)
            self._learning = self.context.learning(self._learn, tuner.rounds.next_end)
            if not saved:
                tuner.begin(point)
            settings = tuner.settings
        self._adopt(settings)
        trajectory.momentum = momentum if self.momentum_refresh < 1 else {}

    def save(self) -> Any:
        if self.context.warming_up:
            self._tuner.watch.log.own_blocks()
        if self._unmatched:
            self._look_for_names()
        return self._saved_settings, self._trajectory.momentum

    def stage(self) -> Stage:
        stage = self._trajectory.as_stage()
        if self.context.warming_up:
            return self._learning.around(self._tuner.watch)
        self._make_room()
        return stage

    def _learn(self) -> int:
        self._tuner.learn()
        self._adopt(self._tuner.settings)
        self._make_room()
        return self._tuner.rounds.next_end

    def _make_room(self) -> None:
        if self._trajectory.is_full():
            self._trajectory.forget()
            self._adopt(self._settings)

    def _look_for_names(self) -> None:
        """Warns about names in ``discontinuous`` that match no site seen in warm-up."""
        sites = {address.site for address in self._trajectory.coordinates}
        self._unmatched = [
            name for name in self._unmatched if not any(matches(s, name) for s in sites)
        ]
        if self._unmatched and self.context.iteration >= max(self.context.num_warmup, 100):
            names, self._unmatched = self._unmatched, []
            emit(
                ModelWarning(
                    f"No site so far matches {names} in `discontinuous`. Check the spelling."
                )
            )

    def _adopt(self, settings: Settings) -> None:
        self._settings, self._saved_settings = settings, tuple(settings)
        trajectory, step_size = self._trajectory, self.step_size or settings.step_size
        trajectory.mean_length = self.num_steps or settings.length
        if self.trajectory_length:
            steps = self.trajectory_length / step_size
            trajectory.mean_length = min(steps, self.options.max_length)
        trajectory.free_growth, trajectory.holds = settings.free_growth, settings.holds
        if self.discontinuous is None:
            trajectory.sweeps = bool(settings.discontinuous) or (
                self.moves_discrete and settings.has_discrete
            )
        else:
            trajectory.sweeps = bool(self.discontinuous)
        for address, coordinate in trajectory.coordinates.items():
            coordinate.step, coordinate.discontinuous = self._motion(address)
        metrics = () if trajectory.sweeps else settings.dense_metrics
        trajectory.dense_metrics.assign(
            [DenseMetric(list(map(trajectory.coordinate, each)), *rest) for each, *rest in metrics]
        )
        trajectory.step_size = step_size
        self.context.ledger.cap = self._cap()

    def _cap(self) -> tuple[int, str] | None:
        """If the mean length is near its cap: the cap, and the site with the smallest scale."""
        scales, most = self._settings.scales, self.options.max_length
        if self.num_steps or self._trajectory.mean_length < NEAR_CAP * most:
            return None
        coordinates = [address for address in self._trajectory.coordinates if not address.discrete]
        known = [key for key in scales if isinstance(key, Address)] or coordinates
        return (most, min(known, key=lambda key: scales.get(key, 1.0)).site) if known else None

    def _make_coordinate(self, address: Address) -> PhaseCoordinate:
        step, discontinuous = self._motion(address)
        if step:
            self.context.ledger.credit(self.context.site_group(address)[0], "trajectory")
        return PhaseCoordinate(step=step, discontinuous=discontinuous, kept=math.nan)

    def _motion(self, address: Address) -> tuple[float, bool]:
        """A coordinate's step size, and whether it is discontinuous."""
        settings, site_group = self._settings, self.context.site_group(address)
        if self.discontinuous is None:
            discontinuous = site_group in settings.discontinuous
        else:
            discontinuous = any(matches(address.site, name) for name in self.discontinuous)
        if address.discrete and not discontinuous:
            if not self.moves_discrete:
                return 0.0, False
            discontinuous = self.discontinuous is None and self._trajectory.sweeps
        if discontinuous:
            return self.step_size or width_of(settings.strides, address, site_group), True
        step = (self.step_size or settings.step_size) * settings.scale(address, site_group)
        if not (self.step_size or self.num_steps or self.trajectory_length or self.moves_discrete):
            step = min(step, MAX_TURN / settings.length)
        return min(step, math.pi / 2), False


def _max_steps(depth: Any) -> int | None:
    """NUTS takes one depth, or a pair for warm-up and sampling. Of a pair, the second is used."""
    depth = depth[1] if isinstance(depth, tuple) and len(depth) == 2 else depth
    arguments.integer("max_tree_depth", depth, minimum=1, optional=True)
    return None if depth is None else 2 ** min(int(depth), 40) - 1


def _dense_sites(dense_mass: Any, alone: bool) -> bool | frozenset[str] | None:
    if isinstance(dense_mass, list) and all(isinstance(g, tuple | list) for g in dense_mass):
        dense_mass = frozenset(name for group in dense_mass for name in group) or False
    elif not isinstance(dense_mass, bool | None):
        raise TypeError(
            "`dense_mass` must be True, False, None or a list of tuples of site names, but it is "
            f"{dense_mass!r}."
        )
    if dense_mass and alone:
        raise ValueError(
            "A dense metric keeps trajectories from some changes of path, which jumps must then "
            "make. Leave out `dense_mass`, or turn jumps on."
        )
    return dense_mass


def _site_names(discontinuous: Any) -> tuple[str, ...] | None:
    if isinstance(discontinuous, str):
        if discontinuous == "auto":
            return None
    elif isinstance(discontinuous, Collection) and all(isinstance(n, str) for n in discontinuous):
        return tuple(discontinuous)
    raise ValueError(
        f'`discontinuous` must be "auto" or a list of site names, but it is {discontinuous!r}.'
    )


def matches(site: str, name: str) -> bool:
    return site == name or fnmatch.fnmatchcase(site, name)
