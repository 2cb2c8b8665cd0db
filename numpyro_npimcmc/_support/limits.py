"""What one run of the model may use.

A proposal that passes a limit is rejected. That would cut the posterior off if it had mass there,
so it is an error when the chain itself comes near a limit that a proposal has passed.
"""

import enum
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from numpyro_npimcmc._support.stack import frames, is_deeper_than, users_line
from numpyro_npimcmc.alerts import ModelWarning, Warn
from numpyro_npimcmc.errors import RunTooLong

NEAR = 0.5  # as a share of a limit
DEFAULT_MAX_DIM = 10_000
MAX_DIM_AT_START = 10_000_000
STEPS_PER_DIMENSION, ELEMENTS_PER_DIMENSION = 5, 1000
SPARE_FRAMES = 500  # for the handlers and JAX, below the model's deepest call

_ENDLESS = "If the model can run forever, make it stop with probability one."


class Limit(enum.Enum):
    """The values are the cures."""

    DIMENSION = f"{_ENDLESS} Otherwise give the kernel a larger `max_dim`."
    STEPS = f"{_ENDLESS} Otherwise raise the limit, through the kernel's `max_dim`."
    ARRAY = "If the model needs such arrays, give the kernel a larger `max_dim`."
    DEPTH = (
        "If the model can recurse forever, make it stop with probability one. Otherwise call "
        "`sys.setrecursionlimit`, or use a loop."
    )
    COUNT = "Call `numpyro.enable_x64()`, or model so large a count as a continuous value."


class Overrun(BaseException):
    """Ends a run at a limit. No ``except Exception`` in a model catches it."""

    def __init__(self, limit: Limit, where: str, what: str) -> None:
        self.limit, self.where, self.what = limit, where, what

    def as_error(self, meter: "Meter") -> RunTooLong:
        where = self.where if len(self.where) < 100 else f"{self.where[:60]}...{self.where[-20:]}"
        error = RunTooLong(
            f"At {where}, one run of the model passed {self.what}. {self.limit.value}"
        )
        error.limit, error.what, error.steps = self.limit, self.what, meter.sites + meter.decisions
        return error


class Overruns:
    """Counts a chain's proposals that passed a limit, and sees to it that they did not matter."""

    def __init__(self, warn: Warn) -> None:
        self.count = 0
        self._warn, self._passed, self._neared = warn, dict[Limit, RunTooLong](), set[Limit]()

    def add(self, error: RunTooLong) -> None:
        if not self._passed:
            self._warn(
                ModelWarning(
                    f"A proposal passed {error.what}, and was rejected. The extra field `overruns` "
                    "counts such proposals. They are harmless unless the posterior has mass out "
                    f"there. {error.limit.value}"
                )
            )
        self._passed.setdefault(error.limit, error)
        self.count += 1

    def check(self, near: Collection[Limit], share_of_max_dim: float) -> None:
        """Notes the limits that the chain is near, and raises if a proposal has passed one."""
        if near or share_of_max_dim > NEAR:
            self._neared.update(near, [Limit.DIMENSION] * (share_of_max_dim > NEAR))
        for limit, error in self._passed.items():
            if limit in self._neared:
                raise RunTooLong(
                    f"The chain has come near a limit that would cut the posterior off. {error}"
                )


class Meter:
    """Measures one run.

    :param max_dim: the most coordinates that it may read; None during the search for a start.
    """

    def __init__(self, max_dim: int | None) -> None:
        self.max_dim, self._scale = max_dim, max(max_dim or 0, DEFAULT_MAX_DIM)
        self.near: set[Limit] = set()
        self.sites = self.decisions = 0
        self._largest = 0.0
        self._reads = self._base = 0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Gives the model all of Python's recursion limit, however deep its caller's stack is."""
        self._base = sum(1 for _ in frames())
        before = sys.getrecursionlimit()
        sys.setrecursionlimit(ours := before + self._base + SPARE_FRAMES)
        try:
            yield
        finally:
            if sys.getrecursionlimit() == ours:  # or else the model has set its own
                sys.setrecursionlimit(before)

    def visit(self, name: str) -> None:
        self.sites += 1
        if self._is_passed(Limit.STEPS, self.sites / self.max_steps):
            raise Overrun(Limit.STEPS, f"site {name!r}", f"{self.max_steps} sites")
        allowed = sys.getrecursionlimit() - self._base - SPARE_FRAMES
        if is_deeper_than(self._base + int(NEAR * allowed)):
            self.near.add(Limit.DEPTH)
            if is_deeper_than(self._base + allowed):
                raise too_deep(f"site {name!r}")

    def read(self, name: str, dimension: int) -> None:
        """:param dimension: the coordinates so far, with this site's."""
        self._reads += 1
        if self.max_dim is not None and dimension > self.max_dim:
            what = f"max_dim={self.max_dim} latent scalars"
        elif self.max_dim is None and self._reads > DEFAULT_MAX_DIM:
            what = f"{DEFAULT_MAX_DIM} latent sites, the limit at the start"
        elif self.max_dim is None and dimension > MAX_DIM_AT_START:
            what = f"{MAX_DIM_AT_START} latent scalars, the limit at the start"
        else:
            return
        raise Overrun(Limit.DIMENSION, f"site {name!r}", what)

    def decide(self, number: float) -> None:
        """Python has looked at a number. Counting that ends loops that draw nothing new."""
        self._largest = max(self._largest, number)
        self.decisions += 1
        if self._is_passed(Limit.STEPS, self.decisions / self.max_steps):
            raise Overrun(Limit.STEPS, users_line(), f"{self.max_steps} decisions on its draws")

    def allocate(self, shape: tuple[int, ...], size: int) -> None:
        """A wild count could otherwise fill the memory before it sizes any site."""
        most = ELEMENTS_PER_DIMENSION * self._scale
        drawn = any(self._scale < length <= 2 * self._largest for length in shape)
        if drawn and self._is_passed(Limit.ARRAY, size / most):
            raise Overrun(Limit.ARRAY, users_line(), f"{most} elements in an array of drawn size")

    def count(self, name: str, halves: int) -> None:
        """:param halves: the site's count, in halves of the largest count that can be held."""
        if halves:
            self.near.add(Limit.COUNT)
        if halves > 1:
            raise Overrun(Limit.COUNT, f"site {name!r}", "the largest count that it can hold")

    @property
    def max_steps(self) -> int:
        return STEPS_PER_DIMENSION * self._scale

    def _is_passed(self, limit: Limit, share: float) -> bool:
        if share > NEAR:
            self.near.add(limit)
        return share > 1


def too_deep(where: str) -> Overrun:
    return Overrun(Limit.DEPTH, where, "Python's recursion limit")
