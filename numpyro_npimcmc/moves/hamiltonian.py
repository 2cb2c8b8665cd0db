"""The Hamiltonian move: which trajectory to fly, and what to keep of its momentum."""

import fnmatch
import functools
import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any, Literal

from numpyro_npimcmc import arguments
from numpyro_npimcmc.moves.core import Move, Outcome, Point, involutive_step
from numpyro_npimcmc.moves.trajectory import Motion, Trajectory
from numpyro_npimcmc.moves.tuning import Settings, Tuner
from numpyro_npimcmc.moves.warmup import width_of
from numpyro_npimcmc.target import Address


class Hamiltonian(Move):
    """The trajectories of :class:`NPHMC`, which documents the arguments, as a move.

    :param discrete: whether discrete sites move too. If not, follow it with :class:`Jumps`.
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
    ) -> None:
        arguments.flag("discrete", discrete)
        arguments.positive("step_size", step_size, optional=True)
        arguments.integer("num_steps", num_steps, minimum=1, optional=True)
        arguments.positive("target_accept_prob", target_accept_prob, below=1)
        arguments.positive("momentum_refresh", momentum_refresh, up_to=1)
        arguments.integer("lookahead", lookahead, minimum=0)
        self.step_size = step_size and float(step_size)
        self.num_steps = num_steps and int(num_steps)
        self.target_accept_prob = float(target_accept_prob)
        self.discontinuous = _site_names(discontinuous)
        self.momentum_refresh, self.lookahead = float(momentum_refresh), int(lookahead)
        self.moves_discrete = discrete

    def prepare(self, point: Point, saved: Any) -> None:
        self._momentum: dict[Address, float] = saved[1] if saved else {}
        self._tuner = Tuner(
            self.context,
            Settings(*saved[0]) if saved else Settings(),
            None if self.step_size else self.target_accept_prob,
            probes=self.discontinuous is None,
        )
        self._unmatched = [] if saved else list(self.discontinuous or ())
        if not saved:
            self._tuner.begin(point)
        self._adopt(self._tuner.settings)

    def save(self) -> Any:
        return self._saved_settings, self._momentum

    def step(self, point: Point) -> Outcome:
        rng = self.context.rng
        num_steps = self.num_steps or max(1, round(self._settings.length * rng.uniform(0.5, 1.5)))
        stretch = rng.uniform(0.7, 1.3)  # with a fixed step, a trajectory might return to its start
        trajectory = Trajectory(
            self.context,
            point,
            self._motions,
            self._sweeps,
            num_steps,
            stretch,
            self._momentum,
            self.momentum_refresh,
            1 + self.lookahead,
        )
        point, accept_prob, chance, *_ = involutive_step(trajectory, 1 + self.lookahead)
        if self.momentum_refresh < 1:
            p, sign = (trajectory.p, 1) if chance else (trajectory.initial_momentum, -1)
            self._momentum = {address: sign * p[address] for address in point.x if address in p}
        if self._unmatched:
            self._look_for_names(trajectory)
        if self.context.warming_up and self._tuner.learn(trajectory, point, accept_prob):
            self._adopt(self._tuner.settings)
        step_size = self.step_size or self._settings.step_size
        return Outcome(
            point, accept_prob, chance, trajectory.diverging, trajectory.num_steps, step_size
        )

    def _look_for_names(self, trajectory: Trajectory) -> None:
        sites = {address.site for address in trajectory.jumpy}
        self._unmatched = [
            name for name in self._unmatched if not any(matches(s, name) for s in sites)
        ]
        if self._unmatched and self.context.iteration + 1 >= max(self.context.num_warmup, 100):
            names, self._unmatched = self._unmatched, []
            warnings.warn(
                f"No site so far matches {names} in `discontinuous`. Check the spelling.",
                stacklevel=2,
            )

    def _adopt(self, settings: Settings) -> None:
        self._settings, self._saved_settings = settings, tuple(settings)
        self._motions = functools.lru_cache(maxsize=100_000)(self._motion)
        if self.discontinuous is None:
            self._sweeps = bool(settings.jumpy) or (self.moves_discrete and settings.has_discrete)
        else:
            self._sweeps = bool(self.discontinuous)

    def _motion(self, address: Address) -> Motion:
        settings = self._settings
        if self.discontinuous is None:
            jumpy = address.family in settings.jumpy
        else:
            jumpy = any(matches(address.site, name) for name in self.discontinuous)
        if address.discrete and not jumpy:
            if not self.moves_discrete:
                return 0.0, False
            jumpy = self.discontinuous is None and self._sweeps
        if jumpy:
            return self.step_size or width_of(settings.strides, address), True
        step = (self.step_size or settings.step_size) * settings.scale(address)
        return min(step, math.pi / 2), False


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
