"""Warm-up for Hamiltonian moves: step sizes, scales, the trajectory's length, and the jumps."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.flight import FREE_GROWTH
from numpyro_npimcmc.moves.probe import finds_jump
from numpyro_npimcmc.moves.trajectory import Particle, Trajectory
from numpyro_npimcmc.moves.warmup import (
    Elsewhere,
    Rounds,
    Sums,
    Widths,
    clip,
    coarse,
    spare_evaluations,
)
from numpyro_npimcmc.target import Address, Family

TARGET_BOUNCE_RATE = 0.45
TRAVEL_RATIO, TRAVEL_RATIO_WITH_SWEEPS = 1.15, 1.6
"""Squared distance per step, at the end over halfway. It is 2 in free flight and 1 in diffusion."""
DIVERGENCE_PENALTY = 8.0  # curvature often grows with the dimension, which a mean would hide
MAX_STRIDE = 1.2
LENGTHS, LENGTHS_WITH_SWEEPS = (1.3, 100.0), (2.2, 10.0)
PROBING_ENDS = 0.6  # as a share of warm-up; the rest tunes the coordinates as they were sorted
FAMILY_WEIGHT = 10.0  # in observations: how strongly a coordinate's scale leans on its family's


class Settings(NamedTuple):
    """Mappings hold addresses and, for coordinates that warm-up never saw, families."""

    step_size: float = 0.3
    length: float = 3.0
    scales: Mapping[Any, float] = {}  # of smooth coordinates
    strides: Mapping[Any, float] = {}  # the steps of discontinuous ones
    jumpy: frozenset[Family] = frozenset()
    has_discrete: bool = False
    free_growth: int = FREE_GROWTH

    def scale(self, address: Address) -> float:
        return self.scales.get(address) or self.scales.get(address.family, 1.0)


class Tuner:
    """Gathers statistics over a round of trajectories, and then changes the settings.

    :param target_accept_prob: None if the step size is given.
    :param probes: whether to look for discontinuous coordinates.
    """

    def __init__(
        self, context: Context, settings: Settings, target_accept_prob: float | None, probes: bool
    ) -> None:
        self.context, self.settings = context, settings
        self._target_accept_prob, self._probes = target_accept_prob, probes
        self._rounds = Rounds(context)
        self._acceptance = [0.0, 0]  # this round's sum and count
        self._log_scales: Sums[Address] = Sums(2)  # weighted sum, weight
        self._strides = Widths(TARGET_BOUNCE_RATE, MAX_STRIDE)
        self._travel = [0.0, 0.0]  # this round's squared distance per step, halfway and at the end
        self._jumps: Sums[Family] = Sums(1)
        self._has_discrete = settings.has_discrete
        self._sweeps = False
        self.others = Elsewhere(context)
        self._costs = [0.0, 0.0]  # fading sums: evaluations between trajectories, and in a step

    def begin(self, point: Point) -> None:
        for _ in range(4):
            self._probe(point, most=20)
        self.settings = self.settings._replace(
            jumpy=self._jumpy(), has_discrete=bool(point.path.discrete)
        )

    def learn(self, trajectory: Trajectory, point: Point) -> bool:
        """Takes in one transition. Returns whether the settings have changed."""
        context = self.context
        if trajectory.smooth:
            self._acceptance[0] += (
                trajectory.accept_prob - DIVERGENCE_PENALTY * trajectory.diverging
            )
            self._acceptance[1] += 1
        self._has_discrete |= bool(point.path.discrete)
        self._sweeps |= bool(trajectory.jumpy)
        self._note_travel(trajectory, point)
        self.others.leave()
        probing = context.iteration < PROBING_ENDS * context.num_warmup
        if probing and context.iteration % 2 == 0:
            self._probe(point, most=2)
        if not self._rounds.ends():
            return False
        self._collect(trajectory.coordinates)
        self.settings = Settings(
            self._step_size(),
            self._length(),
            self._scales(),
            self._strides.retune(self.settings.strides, self._rounds),
            self._jumpy(),
            self._has_discrete,
            trajectory.suggest_growth(),
        )
        self._log_scales.fade(self._rounds.fade)
        self._jumps.fade(self._rounds.fade**0.3 if probing else 1.0)
        self._acceptance, self._travel, self._sweeps = [0.0, 0], [0.0, 0.0], False
        return True

    def _probe(self, point: Point, most: int) -> None:
        if not self._probes:
            return
        rng, families = self.context.rng, dict[Family, list[Address]]()
        for address in point.x:
            if address.discrete:
                continue
            if address in point.path.blind:
                self._jumps[address.family] = [1.0]
            elif self._jumps[address.family][0] < 1.5:  # above that, there is no doubt
                families.setdefault(address.family, []).append(address)
        for family in rng.sample(list(families), min(most, len(families))):
            address = rng.choice(families[family])
            width = max(self.settings.scale(address), self.settings.strides.get(family, 0.0))
            self._jumps.add(
                family, finds_jump(self.context, point, address, rng.gauss(0, 2 * width))
            )

    def _jumpy(self) -> frozenset[Family]:
        return frozenset(family for family, (found,) in self._jumps.items() if found > 0.3)

    def _collect(self, particles: Mapping[Address, Particle]) -> None:
        """Rows that trade their contents get one scale, since any may come to hold the
        narrowest.
        """
        secants: Sums[Address] = Sums(2)
        shuffled = self.context.shuffled
        for address, it in particles.items():
            secants.add(shuffled.get(address, address), it.moved, it.turned)
        for address, it in particles.items():
            if it.tries:
                self._strides.observe(address, it.stops, it.tries)
            if it.secants:
                moved, turned = secants[shuffled.get(address, address)]
                old = math.log(self.settings.scale(address))
                new = clip(math.log(moved / turned) / 4, old - 2, min(old + 2, 0.5))
                self._log_scales.add(address, it.secants * new, it.secants)
            it.tries = it.stops = it.secants = it.moved = it.turned = 0.0
            it.shuffled = address in shuffled

    def _scales(self) -> dict[Any, float]:
        """Scales under which each row of the Hessian has unit length.

        Curvature is local, so unlike the variance it is not misled by distant modes, by changes of
        dimension, or by a chain that has yet to converge.
        """
        families: Sums[Family] = Sums(2)
        for address, sums in self._log_scales.items():
            families.add(address.family, *sums)
        logs: dict[Any, float] = {family: total / n for family, (total, n) in families.items()}
        lean = FAMILY_WEIGHT * self.context.iteration / self.context.num_warmup
        for address, (total, n) in self._log_scales.items():
            share = lean / (n + lean) if n < 3 * lean else 0.0
            logs[address] = share * logs[address.family] + (1 - share) * total / n
        return {**self.settings.scales, **{key: coarse(math.exp(log)) for key, log in logs.items()}}

    def _step_size(self) -> float:
        total, count = self._acceptance
        if self._target_accept_prob is None or not count:
            return self.settings.step_size
        error = total / count - self._target_accept_prob
        gain = self._rounds.gain * 0.25 / clip(1 - self._target_accept_prob, 0.05, 0.25)
        return coarse(clip(self.settings.step_size * math.exp(max(gain * error, -1)), 1e-3, 1.6))

    def _note_travel(self, flown: Trajectory, point: Point) -> None:
        between = self.others.take() + spare_evaluations(point.path)
        step = flown.evaluations / max(flown.num_steps, 1)
        self._costs = [0.98 * self._costs[0] + between, 0.98 * self._costs[1] + step]
        if flown.accept_prob and flown.halfway_steps:
            # The more the rest of a transition costs, the less an extra step matters.
            overhead = self._costs[0] / max(self._costs[1], 1.0)
            marks = (flown.halfway_distance, flown.halfway_steps), (flown.distance, flown.num_steps)
            for i, (squared_distance, steps) in enumerate(marks):
                self._travel[i] += flown.accept_prob * squared_distance / (steps + overhead)

    def _length(self) -> float:
        """Lengthens trajectories while their second half still adds more distance than it costs."""
        halfway, end = self._travel
        target = TRAVEL_RATIO_WITH_SWEEPS if self._sweeps else TRAVEL_RATIO
        error = clip(end / halfway, 0.5, 2.0) - target if halfway else 0.0
        length = self.settings.length * math.exp(0.6 * self._rounds.gain * error)
        return coarse(clip(length, *(LENGTHS_WITH_SWEEPS if self._sweeps else LENGTHS)))
