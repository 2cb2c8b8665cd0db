"""The target that runs the model afresh for every evaluation. It is the oracle for the compiler."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc.errors import ModelError, unrepeatable
from numpyro_npimcmc.model import enumeration
from numpyro_npimcmc.model.handler import Backend, Run
from numpyro_npimcmc.target import Address, Coordinates, Path, Shortcut, Supply

RunFactory = Callable[[Backend, int | None, bool, bool], Run]


class Eager:
    """The backend that is plain JAX."""

    def __init__(self, x: Coordinates) -> None:
        self.x = x

    def running(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def read(self, keys: Sequence[Address], shape: tuple[int, ...]) -> Any:
        return jnp.asarray(np.reshape([self.x[key] for key in keys], shape), float)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        result = function(*args)
        if isinstance(result, jax.Array) and result.shape == () and result.dtype.kind == "i":
            return result.dtype.type(int(result))  # unlike JAX's integers, it can be a dict key
        return result

    def peek(self, x: Any) -> Any:
        return jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x


class _Differentiable(Eager):
    """Reads the coordinates, in order, from a vector that JAX is differentiating."""

    def __init__(self, vector: Any) -> None:
        self._vector, self._used = vector, 0

    def read(self, keys: Sequence[Address], shape: tuple[int, ...]) -> Any:
        self._used += len(keys)
        z = self._vector[self._used - len(keys) : self._used].reshape(shape)
        return jax.lax.stop_gradient(z) if keys and keys[0].discrete else z


class ReplayTarget:
    """Evaluates a model by running it.

    :param model: the model with its arguments bound.
    :param warn: takes a message for the user.
    """

    shortcut = Shortcut()

    def __init__(
        self, model: Callable[[], Any], warn: Callable[[str], None], make_run: RunFactory = Run
    ) -> None:
        self.model, self.warn, self._make_run = model, warn, make_run
        self.max_dim: int | None = None
        self._held = self._sums_out = False
        self._nans = 0

    def held(self) -> "ReplayTarget":
        target = type(self)(self.model, self.warn)
        target.max_dim, target._held = self.max_dim, True
        return target

    def weight(self, x: Coordinates, hint: Path | None = None) -> tuple[Path, float]:
        path, (log_weight,) = self.evaluate("weight", x, hint)
        if log_weight != log_weight:
            self._meet_nan(x, path)
        return path, log_weight

    def gradient(self, x: Coordinates, hint: Path | None = None) -> tuple[Path, float, list[float]]:
        path, results = self.evaluate("gradient", x, hint)
        if results[0] != results[0]:
            self._meet_nan(x, path)
        return path, results[0], results[1:]

    def cells(self, x: Coordinates, path: Path) -> list[float]:
        return self.evaluate("cells", x, path)[1]

    def integers(self, x: Coordinates, path: Path) -> list[float]:
        return self.evaluate("integers", x, path)[1]

    def evaluate(self, what: str, x: Coordinates, hint: Path | None) -> tuple[Path, list[float]]:
        """The path and a flat list of results.

        :param what: a key of :attr:`Run.results`, or ``"gradient"``, which follows the weight.
        """
        run = self.execute(lambda: Eager(x))
        path = Path(run.addresses, run.sites)
        arrays = run.results["weight" if what == "gradient" else what]
        if what == "gradient":
            arrays.append(self._differentiate(x, path, float(run.log_weight)))
        return path, [element for array in arrays for element in np.ravel(array).tolist()]

    def _differentiate(self, x: Coordinates, path: Path, log_weight: float) -> Any:
        def function(vector: Any) -> Any:
            return self.execute(lambda: _Differentiable(vector)).log_weight

        if math.isfinite(log_weight):
            try:
                return jax.grad(function)(Eager(x).read(path.addresses, (-1,)))
            except (TypeError, ValueError, NotImplementedError):
                # It ran a moment ago, so only differentiation fails: a value went to Python, say.
                path.blind = path.reads
        return np.zeros(len(path.addresses))

    def _meet_nan(self, x: Coordinates, path: Path) -> None:
        self._nans += 1
        if self._nans > 20 and self._nans % 50:  # looking into one costs a hundred evaluations
            return
        if self.is_undefined(x, path):
            raise ModelError(
                f"The log weight is NaN at site {self.rerun(x).bad_site!r}: its data hold NaN, a "
                "parameter is invalid, or a function such as `log` got an argument outside its "
                "domain. Mask missing data, and give priors the support that the model needs. To "
                "rule a trace out, add `numpyro.factor(name, -jnp.inf)` before that site."
            )
        if self._nans == 1:
            self.warn(
                f"The log weight was NaN at site {self.rerun(x).bad_site!r}, and the proposal was "
                "rejected. That is harmless if it is overflow far out in the prior's tails."
            )

    def is_undefined(self, x: Coordinates, path: Path) -> bool:
        """Whether a NaN weight is known to be the model's fault. Replay cannot tell."""
        return False

    def backend(self, x: Coordinates) -> Backend:
        return Eager(x)

    def rerun(self, x: Coordinates) -> Run:
        """Runs the model itself, whatever is known about the path."""
        return self.execute(lambda: self.backend(x))

    def check_repeatable(self, x: Coordinates) -> None:
        """Reruns the model as often as a moment allows. The time changes no draw."""
        x, results, start = Supply(lambda _: 0.0, x), set(), time.monotonic()
        for attempt in range(20):
            run = self.rerun(x)
            values = map(run.backend.peek, [run.log_weight, *run.values])
            results.add((*run.sites, *(np.asarray(value).tobytes() for value in values)))
            if len(results) > 1:
                raise unrepeatable()
            if attempt > 2 and time.monotonic() > start + 0.05:
                return

    def execute(
        self, make_backend: Callable[[], Backend], make_run: RunFactory | None = None
    ) -> Run:
        """Runs the model. Once the weight is zero, nothing that follows can be an error."""
        run = (make_run or self._make_run)(make_backend(), self.max_dim, self._held, self._sums_out)
        try:
            with run.backend.running():
                run.perform(self.model)
        except enumeration.Needed:
            self._start_summing_out()
            return self.execute(make_backend, make_run)
        except Exception as error:
            if run.has_zero_weight:
                run.stopped = True
            elif isinstance(error, RecursionError):
                raise ModelError(
                    "The model recursed past Python's limit. If it can recurse forever, make it "
                    "stop with probability one. Otherwise call `sys.setrecursionlimit`, or use a "
                    "loop."
                ) from error
            elif is_invalid_parameter(error) and isinstance(run.backend, Eager) and run.addresses:
                # NumPyro validates only concrete parameters. Under the compiler this is a NaN.
                run.log_weight, run.bad_site = math.nan, f"the one after {run.addresses[-1].site}"
            else:
                raise
        return run

    def _start_summing_out(self) -> None:
        self._sums_out = True


def is_invalid_parameter(error: Exception) -> bool:
    return isinstance(error, ValueError) and "distribution got invalid" in str(error)
