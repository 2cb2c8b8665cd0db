"""A Hamiltonian trajectory that gains coordinates as the model reads them.

Smooth coordinates have Gaussian momentum. They are kicked by the gradient of the log weight, and
between kicks (x, p) rotates, which is the exact flow of the stock measure. Discontinuous
coordinates have Laplace momentum and move one at a time, conserving energy exactly (Nishimura,
Dunson and Lu, 2020). The flow of an unread coordinate keeps its distribution and its energy, so the
paper's extension with slice functions comes down to a fresh (x, p) at the first read.
"""

import math
from collections.abc import Callable

from numpyro_npimcmc.moves.core import Context, Point, involutive_step
from numpyro_npimcmc.moves.flight import CompiledFlight
from numpyro_npimcmc.native.records import Floats, Records, record
from numpyro_npimcmc.target import Address
from numpyro_npimcmc.walk import GRADIENT, WEIGHT, Coordinate

MAX_ENERGY_ERROR = 1000.0

# A kick may be any function of the position without harm to exactness. Capping it keeps a wild
# gradient from throwing a count so far out that the model runs for long. Rounding it to 2**-10
# hides that the compiler's tiers differ in their last bits, which a chain would amplify.
MAX_KICK = 20.0
_ROUNDER = 1.5 * 2.0**42

USEFUL_STRIDES = 6.0
"""For a row that jumps pass around. One that could go much further is loose, and they renew it."""


@record
class Particle(Coordinate):
    # These two must depend on the address alone, never on the state.
    step: float  # zero if it stays where it is
    jumpy: bool

    p: float
    stride: float  # this flight's step
    cos: float  # of a drift
    sin: float

    # For warm-up, which clears the sums.
    shuffled: bool
    halfway: float
    tries: float
    stops: float
    secants: float
    moved: float  # squared, in first steps
    turned: float  # the squared change in the slope


