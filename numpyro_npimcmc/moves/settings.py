"""The settings that warm-up hands to the built-in moves. Users store them, as plain data.

So the order of the fields of ``Settings`` and the names of those of ``Plan`` must not change. A
mapping with keys of type ``Any`` holds addresses, and site groups as defaults for other addresses.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpyro_npimcmc.moves.compiled import FREE_GROWTH
from numpyro_npimcmc.moves.site_groups import Pattern
from numpyro_npimcmc.target import Address, SiteGroup

PLAIN, HOLDING, LOCAL_REFIT, FULL_REFIT = VARIANTS = range(4)
"""The variants of a jump, from cheap to expensive. Each adds to the one before it.

``PLAIN`` keeps the other coordinates. ``HOLDING`` keeps the values of the other discrete sites.
``LOCAL_REFIT`` also redraws, from their Gaussian conditional, the linear coordinates that are new
or in the row that changed. ``FULL_REFIT`` redraws all linear coordinates.
"""

Choice = tuple[str, Any, int]
"""The name of a kind of jump, its argument, and its variant."""

Member = tuple[str, int]
"""A site group that has rows, as its name and the axis that numbers them. A negative axis is a
number in the sites' names, counted from the end.
"""

# For continuous and for discrete site groups that warm-up has not seen.
_DEFAULT_RATES = (
    {("redraw", None, PLAIN): 0.1, ("walk", None, PLAIN): 0.1},
    {("redraw", None, PLAIN): 0.15, ("walk", None, PLAIN): 0.05, ("step", None, PLAIN): 0.5},
)


class Settings(NamedTuple):
    """The settings of trajectories."""

    step_size: float = 0.3
    length: float = 3.0  # the mean number of steps
    scales: Mapping[Any, float] = {}  # factors on the step size, for smooth coordinates
    strides: Mapping[Any, float] = {}  # step sizes, for discontinuous coordinates
    discontinuous: frozenset[SiteGroup] = frozenset()
    has_discrete: bool = False
    free_growth: int = FREE_GROWTH
    holds: bool = False  # whether discrete values are held during a trajectory
    dense_metrics: tuple[Any, ...] = ()  # for each, the arguments of `DenseMetric`
    patterns: tuple[Pattern, ...] = ()  # see `SiteGroups`

    def scale(self, address: Address, site_group: SiteGroup) -> float:
        return self.scales.get(address) or self.scales.get(site_group, 1.0)


class Ridge(NamedTuple):
    """A histogram of a count, and how other coordinates vary with it."""

    lowest: float
    width: int  # of a bin
    chances: list[float]  # of the bins
    scale: float  # of the count; see `leap.position`
    slopes: Mapping[Address, float]


class RunningSum(NamedTuple):
    """A site group whose coordinates each give one term of a running sum."""

    terms: tuple[bytes, bool, float]  # the arguments of `Terms`
    any_term: Address
    members: tuple[Member, ...]  # that have a row for each term, the terms' own first
    counted_by: SiteGroup | None  # the count that sets their number, if there is one
    varies: bool  # whether that number does
    # For each parameter that scales all terms, a table of a term's heights. None, without a table,
    # stands for their total, which the model may divide by.
    scales: Mapping[Address | None, bytes]


class PathFit(NamedTuple):
    """A fit to the states that have one path, and the same discrete values."""

    chance: float  # of proposing it
    intervals: Mapping[Address, tuple[float, float]]  # of the discrete coordinates
    continuous: tuple[Address, ...]
    mean: list[float]
    factor: list[list[float]]  # the lower Cholesky factor of the precision


class Plan(NamedTuple):
    """The settings of jumps. None of them may depend on the chain's state."""

    # Attempts per transition of the jumps that have a subject: the plain ones, and all others.
    attempts: tuple[float, float] = (4.0, 0.0)
    # For a site group, the relative rate of each choice on each of its coordinates. For None, the
    # attempts per transition of each choice that has no subject.
    rates: Mapping[SiteGroup | None, Mapping[Choice, float]] = {}
    emphasis: Mapping[Address, float] = {}  # a factor on a coordinate's rates
    free_growth: int = FREE_GROWTH

    # What to propose.
    widths: Mapping[Any, float] = {}  # the standard deviation of a walk's step
    magnitudes: Mapping[SiteGroup, float] = {}  # root mean squares, for all site groups seen
    coins: frozenset[SiteGroup] = frozenset()  # the sites that have only ever been 0 or 1
    births: Mapping[Any, tuple[float, float]] = {}  # the mean and width of a `Birth`
    # By a count: addresses, centres and widths for `Components`.
    components: Mapping[SiteGroup, Any] = {}
    # By a count: the mean and width for each part of a square's new row and column.
    borders: Mapping[SiteGroup, Any] = {}
    # For each pair of items, how often they share a label, out of 255.
    affinities: Mapping[SiteGroup, bytes] = {}
    ridges: Mapping[SiteGroup, Any] = {}  # by a count: the fields of a `Ridge`
    path_fits: tuple[Any, ...] = ()  # for each, the fields of a `PathFit`
    unfitted: tuple[Address, ...] = ()  # the coordinates that those paths have besides

    # The model's structure.
    patterns: tuple[Pattern, ...] = ()  # see `SiteGroups`
    members: Mapping[SiteGroup, tuple[Member, ...]] = {}  # by a count: what grows with it
    # By a group of labels: the members that they index, the lowest label, and the count or None.
    labels: Mapping[SiteGroup, Any] = {}
    loops: Mapping[int, int] = {}  # by a line in a loop: its visits in one turn
    # By a line: the most children of a node, and all lines of the recursion.
    recursions: Mapping[int, Any] = {}
    running_sums: Mapping[SiteGroup, Any] = {}  # the fields of a `RunningSum`
    # The groups that are refitted, each with its step for finite differences.
    linear: Mapping[SiteGroup, float] = {}
    quadratic: bool = False  # whether the log weight is exactly quadratic in the linear coordinates
    diagonal: bool = False  # whether those are independent given the rest

    def rates_of(self, site_group: SiteGroup) -> Mapping[Choice, float]:
        return self.rates.get(site_group) or _DEFAULT_RATES[site_group[1]]


def width_of(widths: Mapping[Any, float], address: Address, site_group: SiteGroup) -> float:
    return widths.get(address) or widths.get(site_group, 0.3)


def load_trajectories(saved: Any) -> tuple[Settings, dict[Address, float]]:
    """The settings and the persistent momentum, from any version of the stored format."""
    if isinstance(saved[0], bool):  # before format 3
        holds, (settings, momentum) = saved
        return Settings(*settings)._replace(holds=holds), momentum
    return Settings(*saved[0]), saved[1]


def load_plan(stored: Any) -> Plan:
    return Plan(**stored) if isinstance(stored, dict) else _plan_before_format_3(*stored)


def _plan_before_format_3(
    attempts: float,
    rates: Mapping[SiteGroup, tuple[float, ...]],
    widths: Any,
    members: Any,
    births: Any,
    components: Any,
    renewals: int = 0,
    free_growth: int = FREE_GROWTH,
) -> Plan:
    choices = [(kind, None, PLAIN) for kind in ("redraw", "walk", "step", "splice")]
    named: dict[Any, Any] = {
        site_group: {choice: rate for choice, rate in zip(choices, each, strict=True) if rate}
        for site_group, each in rates.items()
    }
    return Plan(
        (attempts, 0.0),
        named | {None: {("renewal", None, PLAIN): renewals}},
        free_growth=free_growth,
        widths=widths,
        births=births,
        components=components,
        members=members,
    )
