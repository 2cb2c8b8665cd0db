"""The Hamiltonian move: which trajectory to fly, and what to keep of its momentum."""

import fnmatch
import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any, Literal

from numpyro_npimcmc import arguments
from numpyro_npimcmc.moves.core import Move, Outcome, Point
from numpyro_npimcmc.moves.trajectory import Particle, Trajectory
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
        self._trajectory = flight = Trajectory(self.context, self._make_particle)
        flight.fixed_length = self.num_steps is not None
        flight.refresh, flight.chances = self.momentum_refresh, 1 + self.lookahead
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
        flight, warming_up = self._trajectory, self.context.warming_up
        persists = self.momentum_refresh < 1
        flight.begin_at(point)
        if persists:
            flight.momentum.assign([self._momentum.get(address, math.nan) for address in point.x])
        if warming_up:
            self._tuner.others.arrive()
        chance = flight.run()
        point = flight.landing(flight.start_slopes.tolist() or None)
        if persists:
            pairs = zip(point.x, flight.momentum.tolist(), strict=True)
            self._momentum = {address: p for address, p in pairs if not math.isnan(p)}
        if self._unmatched:
            self._look_for_names()
        if warming_up and self._tuner.learn(flight, point):
            self._adopt(self._tuner.settings)
        step_size = self.step_size or self._settings.step_size
        return Outcome(
            point, flight.accept_prob, chance, flight.diverging, flight.num_steps, step_size
        )

    def _look_for_names(self) -> None:
        sites = {particle.address.site for particle in self._trajectory.jumpy}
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
        self._settings, self._saved_settings, flight = settings, tuple(settings), self._trajectory
        flight.mean_length = self.num_steps or settings.length
        flight.free_growth = settings.free_growth
        if self.discontinuous is None:
            flight.sweeps = bool(settings.jumpy) or (self.moves_discrete and settings.has_discrete)
        else:
            flight.sweeps = bool(self.discontinuous)
        for address, particle in flight.coordinates.items():
            particle.step, particle.jumpy = self._motion(address)

    def _make_particle(self, address: Address) -> Particle:
        step, jumpy = self._motion(address)
        return Particle(step=step, jumpy=jumpy)

    def _motion(self, address: Address) -> tuple[float, bool]:
        settings = self._settings
        if self.discontinuous is None:
            jumpy = address.family in settings.jumpy
        else:
            jumpy = any(matches(address.site, name) for name in self.discontinuous)
        if address.discrete and not jumpy:
            if not self.moves_discrete:
                return 0.0, False
            jumpy = self.discontinuous is None and self._trajectory.sweeps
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
