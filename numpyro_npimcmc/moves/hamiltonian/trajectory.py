"""A Hamiltonian trajectory that gains coordinates as the model reads them.

Smooth coordinates have Gaussian momentum. They are kicked by the gradient of the log weight, and
between kicks (x, p) rotates, which is the exact flow of the stock measure. Discontinuous
coordinates have Laplace momentum and move one at a time, conserving energy exactly (Nishimura,
Dunson and Lu, 2020). The flow of an unread coordinate keeps its distribution and its energy, so the
paper's extension with slice functions comes down to a fresh (x, p) at the first read.

A trajectory uses the first dense metric whose coordinates are all in its start, in place of their
scales. It is rejected if its end would choose another.
"""

import math
from collections.abc import Callable, Mapping

from numpyro_npimcmc.moves.core import Context, involutive_step
from numpyro_npimcmc.moves.hamiltonian.metric import DenseMetric, PhaseCoordinate, limit_kick
from numpyro_npimcmc.moves.holding import HoldingProposal
from numpyro_npimcmc.moves.ledger import count
from numpyro_npimcmc.native.primitives import dispatched, in_python
from numpyro_npimcmc.native.records import Floats, Records, record
from numpyro_npimcmc.runtime.blocks import GRADIENT, WEIGHT
from numpyro_npimcmc.runtime.route import Route
from numpyro_npimcmc.target import Address

MAX_ENERGY_ERROR = 1000.0  # beyond which a trajectory counts as divergent


