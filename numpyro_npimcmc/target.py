"""The interface between models and moves.

Every latent scalar is a function of one *coordinate*, which is standard normal under the stock
measure. A run of the model reads some of the coordinates, its *path*, and gives them a weight.
The posterior has that weight as its density relative to the stock measure.
"""

import functools
import hashlib
import itertools
import math
import re
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol
from weakref import WeakValueDictionary

import numpy as np


class Address:
    """The name of a coordinate: a site, an index into it, and whether the site is discrete.

    Addresses are interned by :func:`address`, so that they hash by identity, which is fast. Machine
    code indexes its tables by ``number``, which is small and is reused once an address is freed.
    ``tag`` is a hash that is the same in every process.
    """

    __slots__ = ("__weakref__", "discrete", "index", "number", "site", "site_group", "tag")

    _numbers, _free = itertools.count(), list[int]()

    def __init__(self, site: str, index: tuple[int, ...], discrete: bool) -> None:
        self.site, self.index, self.discrete = site, index, discrete
        self.site_group: SiteGroup = (site_group_name(site), discrete)
        self.number = self._free.pop() if self._free else next(self._numbers)
        self.tag = int.from_bytes(
            hashlib.blake2s(repr((site, index, discrete)).encode()).digest()[:8]
        )

    def __del__(self) -> None:
        self._free.append(self.number)

    def __reduce__(self) -> tuple[Any, ...]:
        return address, (self.site, self.index, self.discrete)

    def __repr__(self) -> str:
        return f"{self.site}{list(self.index) or ''}"


SiteGroup = tuple[str, bool]
"""Sites that share sampler settings: a name without its numbers, and whether it is discrete."""

Coordinates = Mapping[Address, float]

HELD, MAX_HELD = 2.0**16, 2.0**22
"""A discrete coordinate beyond ``±HELD`` is *held*: it encodes the site's value itself, so the
value stays fixed when the site's parameters change. The weight then includes the prior's mass of
that value. A held value beyond ``MAX_HELD`` has zero weight, since 32 bits could not encode it.
"""


def held(value: float) -> float:
    """The held coordinate that encodes an integer value."""
    return value + HELD if value >= 0 else value - HELD


def held_value(x: float) -> float:
    """The inverse of :func:`held`."""
    return x - HELD if x > 0 else x + HELD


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
def site_group_name(site: str) -> str:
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


def zero_extended(x: Coordinates | Iterable[tuple[Address, float]]) -> Supply:
    """A copy of ``x`` that gives zero for any coordinate it lacks, and so draws nothing."""
    return Supply(lambda _: 0.0, x)


class Site(NamedTuple):
    """A latent or deterministic site, as one path sees it."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    latent: bool


class Origin(NamedTuple):
    """Where in the model's code a coordinate was read."""

    line: int = 0  # a hash of the source lines, the same at every depth of a recursion
    level: int = 0  # the depth of recursion
    redundant: bool = False  # whether its site has more coordinates than degrees of freedom
    warped: bool = False  # whether the site's unconstrained value is linear in 2 sinh(x / 2)


class Path:
    """What a run of the model read and wrote.

    :param addresses: the coordinates read, in order.
    :param sites: the sites that a draw reports.
    :param blind: the coordinates for which the gradient is incomplete.
    :param origins: one for each address.
    """

    near: frozenset[Any] = frozenset()  # the limits on a run's size that it used more than half of
    cost = 1000.0  # microseconds for one weight, estimated from its size and never timed
    blocks: Sequence[Any] = ()  # the basic blocks that it passes, once machine code has met it
    packed = b""  # the pointers to those blocks

    def __init__(
        self,
        addresses: Sequence[Address],
        sites: Sequence[Site] = (),
        blind: frozenset[Address] = frozenset(),
        origins: Sequence[Origin] | None = None,
    ) -> None:
        self.addresses, self.sites, self.blind = tuple(addresses), tuple(sites), blind
        if origins is not None:  # otherwise they are collected from its blocks
            self.origins = tuple(origins)

    @classmethod
    def along(cls, blocks: Sequence[Any], packed: bytes) -> "Path":
        """The path through a sequence of basic blocks."""
        parts = [block.path for block in blocks]
        path = cls(
            [address for part in parts for address in part.addresses],
            [site for part in parts for site in part.sites],
            frozenset().union(*[part.blind for part in parts if part.blind]),
        )
        path.near, path.cost = parts[-1].near, sum([part.cost for part in parts])
        path.blocks, path.packed = blocks, packed
        return path

    @functools.cached_property
    def origins(self) -> tuple[Origin, ...]:
        return tuple([origin for block in self.blocks for origin in block.path.origins])

    @functools.cached_property
    def reads(self) -> frozenset[Address]:
        return frozenset(self.addresses)

    @functools.cached_property
    def discrete(self) -> tuple[Address, ...]:
        return tuple([address for address in self.addresses if address.discrete])