@record
class Trajectory(CompiledFlight[Particle]):
    """One flight of about ``mean_length`` steps, and as many again for each further chance."""

    mean_length: float
    fixed_length: bool
    sweeps: bool  # whether any coordinate, even one never seen, may be discontinuous
    refresh: float  # how much of the momentum to renew; the paper's α
    chances: int  # also the strides that a discontinuous coordinate tries before it turns around

    momentum: Floats  # what persists, in the order of the start; NaN where nothing does
    start_slopes: Floats  # empty if unknown

    length: int
    stretch: float
    num_steps: int
    diverging: bool
    initial_energy: float
    slopes: Floats
    smooth: Records[Particle]
    jumpy: Records[Particle]
    queue: Records[Particle]  # the rest of the current sweep
    swept: int

    halfway_steps: int
    halfway_distance: float  # squared, in strides
    distance: float

    def __init__(self, context: Context, make_particle: Callable[[Address], Particle]) -> None:
        super().__init__(context, make_particle)
        self.momentum, self.start_slopes, self.slopes = Floats(), Floats(), Floats()
        self.smooth, self.jumpy, self.queue = Records(), Records(), Records()

    def load(self, point: Point) -> None:
        super().load(point)
        self.start_slopes.assign(point.gradient or ())

    def fly(self) -> int:
        self._start()
        start = self.start
        chance = involutive_step(self, self.chances)
        if self.watched and self.halfway_steps and self.accept_prob:
            self._measure_travel(start.coordinates)
        if chance:
            self.start_slopes.copy(self.slopes)
            self.momentum.clear()
            for particle in self.route.coordinates:
                self.momentum.append(particle.p)
        return chance

    def _start(self) -> None:
        self.take_off()
        self.smooth.clear()
        self.jumpy.clear()
        spread = 1.0 if self.fixed_length else 0.5 + self.rng.random()
        self.length = max(1, int(spread * self.mean_length + 0.5))
        self.stretch = 0.7 + 0.6 * self.rng.random()  # a fixed step might lead back to the start
        self.num_steps, self.swept, self.halfway_steps = 0, 0, 0
        self.diverging, self.initial_energy = False, 0.0
        self.momentum.resize(len(self.start_x))
        for i, particle in enumerate(self.start.coordinates):
            self._launch(particle, particle.x, self.momentum[i] if self.refresh < 1 else math.nan)
            self.momentum[i] = -particle.p  # after a rejection
        self.slopes.copy(self.start_slopes)
        if len(self.smooth) and not len(self.slopes):
            self._differentiate()
            self.start_slopes.copy(self.slopes)

    def extend(self, particle: Particle) -> float:
        x = self.rng.gauss()
        self._launch(particle, x, math.nan)
        # It takes a random place in this sweep's order. If that is past, it has already moved.
        if self.swept and particle.jumpy:
            if self.rng.below(self.swept + len(self.queue) + 1) < self.swept:
                self.swept += 1
            else:
                self.queue.append(particle)
        return x

    def advance(self) -> float:
        lowest = self.start_weight - MAX_ENERGY_ERROR
        for i in range(self.length if len(self.smooth) + len(self.jumpy) else 0):
            if i == 0:
                self._kick(0.5)
            self.num_steps += 1
            arrived = self._drift_and_sweep()
            if self.watched and arrived:
                self._leave_marks()
            if not (arrived and self.log_weight > lowest - self.initial_energy):
                self.diverging = self.log_weight != -math.inf  # a wall is no divergence
                return -math.inf
            self._kick(1.0 if i + 1 < self.length else 0.5)
        gain = self.initial_energy
        for particle in self.smooth:
            gain -= _energy(particle, particle.x)
        for particle in self.jumpy:
            gain -= _energy(particle, particle.x)
        self.diverging = not gain + self.log_weight > lowest
        return gain

    def _launch(self, particle: Particle, x: float, p: float) -> None:
        """:param p: the momentum that persists, or NaN."""
        particle.p, particle.stride = math.nan, particle.step
        if not particle.step:
            return
        renewed = self.refresh * self.refresh
        if particle.jumpy:
            # A weighted sum of Laplace variates is not Laplace. But the sign alone sets the motion,
            # and is independent of the size. So the sign persists, and the size is always new.
            if math.isnan(p) or self.rng.random() < renewed:
                p = self.rng.random() - 0.5
            particle.p = math.copysign(self.rng.exponential(), p)
            self.jumpy.append(particle)
        else:
            particle.p = self.rng.gauss()
            if not math.isnan(p):
                particle.p = math.sqrt(1 - renewed) * p + self.refresh * particle.p
            particle.stride *= self.stretch
            angle = particle.stride / 2 if self.sweeps else particle.stride
            particle.cos, particle.sin = math.cos(angle), math.sin(angle)
            self.smooth.append(particle)
        self.initial_energy += _energy(particle, x)

    def _drift_and_sweep(self) -> bool:
        if self.sweeps:
            if len(self.smooth):
                self._drift()
                self.anchor()
                self.weigh(WEIGHT)
                if not math.isfinite(self.log_weight):
                    return False
            self._sweep()
        if len(self.smooth):
            self._drift()
            self._differentiate()
        return True

    def _differentiate(self) -> None:
        self.anchor()
        self.weigh(GRADIENT)
        self.slopes.resize(len(self.route.coordinates) if self.log_weight > -math.inf else 0)
        for i in range(len(self.slopes)):
            self.slopes[i] = self.scale * self.results[i + 1]

    def _kick(self, share: float) -> None:
        for i, slope in enumerate(self.slopes):
            particle = self.route.coordinates[i]
            if particle.step and not (particle.jumpy or math.isnan(slope)):
                kick = min(max(particle.stride * slope, -MAX_KICK), MAX_KICK)
                particle.p += share * ((kick + _ROUNDER) - _ROUNDER)

    def _drift(self) -> None:
        for it in self.smooth:
            it.x, it.p = it.cos * it.x + it.sin * it.p, it.cos * it.p - it.sin * it.x

    def _sweep(self) -> None:
        self.slopes.clear()
        self.queue.copy(self.jumpy)
        self.route.mark()
        while len(self.queue):
            particle = self.queue.take(self.rng.below(len(self.queue)))
            self.swept += 1
            if self.route.reads(particle):  # that does not depend on its value, so it may rest
                stopped = self._stride(particle) != 1
                if self.watched:
                    particle.tries += 1
                    particle.stops += stopped
        self.swept = 0

    def _stride(self, particle: Particle) -> int:
        """Moves a discontinuous coordinate, or turns it around. Returns the strides that it
        went.
        """
        old, route, log_weight = particle.x, self.route, self.log_weight
        # Steps of many lengths cross both the narrow and the wide features of the posterior.
        stride = math.copysign(particle.stride * (0.3 + 1.4 * self.rng.random()), particle.p)
        self.anchor()
        for reach in range(1, self.chances + 1):
            particle.x = old + reach * stride
            self.weigh(WEIGHT)
            rise = 0.5 * (particle.x * particle.x - old * old) + (log_weight - self.log_weight)
            if -math.inf < rise < abs(particle.p):
                particle.p = math.copysign(abs(particle.p) - rise, particle.p)
                self.route.mark()
                return reach
            self.route, self.log_weight = route, log_weight
            if self.abandoned:
                break
        particle.x, particle.p = old, -particle.p
        return 0

    def _leave_marks(self) -> None:
        """For warm-up, which learns the most from a first step that diverges."""
        first = self.num_steps == 1 and self.route.layout == self.start.layout
        if first and len(self.slopes) == len(self.start_slopes) and math.isfinite(self.log_weight):
            for i, slope in enumerate(self.slopes):
                particle = self.start.coordinates[i]
                moved = particle.x - particle.origin
                turned = slope - self.start_slopes[i] - moved  # the stock measure curves by one
                if moved and not particle.jumpy and 0 < abs(turned) < 1e100:
                    particle.secants += 1
                    particle.moved += moved * moved
                    particle.turned += turned * turned
        if self.num_steps == self.length >> 1:
            self.halfway_steps = self.num_steps
            for particle in self.start.coordinates:
                particle.halfway = particle.x

    def _measure_travel(self, particles: Records[Particle]) -> None:
        self.halfway_distance, self.distance = 0.0, 0.0
        self.route.mark()
        for particle in particles:
            if particle.step and self.route.reads(particle):
                half = (particle.halfway - particle.origin) / particle.stride
                whole = (particle.x - particle.origin) / particle.stride
                most = USEFUL_STRIDES * USEFUL_STRIDES if particle.shuffled else math.inf
                self.halfway_distance += min(half * half, most)
                self.distance += min(whole * whole, most)


def _energy(particle: Particle, x: float) -> float:
    return 0.5 * x * x + (abs(particle.p) if particle.jumpy else 0.5 * particle.p * particle.p)
