"""The target that runs the model afresh for every evaluation. It is the oracle for the compiler."""

import functools
import math
import traceback
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc._support import cancellation, limits, stack
from numpyro_npimcmc._support.data import column_classes
from numpyro_npimcmc._support.internals import is_invalid_parameter
from numpyro_npimcmc._support.leniency import allowing_nan
from numpyro_npimcmc._support.limits import Meter, Overrun, Overruns
from numpyro_npimcmc.alerts import Warn
from numpyro_npimcmc.errors import ModelError, RunTooLong
from numpyro_npimcmc.model import enumeration
from numpyro_npimcmc.model.eager import Differentiable, Eager
from numpyro_npimcmc.model.handler import Backend, Mode, Run, ZeroWeight
from numpyro_npimcmc.model.libraries import adapted_libraries
from numpyro_npimcmc.runtime.blocks import NO_GRAPH
from numpyro_npimcmc.target import Address, Coordinates, Path, Shortcut, Supply

RunFactory = Callable[[Backend, Mode], Run]
BackendFactory = Callable[[Coordinates, Meter], Backend]

NO_OTHERS: Coordinates = {}
_NOWHERE = Path((), origins=())  # the path of a run that passed a limit


class Draw(NamedTuple):
    addresses: Sequence[Address]
    coordinates: bytes  # doubles
    others: Coordinates = NO_OTHERS  # any further coordinates that the model reads


class Packed(NamedTuple):
    """The values of the sites in some draws. Each draw's path consists of parts."""

    lengths: list[int]  # for each draw, the number of its parts
    keys: bytes  # of those parts, as 64-bit integers
    values: bytes  # doubles
    parts: dict[int, Path]  # by their keys