class Shares(Protocol):
    """Maps a path's coordinates, with the discrete ones held, to one term of the log weight for
    each element of a site. No term depends on the site's other elements.
    """

    address: int  # of machine code that takes the memory, and returns 0 if it gave the terms
    memory: np.ndarray  # the terms, followed by the coordinates

    def __call__(self, x: np.ndarray) -> np.ndarray: ...


class Conditionals(Protocol):
    """Gives the log weight for each value of one element of a site, up to a constant.

    Both functions are machine code that takes its memory, and returns 0 if it gave its results.
    """

    values: range
    is_coupled: bool  # whether any element's weights depend on another element
    cost: float  # microseconds for one element, estimated from its size and never timed
    # The first computes what does not depend on the site.
    shared_address: int
    num_shared: int  # of its results
    shared_memory: np.ndarray  # its results, and then the coordinates, with the discrete ones held
    address: int
    # The log weights, the element's number, the site's values, and then the first one's results.
    memory: np.ndarray


class Shortcut(NamedTuple):
    """Lets a compiled move evaluate a target by walking its graph, without calling its methods."""

    graph: Any
    power: float = 1.0  # the target's log weight is this times the graph's
    # Finds a named site's `Shares`, if its elements are independent.
    split: Callable[[Path, Coordinates, str], Shares | None] | None = None
    # Finds its `Conditionals`, if it has few values and each element has few neighbours.
    localise: Callable[[Path, Coordinates, str], Conditionals | None] | None = None
    summed: "Summed | None" = None


class Target(Protocol):
    """A posterior over coordinates.

    Each method looks up exactly the coordinates that the model reads, first in the model's order,
    so ``x`` may draw missing ones on demand.
    """

    @property
    def shortcut(self) -> Shortcut | None:
        """None if there is no graph to walk. Coordinates then cannot be held."""

    def weight(self, x: Coordinates) -> tuple[Path, float]:
        """The path and the log weight."""

    def gradient(self, x: Coordinates) -> tuple[Path, float, list[float]]:
        """The path, the log weight, and its gradient in the order of ``path.addresses``."""

    def intervals(self, x: Coordinates) -> list[float]:
        """Four edges for each address in ``path.discrete``, for the path of ``x``.

        Each value of a discrete site owns an interval of its coordinate. The edges bound the
        intervals of the previous, the current and the next value. Those beyond the support are
        empty.
        """

    def integers(self, x: Coordinates) -> list[float]:
        """The value of each address in ``path.discrete``."""


class Summed(Target, Protocol):
    """A target's marginal posterior, with the elements of some discrete sites summed out."""

    # A graph that reads a point of this target, and then a uniform draw for each summed element. In
    # place of a weight, it gives the log probability of the values that it drew, and those, held.
    drawing: Any
    pays: bool  # False once it has met a reason to sample the sites instead

    def choose(self, x: Coordinates, names: Sequence[str]) -> tuple[str, ...]:
        """Those of the named sites that can be summed out on the ordinary path of ``x``."""

    def use(self, sites: tuple[str, ...]) -> None:
        """Sets the sites to sum out."""


class Reweighted:
    """A target times a factor. The gradient leaves the factor out, which never harms exactness."""

    shortcut = None

    def __init__(self, target: Target, log_factor: Callable[[Coordinates, Path], float]) -> None:
        self._target, self._log_factor = target, log_factor
        self.intervals, self.integers = target.intervals, target.integers

    def weight(self, x: Coordinates) -> tuple[Path, float]:
        path, log_weight = self._target.weight(x)
        return path, self._scaled(x, path, log_weight)

    def gradient(self, x: Coordinates) -> tuple[Path, float, list[float]]:
        path, log_weight, gradient = self._target.gradient(x)
        return path, self._scaled(x, path, log_weight), gradient

    def _scaled(self, x: Coordinates, path: Path, log_weight: float) -> float:
        return log_weight + self._log_factor(x, path) if math.isfinite(log_weight) else log_weight
