"""A Hamiltonian trajectory that gains coordinates as the model reads them.

Smooth coordinates have Gaussian momentum. They are kicked by the gradient of the log weight, and
between kicks (x, p) rotates, which is the exact flow of the stock measure. Discontinuous
coordinates have Laplace momentum and move one at a time, conserving energy exactly (Nishimura,
Dunson and Lu, 2020). The flow of an unread coordinate keeps its distribution and its energy, so the
paper's extension with slice functions comes down to a fresh (x, p) at the first read.
"""

import math
from collections.abc import Callable, Mapping

from numpyro_npimcmc.moves.core import Context, Flight, Point
from numpyro_npimcmc.target import Address

MAX_ENERGY_ERROR = 1000.0

# A kick may be any function of the position without harm to exactness. Capping it keeps a wild
# gradient from throwing a count so far out that the model passes `max_dim`. Rounding it to 2**-10
# hides that the compiler's tiers differ in their last bits, which a chain would amplify.
MAX_KICK = 20.0
_ROUNDER = 1.5 * 2.0**42

Motion = tuple[float, bool]
"""A coordinate's step size, zero if it stays where it is, and whether it is discontinuous."""


class Trajectory(Flight):
    """One flight of ``num_steps`` steps, and as many again for each further chance.

    :param motion: must depend on the address alone, never on the state.
    :param sweeps: whether any coordinate, even one never seen, may be discontinuous.
    :param stretch: a factor on the steps of smooth coordinates.
    :param momentum: what persists from the last trajectory.
    :param refresh: how much of that to renew; the paper's α.
    :param chances: how many strides ahead a discontinuous coordinate looks before it turns around.
    """

    def __init__(
        self,
        context: Context,
        start: Point,
        motion: Callable[[Address], Motion],
        sweeps: bool,
        num_steps: int,
        stretch: float,
        momentum: Mapping[Address, float],
        refresh: float,
        chances: int,
    ) -> None:
        super().__init__(context, start)
        self._motion, self._sweeps, self._stretch = motion, sweeps, stretch
        self.length, self.num_steps, self.diverging = num_steps, 0, False
        self.p: dict[Address, float] = {}
        self.smooth: dict[Address, tuple[float, float, float]] = {}  # step; cosine, sine of a drift
        self.jumpy: dict[Address, float] = {}  # step
        self.bounces: list[tuple[Address, bool]] = []  # each try, and whether it was stopped
        self.first_step: tuple[dict[Address, float], list[float]] | None = None  # x, gradient
        self.halfway: tuple[dict[Address, float], int] | None = None  # x, steps
        self._watched = context.warming_up
        self._reaches = range(1, chances + 1)
        self._initial_energy = 0.0
        self._queue: list[Address] = []  # the rest of the current sweep, last first
        self._swept = 0
        self.began_at = context.effort.evaluations
        for address, value in start.x.items():
            self._launch(address, value, momentum.get(address), refresh)
        self.initial_momentum = self.p.copy()
        if self.gradient is None and self.smooth:
            self.differentiate()
            self.start = start._replace(gradient=self.gradient)

    def extend(self, address: Address) -> float:
        value = self.rng.gauss()
        self._launch(address, value, None, 1.0)
        if self._swept and address in self.jumpy:
            # It takes a random place in this sweep's order. If that is past, it has already moved.
            place = self.rng.randrange(self._swept + len(self._queue) + 1)
            if place <= len(self._queue):
                self._queue.insert(place, address)
            else:
                self._swept += 1
        return value

    def advance(self) -> float:
        lowest = self.start.log_weight - MAX_ENERGY_ERROR
        for left in reversed(range(self.length if self.p else 0)):
            if left == self.length - 1:
                self._kick(0.5)
            self.num_steps += 1
            arrived = self._drift_and_sweep()
            if self._watched and arrived:
                self._leave_marks()
            if not (arrived and self.log_weight > lowest - self._initial_energy):
                self.diverging = self.log_weight != -math.inf  # a wall is no divergence
                return -math.inf
            self._kick(1.0 if left else 0.5)
        x, p = self.x, self.p
        squares = math.hypot(*map(x.__getitem__, p), *map(p.__getitem__, self.smooth)) ** 2
        gain = self._initial_energy - 0.5 * squares - sum(abs(p[a]) for a in self.jumpy)
        self.diverging = not gain + self.log_weight > lowest
        return gain

    def _leave_marks(self) -> None:
        """For warm-up, which learns the most from a first step that diverges."""
        first = self.num_steps == 1 and self.path.addresses == self.start.path.addresses
        if first and self.gradient is not None and math.isfinite(self.log_weight):
            self.first_step = dict(self.x), self.gradient
        if self.num_steps == self.length // 2:
            self.halfway = dict(self.x), self.num_steps

    def _launch(self, address: Address, x: float, p: float | None, refresh: float) -> None:
        step, jumpy = self._motion(address)
        if not step:
            return
        rng = self.rng
        if jumpy:
            # A weighted sum of Laplace variates is not Laplace. But the sign alone sets the motion,
            # and is independent of the size. So the sign persists, and the size is always new.
            keeps = p is not None and rng.random() >= refresh**2
            p = math.copysign(rng.expovariate(1.0), p if p and keeps else rng.random() - 0.5)
            self.jumpy[address] = step
            self._initial_energy += 0.5 * x * x + abs(p)
        else:
            noise, step = rng.gauss(), step * self._stretch
            p = noise if p is None else math.sqrt(1 - refresh**2) * p + refresh * noise
            angle = step / 2 if self._sweeps else step
            self.smooth[address] = step, math.cos(angle), math.sin(angle)
            self._initial_energy += 0.5 * (x * x + p * p)
        self.p[address] = p

    def _drift_and_sweep(self) -> bool:
        if self._sweeps:
            if self.smooth:
                self._drift()
                self.evaluate()
                if not math.isfinite(self.log_weight):
                    return False
            self._sweep()
        if self.smooth:
            self._drift()
            self.differentiate()
        return True

    def _kick(self, share: float) -> None:
        if self.gradient is None:
            return
        p, smooth = self.p, self.smooth
        for address, slope in zip(self.path.addresses, self.gradient):  # noqa: B905
            if slope and address in smooth:
                kick = smooth[address][0] * slope
                if -MAX_KICK < kick < MAX_KICK:
                    p[address] += share * ((kick + _ROUNDER) - _ROUNDER)
                elif kick == kick:  # not NaN
                    p[address] += share * math.copysign(MAX_KICK, kick)

    def _drift(self) -> None:
        x, p = self.x, self.p
        for address, (_, cos, sin) in self.smooth.items():
            position, momentum = x[address], p[address]
            x[address] = cos * position + sin * momentum
            p[address] = cos * momentum - sin * position

    def _sweep(self) -> None:
        x, p, weight, random = self.x, self.p, self.target.weight, self.rng.random
        queue = self._queue = sorted(self.jumpy, key=lambda _: random())
        self.gradient = None
        while queue:
            address = queue.pop()
            self._swept += 1
            if address not in self.path.reads:  # that does not depend on its value, so it may rest
                continue
            old, momentum = x[address], p[address]
            # Steps of many lengths cross both the narrow and the wide features of the posterior.
            stride = math.copysign(self.jumpy[address] * (0.3 + 1.4 * random()), momentum)
            for reach in self._reaches:
                new = x[address] = old + reach * stride
                path, log_weight = weight(x, self.path)
                self.effort.evaluations += 1
                rise = 0.5 * (new * new - old * old) + (self.log_weight - log_weight)
                if moves := -math.inf < rise < abs(momentum):
                    p[address] = math.copysign(abs(momentum) - rise, momentum)
                    self.path, self.log_weight = path, log_weight
                    break
            else:
                x[address], p[address] = old, -momentum
            if self._watched:
                self.bounces.append((address, not moves or reach > 1))
        self._swept = 0
