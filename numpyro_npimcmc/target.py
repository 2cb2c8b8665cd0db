"""The interface between models and moves.

Every latent scalar is a function of one *coordinate*, which is standard normal under the stock
measure. A run of the model reads some of the coordinates, its *path*, and gives them a weight.
The posterior has that weight as its density relative to the stock measure.
"""

import functools
import math
import re
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol
from weakref import WeakValueDictionary

import numpy as np

from numpyro_npimcmc.native.primitives import by_address
from numpyro_npimcmc.native.records import Floats, Record, record


class Address:
    """The name of a coordinate: a site, an index into it, and whether the site is discrete.

    Addresses are interned by :func:`address`, so that they hash by identity, which is fast.
    """

    __slots__ = ("__weakref__", "discrete", "family", "index", "site")

    def __init__(self, site: str, index: tuple[int, ...], discrete: bool) -> None:
        self.site, self.index, self.discrete = site, index, discrete
        self.family: Family = (site_family(site), discrete)

    def __reduce__(self) -> tuple[Any, ...]:
        return address, (self.site, self.index, self.discrete)

    def __repr__(self) -> str:
        return f"{self.site}{list(self.index) or ''}"


Family = tuple[str, bool]
"""Sites that share sampler settings: a name without its numbers, and whether it is discrete."""

Coordinates = Mapping[Address, float]

_interned: WeakValueDictionary[tuple[Any, ...], Address] = WeakValueDictionary()
_interning = threading.Lock()


def address(site: str, index: tuple[int, ...] = (), discrete: bool = False) -> Address:
    key = site, index, discrete
    with _interning:
        return _interned.get(key) or _interned.setdefault(key, Address(*key))


@functools.lru_cache(maxsize=4096)
def site_addresses(site: str, shape: tuple[int, ...], discrete: bool) -> tuple[Address, ...]:
    return tuple(address(site, index, discrete) for index in np.ndindex(shape))


@functools.lru_cache(maxsize=4096)
def site_family(site: str) -> str:
    """``mu_3`` and ``mu_17`` both give ``mu_#``."""
    return re.sub(r"\d+", "#", site)


class Supply(dict[Address, float]):
    """An infinite supply of coordinates, each made by ``extend`` when it is first read.

    This is the paper's extend step.
    """

    __slots__ = ("extend",)

    def __init__(
        self,
        extend: Callable[[Address], float],
        known: Coordinates | Iterable[tuple[Address, float]] = (),
    ) -> None:
        self.update(known)
        self.extend = extend

    def __missing__(self, key: Address) -> float:
        value = self[key] = self.extend(key)
        return value


class Site(NamedTuple):
    """A latent or deterministic site, as one path sees it."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    latent: bool


@by_address
def _run_path(address: int, memory: int, known: int) -> int:
    raise NotImplementedError


@record
class MachineCode(Record):
    """Computes one list of results on one path.

    ``memory`` begins with room for the results, and goes on with the coordinates in the path's
    order.
    """

    address: int
    memory: Floats
    num_results: int

    def __init__(self, function: Any, memory: np.ndarray, num_results: int) -> None:
        super().__init__(address=function.address, num_results=num_results)
        self.memory, self._array, self._function = Floats.over(memory), memory, function

    def run(self, known: int) -> int:
        """Runs on the first ``known`` coordinates, and returns 0 if that gave the results.

        A negative number is minus the count of coordinates that it needs to go on. A positive one
        counts the guards up to the first that failed, whose outcome is then the first result.
        """
        return _run_path(self.address, self.memory.start, known)

    def run_each(self, inputs: Sequence[bytes]) -> tuple[np.ndarray, np.ndarray]:
        """The results for each of many packed vectors, and which of them followed the path."""
        size, length = 8 * self.num_results, len(inputs[0])
        memory, results, statuses = self._array.data.cast("B"), bytearray(), []
        for packed in inputs:
            memory[size : size + length] = packed
            statuses.append(self.run(length // 8))
            results += memory[:size]
        return np.frombuffer(results).reshape(len(inputs), -1), np.equal(statuses, 0)


class Path:
    """What a run of the model read and wrote.

    :param addresses: the coordinates read, in order.
    :param sites: the sites that a draw reports.
    :param blind: the coordinates for which the gradient is incomplete.
    """

    near: frozenset[Any] = frozenset()  # the limits of which the run used more than half

    def __init__(
        self,
        addresses: Sequence[Address],
        sites: Sequence[Site] = (),
        blind: frozenset[Address] = frozenset(),
    ) -> None:
        self.addresses = tuple(addresses)
        self.reads = frozenset(addresses)
        self.discrete = tuple(a for a in addresses if a.discrete)
        self.sites = tuple(sites)
        self.blind = blind

    @functools.cached_property
    def cost(self) -> float:
        """Rough microseconds for the weight, judged by the path's size and never by a clock."""
        return 1000.0

    @functools.cached_property
    def outcomes(self) -> list[Any]:
        """Of the guards in the path's machine code."""
        return []

    def machine_code(self, what: str, calls: int = 1) -> MachineCode | None:
        """For the results of that name, once it has been wanted for enough calls."""
        return None


class Shortcut(NamedTuple):
    """How a target's log weight follows from what the machine code of a path computes."""

    power: float = 1.0
    pinned: bool = False  # whether there is no weight where the discrete sites are other ones


class Target(Protocol):
    """A posterior over coordinates.

    Each method looks up exactly the coordinates that the model reads, first in the model's order,
    so ``x`` may draw missing ones on demand. ``hint`` is a guess at the path and affects speed
    only.
    """

    @property
    def shortcut(self) -> Shortcut | None:
        """None if only the methods know the weight."""

    def weight(self, x: Coordinates, hint: Path | None = None) -> tuple[Path, float]:
        """The path and the log weight."""

    def gradient(self, x: Coordinates, hint: Path | None = None) -> tuple[Path, float, list[float]]:
        """The path, the log weight, and its gradient in the order of ``path.addresses``."""

    def cells(self, x: Coordinates, path: Path) -> list[float]:
        """Four edges for each address in ``path.discrete``, where ``path`` is that of ``x``.

        A discrete value is a step function of its coordinate. The edges bound the step below the
        current one, the current step, and the step above. Steps beyond the support are empty.
        """

    def integers(self, x: Coordinates, path: Path) -> list[float]:
        """The value that each address in ``path.discrete`` stands for."""

    def held(self) -> "Target | None":
        """This posterior, with discrete coordinates that are the values themselves, if it has that
        form.
        """


class Reweighted:
    """A target times a factor. The gradient leaves the factor out, which never harms exactness."""

    def __init__(
        self,
        target: Target,
        log_factor: Callable[[Coordinates, Path], float],
        shortcut: Shortcut | None = None,
    ) -> None:
        self._target, self._log_factor, self.shortcut = target, log_factor, shortcut
        self.cells, self.integers = target.cells, target.integers

    def weight(self, x: Coordinates, hint: Path | None = None) -> tuple[Path, float]:
        path, log_weight = self._target.weight(x, hint)
        return path, self._scaled(x, path, log_weight)

    def gradient(self, x: Coordinates, hint: Path | None = None) -> tuple[Path, float, list[float]]:
        path, log_weight, gradient = self._target.gradient(x, hint)
        return path, self._scaled(x, path, log_weight), gradient

    def held(self) -> None:
        return None

    def _scaled(self, x: Coordinates, path: Path, log_weight: float) -> float:
        return log_weight + self._log_factor(x, path) if math.isfinite(log_weight) else log_weight