class ReplayTarget:
    """Evaluates a model by running it.

    :param model: the model with its arguments bound.
    """

    def __init__(self, model: Callable[[], Any], warn: Warn, make_run: RunFactory = Run) -> None:
        self.model, self.warn, self.make_run = model, warn, make_run
        self.make_backend: BackendFactory = Eager
        self.max_dim: int | None = None
        self.overruns: Overruns | None = None  # if given, a run past a limit has no weight
        self.mode, self.was_audited = Mode(), False
        self.shortcut = Shortcut(NO_GRAPH)
        self.corrections: list[str] = []  # why, each time that a join was found to be wrong
        self.nans, self.nan_site = 0, ""  # how many weights were NaN, and the first one's site

    @property
    def seconds_on_new_paths(self) -> float:
        return 0.0

    def set_limit(self, max_dim: int | None) -> None:
        self.max_dim = max_dim

    def sibling(self, make_run: RunFactory) -> "ReplayTarget":
        """A target for the same model, which shares no recording with this one."""
        target = type(self)(self.model, self.warn, make_run)
        target.max_dim, target.overruns, target.mode = self.max_dim, self.overruns, self.mode
        return target

    def weight(self, x: Coordinates) -> tuple[Path, float]:
        path, (log_weight,) = self._weigh("weight", x)
        return path, log_weight

    def gradient(self, x: Coordinates) -> tuple[Path, float, list[float]]:
        path, results = self._weigh("gradient", x)
        return path, results[0], results[1:]

    def _weigh(self, what: str, x: Coordinates) -> tuple[Path, list[float]]:
        cancellation.check()
        try:
            path, results = self.evaluate(what, x)
        except RunTooLong as error:
            if self.overruns is None:
                raise
            self.overruns.add(error)
            return _NOWHERE, [-math.inf]
        if results[0] != results[0]:
            self._meet_nan(x)
        return path, results

    def intervals(self, x: Coordinates) -> list[float]:
        return self.evaluate("intervals", x)[1]

    def integers(self, x: Coordinates) -> list[float]:
        return self.evaluate("integers", x)[1]

    def evaluate(self, what: str, x: Coordinates) -> tuple[Path, list[float]]:
        """The path and a flat list of results.

        :param what: a key of :attr:`Run.results`, or ``"gradient"``, which follows the weight.
        """
        run = self.execute(x, make_backend=Eager)
        path = Path(run.addresses, run.sites, origins=run.origins)
        path.near = frozenset(run.backend.meter.near)
        arrays = run.results["weight" if what == "gradient" else what]
        if what == "gradient":
            arrays.append(self._differentiate(x, path, float(run.log_weight)))
        return path, [element for array in arrays for element in np.ravel(array).tolist()]

    def values_of(self, draws: Iterable[Draw]) -> Iterator[Packed]:
        last: Any = None
        for draw in draws:
            if draw.others is not NO_OTHERS or draw != last:  # a rejection repeats a draw
                last, packed = draw, self._values_of(draw)
            yield packed

    def _values_of(self, draw: Draw) -> Packed:
        known = zip(draw.addresses, array("d", draw.coordinates), strict=True)
        path, values = self.evaluate("values", Supply(draw.others.__getitem__, known))
        keys = array("q", [id(path)]).tobytes()
        return Packed([1], keys, array("d", values).tobytes(), {id(path): path})

    def _differentiate(self, x: Coordinates, path: Path, log_weight: float) -> Any:
        def function(vector: Any) -> Any:
            backend = functools.partial(Differentiable, vector)
            return self.execute(x, make_backend=backend).log_weight

        if math.isfinite(log_weight):
            try:
                with allowing_nan():
                    return jax.grad(function)(jnp.array([x[a] for a in path.addresses], float))
            except (TypeError, ValueError, NotImplementedError):
                # It ran a moment ago, so only differentiation fails: a value went to Python, say.
                path.blind = path.reads
        return np.zeros(len(path.addresses))

    def _meet_nan(self, x: Coordinates) -> None:
        self.nans += 1
        if self.nans > 20 and self.nans % 50:  # finding a cause costs a hundred evaluations
            return
        if self.is_undefined(x):
            raise ModelError(
                f"The log weight is NaN at site {self.execute(x).bad_site!r}: its data hold None, "
                "NA or NaN, a parameter is invalid, or a function such as `log` got an argument "
                "outside its domain. Mask missing data, and give priors the support that the model "
                "needs. To rule a trace out, add `numpyro.factor(name, -jnp.inf)` before that site."
            )
        if self.nans == 1:
            self.nan_site = str(self.execute(x).bad_site)

    def inherit(self, earlier: "ReplayTarget") -> None:
        """Takes over the work of an earlier run that stays valid even if the model has changed."""

    def is_undefined(self, x: Coordinates) -> bool:
        """Whether a NaN weight is known to be the model's fault. Replay cannot tell."""
        return False

    def execute(
        self,
        x: Coordinates,
        make_run: RunFactory | None = None,
        make_backend: BackendFactory | None = None,
    ) -> Run:
        """Runs the model itself, whatever is known about the path."""
        run = self.attempt(x, make_run, make_backend)
        if run.overrun:
            raise run.overrun
        return run

    def make_run_to_compare(self, backend: Backend, mode: Mode) -> Run:
        """A run that gives only the sites, their values and the weight, and so is quicker."""
        run = self.make_run(backend, mode)
        run.is_only_compared = True
        return run

    def attempt(
        self,
        x: Coordinates,
        make_run: RunFactory | None = None,
        make_backend: BackendFactory | None = None,
    ) -> Run:
        """Like :meth:`execute`, but a run that passes a limit is returned with its ``overrun``."""
        backend = (make_backend or self.make_backend)(x, Meter(self.max_dim))
        run = (make_run or self.make_run)(backend, self.mode)
        try:
            perform(run, self.model)
        except enumeration.Needed:
            self.switch(self.mode._replace(sums_out=True))
        except ModelError:
            raise
        except Exception:
            if not (self.recovers(run, x) or self._recovers_with_columns(run, x)):
                raise
        else:
            return run
        return self.attempt(x, make_run, make_backend)

    def recovers(self, failed: Run, x: Coordinates) -> bool:
        """Looks for a mode in which the run would not have failed."""
        return False

    def _recovers_with_columns(self, failed: Run, x: Coordinates) -> bool:
        """The model may call methods of pandas on ``draw * column``, which only replay allows."""
        if type(failed.backend) is not Eager or self.mode.keeps_columns or not column_classes():
            return False
        mode = self.mode._replace(keeps_columns=True)
        try:
            perform(self.make_run(Eager(x, Meter(self.max_dim)), mode), self.model)
        except enumeration.Needed:
            pass  # it got further than before
        except Exception:
            return False
        self.switch(mode)
        return True

    def switch(self, mode: Mode) -> None:
        self.mode = mode


def perform(run: Run, model: Callable[[], Any]) -> None:
    """Runs the model. Exceptions are ignored once the weight is zero, for the run is rejected."""
    meter = run.backend.meter
    try:
        with meter.running(), run.backend.running(), adapted_libraries(run.mode):
            run.perform(model)
    except (Exception, Overrun, ZeroWeight) as error:
        if run.has_zero_weight:
            run.stopped = True
        elif isinstance(error, Overrun):
            run.overrun = error.as_error(meter)
        elif isinstance(error, RecursionError) and (where := _recursing_line(error)):
            run.overrun = limits.too_deep(where).as_error(meter)
        elif is_invalid_parameter(error) and isinstance(run.backend, Eager) and run.addresses:
            # NumPyro validates only concrete parameters. Under the compiler this is a NaN.
            run.log_weight, run.bad_site = math.nan, f"the one after {run.addresses[-1].site}"
        else:
            raise


def _recursing_line(error: RecursionError) -> str | None:
    """The model's line that recursed too deeply. None if it was a library that recursed."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    own = [frame for frame in frames if not stack.is_library(frame)]
    return stack.line_of(own[-1]) if 10 * len(own) > len(frames) else None
