"""The parts of a transition as machine code runs them. Each updates a trace in place."""

from collections.abc import Callable

from numpyro_npimcmc.moves.trace import Outcome, Point, Trace
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched, in_python
from numpyro_npimcmc.native.records import Records, record

NEVER = 2**62  # as an iteration


@record
class Stage(Dispatching):
    """This one does nothing. The built-in proposals have :meth:`apply` too, and serve as stages."""

    trace: Trace

    @dispatched
    def apply(self) -> None:
        self.trace.report(0.0, 0, True)


@record
class InPython(Stage):
    """Runs a move that has no machine code, such as a user's."""

    def __init__(self, trace: Trace, step: Callable[[Point], Outcome]) -> None:
        super().__init__(trace=trace)
        self._step = step

    @in_python
    def _call(self) -> None:
        trace = self.trace
        trace.outcome, trace.needs_python = self._step(trace.point), True

    def apply(self) -> None:
        self._call()


@record
class Learning(Stage):
    """Runs a stage, and now and then has Python learn from it.

    :param learn: returns the number of iterations after which it is next due.
    """

    inner: Stage
    due: int

    def __init__(self, trace: Trace, learn: Callable[[], int], due: int) -> None:
        super().__init__(trace=trace, due=due)
        self._learn = learn

    def around(self, inner: Stage) -> "Learning":
        self.inner = inner
        return self

    @in_python
    def _call(self) -> None:
        self.due, self.trace.needs_python = self._learn(), True

    def apply(self) -> None:
        self.inner.apply()
        if self.trace.iteration + 1 >= self.due:
            self._call()


@record
class Stages(Stage):
    """Reports the acceptance of the first that was not idle, and the energy of the very first."""

    stages: Records[Stage]

    def apply(self) -> None:
        trace, accept_prob, chance, idle = self.trace, 0.0, 0, True
        diverging, num_steps, step_size, kinetic_energy = False, 0, 0.0, 0.0
        for i, stage in enumerate(self.stages):
            stage.apply()
            diverging, num_steps = diverging | trace.diverging, num_steps + trace.num_steps
            if idle:
                accept_prob, chance, idle = trace.accept_prob, trace.chance, trace.idle
            if i == 0:
                step_size, kinetic_energy = trace.step_size, trace.kinetic_energy
        trace.report(accept_prob, chance, idle)
        trace.diverging, trace.num_steps = diverging, num_steps
        trace.step_size, trace.kinetic_energy = step_size, kinetic_energy