@record
class Trajectory(HoldingProposal[PhaseCoordinate]):
    """Takes about ``mean_length`` steps, and as many again for each look-ahead."""

    mean_length: float
    fixed_length: bool
    max_length: int
    sweeps: bool  # whether any coordinate, even one never seen, may be discontinuous
    refresh: float  # how much of the momentum to renew; the paper's α
    # One more than the look-ahead. A discontinuous coordinate also tries this many strides.
    chances: int
    holds: bool  # whether discrete values are held; the set of discrete sites then cannot change
    dense_metrics: Records[DenseMetric]  # empty if `sweeps` is set
    step_size: float  # that of the dense metrics, and the one that is reported

    persisting: Records[PhaseCoordinate]  # those that have kept their momentum
    start_slopes: Floats  # the gradient at the start; empty if unknown

    length: int
    jitter: float
    num_steps: int
    diverging: bool
    initial_energy: float
    kinetic_energy: float  # at the state that the transition ends in
    tally: Floats
    dense: DenseMetric | None
    smooth: Records[PhaseCoordinate]
    discontinuous: Records[PhaseCoordinate]
    # The discontinuous coordinates that the current sweep has yet to move.
    queue: Records[PhaseCoordinate]
    swept: int  # how many it has moved

    # For warm-up.
    halfway_steps: int
    overhead: float  # the cost of the rest of a transition, in steps
    # The position and gradient at both ends of the first step, for `Secants`; empty if unusable.
    secant: Floats
    changed_path: bool

    def __init__(self, context: Context, make: Callable[[Address], PhaseCoordinate]) -> None:
        super().__init__(context, make)
        self.keeps_sites, self.max_length = True, 2**62
        self.tally = context.ledger.tally("trajectory")
        self.start_slopes, self.secant, self.dense_metrics = Floats(), Floats(), Records()
        self.smooth, self.discontinuous, self.queue, self.persisting = (Records() for _ in range(4))

    @property
    def momentum(self) -> dict[Address, float]:
        return {it.address: it.kept for it in self.persisting.tolist() if not math.isnan(it.kept)}

    @momentum.setter
    def momentum(self, momentum: Mapping[Address, float]) -> None:
        self.persisting.assign([*map(self.coordinate, momentum)])
        for address, p in momentum.items():
            self.coordinates[address].kept = p

    def forget(self) -> None:
        momentum = self.momentum
        super().forget()
        self.momentum = momentum

    @in_python
    def _note_divergence(self) -> None:
        moving = self.smooth.tolist() or self.discontinuous.tolist()
        fastest = max(moving, key=lambda it: abs(it.p) if it.p == it.p else math.inf)
        self.context.ledger.divergences[fastest.address.site] += 1

    def apply(self) -> None:
        if self.arrive():
            self.start_slopes.clear()
        trace, chance = self.trace, self.leave(self._run_trajectory())
        trace.report(self.accept_prob, chance, self.num_steps == 0)
        trace.diverging, trace.num_steps = self.diverging, self.num_steps
        trace.step_size, trace.kinetic_energy = self.step_size, self.kinetic_energy
        if self.diverging and not self.watched:
            self._note_divergence()

    def _run_trajectory(self) -> int:
        if self.holds and self.hold():
            self.start_slopes.clear()
        self._start()
        start, self.kinetic_energy = self.start, self._kinetic_energy()
        chance = involutive_step(self, self.chances)
        self.changed_path = self.route.layout != start.layout
        if self.watched and self.halfway_steps and self.accept_prob:
            self._measure_travel(start)
        for coordinate in self.smooth:
            coordinate.is_dense = False
        if self.holding:
            chance = chance if self.release(chance > 0) else 0
            self.start_slopes.clear()
        elif chance:
            self.start_slopes.copy(self.slopes)
        if self.num_steps:
            count(self.tally, 1.0, float(chance > 0), self.evaluations)
        if chance:
            self.kinetic_energy = self._kinetic_energy()
            if self.refresh < 1:
                self._keep_momentum(self.route, 1.0)
        return chance

    @dispatched
    def _keep_momentum(self, route: Route[PhaseCoordinate], sign: float) -> None:
        for coordinate in self.persisting:
            coordinate.kept = math.nan
        self.persisting.copy(route.coordinates)
        for coordinate in self.persisting:
            coordinate.kept = sign * coordinate.p

    def _start(self) -> None:
        self.reset()
        self.secant.clear()
        self.smooth.clear()
        self.discontinuous.clear()
        spread = 1.0 if self.fixed_length else 0.5 + self.rng.random()
        self.length = max(1, min(int(spread * self.mean_length + 0.5), self.max_length))
        self.jitter = 0.7 + 0.6 * self.rng.random()  # a fixed step might lead back to the start
        self.num_steps, self.swept, self.halfway_steps = 0, 0, 0
        self.diverging, self.initial_energy = False, 0.0
        for coordinate in self.start.coordinates:
            self._launch(
                coordinate, coordinate.x, coordinate.kept if self.refresh < 1 else math.nan
            )
        if self.refresh < 1:
            self._keep_momentum(self.start, -1.0)  # as it is after a rejection
        dense = self._choose_metric(self.start)
        self.dense = dense
        if dense is not None:
            dense.take_over(self.jitter * self.step_size)
        self.slopes.copy(self.start_slopes)
        if len(self.smooth) and not len(self.slopes):
            self._differentiate()
            self.start_slopes.copy(self.slopes)

    def _kinetic_energy(self) -> float:
        total = 0.0
        for coordinate in self.route.coordinates:
            if coordinate.step:
                total += _energy(coordinate, 0.0)
        return total

    def _choose_metric(self, route: Route[PhaseCoordinate]) -> DenseMetric | None:
        for dense in self.dense_metrics:
            route.mark()
            if dense.is_on(route):
                return dense
        return None

    def draw(self, coordinate: PhaseCoordinate) -> float:
        x = self.rng.gauss()
        self._launch(coordinate, x, math.nan)
        # It takes a random place in this sweep's order. If that is past, it has already moved.
        if self.swept and coordinate.discontinuous:
            if self.rng.below(self.swept + len(self.queue) + 1) < self.swept:
                self.swept += 1
            else:
                self.queue.append(coordinate)
        return x

    def advance(self) -> float:
        lowest = self.start_weight - MAX_ENERGY_ERROR
        for i in range(self.length if len(self.smooth) + len(self.discontinuous) else 0):
            if i == 0:
                self._kick(0.5)
            self.num_steps += 1
            arrived = self._drift_and_sweep()
            if self.watched and arrived:
                self._record_step()
            if not (arrived and self.log_weight > lowest - self.initial_energy):
                # Leaving the support is no divergence.
                self.diverging = self.log_weight != -math.inf
                return -math.inf
            self._kick(1.0 if i + 1 < self.length else 0.5)
        dense = self.dense
        if self._choose_metric(self.route) is not dense:
            return -math.inf
        gain = self.initial_energy + (0.0 if dense is None else dense.log_jacobian())
        for coordinate in self.smooth:
            gain -= _energy(coordinate, coordinate.x)
        for coordinate in self.discontinuous:
            gain -= _energy(coordinate, coordinate.x)
        self.diverging = not gain + self.log_weight > lowest
        return gain

    def _launch(self, coordinate: PhaseCoordinate, x: float, p: float) -> None:
        """Gives a coordinate its momentum and its stride, and adds its energy to the initial one.

        :param p: the momentum that persists from the last trajectory, or NaN.
        """
        coordinate.p, coordinate.stride = math.nan, coordinate.step
        if not coordinate.step:
            return
        renewed = self.refresh * self.refresh
        if coordinate.discontinuous:
            # A weighted sum of Laplace variates is not Laplace. But the sign alone sets the motion,
            # and is independent of the size. So the sign persists, and the size is always new.
            if math.isnan(p) or self.rng.random() < renewed:
                p = self.rng.random() - 0.5
            coordinate.p = math.copysign(self.rng.exponential(), p)
            self.discontinuous.append(coordinate)
        else:
            coordinate.p = self.rng.gauss()
            if not math.isnan(p):
                coordinate.p = math.sqrt(1 - renewed) * p + self.refresh * coordinate.p
            coordinate.stride *= self.jitter
            angle = coordinate.stride / 2 if self.sweeps else coordinate.stride
            coordinate.cos, coordinate.sin = math.cos(angle), math.sin(angle)
            self.smooth.append(coordinate)
        self.initial_energy += _energy(coordinate, x)

    def _drift_and_sweep(self) -> bool:
        if self.sweeps:
            if len(self.smooth):
                self._drift()
                self.anchor()
                self._weigh(WEIGHT)
                if not math.isfinite(self.log_weight):
                    return False
            self._sweep()
        if len(self.smooth):
            self._drift()
            self._differentiate()
        return True

    def _differentiate(self) -> None:
        self.anchor()
        self._weigh(GRADIENT)

    def _weigh(self, what: int) -> None:
        self.weigh(what)
        if self.holding and self.route.discrete_layout != self.start.discrete_layout:
            self.log_weight = -math.inf

    def _kick(self, share: float) -> None:
        for i, slope in enumerate(self.slopes):
            coordinate = self.route.coordinates[i]
            if coordinate.is_dense:
                coordinate.slope = slope
            elif coordinate.step and not coordinate.discontinuous:
                coordinate.p += share * limit_kick(coordinate.stride * slope)
        dense = self.dense
        if dense is not None:
            dense.kick(self.jitter * self.step_size, share)

    def _drift(self) -> None:
        for it in self.smooth:
            if not it.is_dense:
                it.x, it.p = it.cos * it.x + it.sin * it.p, it.cos * it.p - it.sin * it.x
        dense = self.dense
        if dense is not None:
            dense.drift(self.jitter * self.step_size)

    @dispatched
    def _sweep(self) -> None:
        """Moves the discontinuous coordinates one at a time, in random order."""
        self.slopes.clear()
        self.queue.copy(self.discontinuous)
        self.route.mark()
        while len(self.queue):
            coordinate = self.queue.take(self.rng.below(len(self.queue)))
            self.swept += 1
            # Whether it is read does not depend on its value, so skipping it is exact.
            if self.route.reads(coordinate):
                stopped = self._stride(coordinate) != 1
                if self.watched:
                    coordinate.tries += 1
                    coordinate.stops += stopped
        self.swept = 0

    def _stride(self, coordinate: PhaseCoordinate) -> int:
        """Moves a discontinuous coordinate, or reflects it. Returns the strides that it went."""
        old, route, log_weight = coordinate.x, self.route, self.log_weight
        # Steps of many lengths cross both the narrow and the wide features of the posterior.
        stride = math.copysign(coordinate.stride * (0.3 + 1.4 * self.rng.random()), coordinate.p)
        self.anchor()
        for reach in range(1, self.chances + 1):
            coordinate.x = old + reach * stride
            self._weigh(WEIGHT)
            rise = 0.5 * (coordinate.x * coordinate.x - old * old) + (log_weight - self.log_weight)
            if -math.inf < rise < abs(coordinate.p):
                coordinate.p = math.copysign(abs(coordinate.p) - rise, coordinate.p)
                self.route.mark()
                return reach
            self.route, self.log_weight = route, log_weight
            if self.abandoned:
                break
        coordinate.x, coordinate.p = old, -coordinate.p
        return 0

    def _record_step(self) -> None:
        """Records the first step's secant and the midpoint for warm-up, even if they diverge."""
        first = self.num_steps == 1 and self.route.layout == self.start.layout
        if first and len(self.slopes) == len(self.start_slopes) and math.isfinite(self.log_weight):
            is_usable = True
            for i, slope in enumerate(self.slopes):
                coordinate = self.start.coordinates[i]
                moved = coordinate.x - coordinate.old
                # The stock measure adds a curvature of one.
                slope_change = slope - self.start_slopes[i] - moved
                self.secant.append(coordinate.old)
                self.secant.append(coordinate.x)
                self.secant.append(self.start_slopes[i] - coordinate.old)
                self.secant.append(slope - coordinate.x)
                is_usable = is_usable & (abs(slope_change) < 1e100)
                has_scale = not (coordinate.discontinuous or coordinate.is_dense)
                if moved and has_scale and 0 < abs(slope_change) < 1e100:
                    coordinate.secants += 1
                    coordinate.squared_moves += moved * moved
                    coordinate.squared_slope_changes += slope_change * slope_change
            if not is_usable:
                self.secant.clear()
        if self.num_steps == self.length >> 1:
            self.halfway_steps = self.num_steps
            for coordinate in self.start.coordinates:
                coordinate.halfway = coordinate.x

    def _measure_travel(self, start: Route[PhaseCoordinate]) -> None:
        """Adds up how far each coordinate went for its cost, from which warm-up sets the length."""
        self.route.mark()
        for it in start.coordinates:
            if it.step and self.route.reads(it):
                half, whole = (it.halfway - it.old) / it.stride, (it.x - it.old) / it.stride
                most = it.useful_distance * it.useful_distance if it.useful_distance else math.inf
                half, whole = min(half * half, most), min(whole * whole, most)
                it.travels += self.accept_prob
                it.half_travel += self.accept_prob * half / (self.halfway_steps + self.overhead)
                it.whole_travel += self.accept_prob * whole / (self.num_steps + self.overhead)


def _energy(coordinate: PhaseCoordinate, x: float) -> float:
    """The stock potential at ``x``, plus the coordinate's kinetic energy."""
    return 0.5 * x * x + (
        abs(coordinate.p) if coordinate.discontinuous else 0.5 * coordinate.p * coordinate.p
    )
