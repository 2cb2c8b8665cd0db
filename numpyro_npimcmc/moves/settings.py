"""What warm-up hands to the built-in moves. Users store it, as plain data.

Mappings hold addresses and, for coordinates that warm-up never saw, site groups.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpyro_npimcmc.moves.compiled import FREE_GROWTH
from numpyro_npimcmc.moves.site_groups import Pattern
from numpyro_npimcmc.target import Address, SiteGroup

PLAIN, HOLDING, LOCAL, BLOCK = FORMS = range(4)
"""The forms of a jump. Each adds to the one before it.

``PLAIN`` keeps the other coordinates. ``HOLDING`` keeps the values of the other discrete sites.
``LOCAL`` draws from their Gaussian conditional the linear coordinates that are new, or in the row
that changed. ``BLOCK`` does so for all linear coordinates.
"""

Choice = tuple[str, Any, int]
"""The name of a kind of jump, its argument, and its form."""

Member = tuple[str, int]
"""A site group's name, and where its rows are numbered: an axis, or from -1 down, a number in the
site's name, counted from the end.
"""

_DEFAULT_RATES = (
    {("redraw", None, PLAIN): 0.1, ("walk", None, PLAIN): 0.1},
    {("redraw", None, PLAIN): 0.15, ("walk", None, PLAIN): 0.05, ("step", None, PLAIN): 0.5},
)


class Settings(NamedTuple):
    """Of trajectories."""

    step_size: float = 0.3
    length: float = 3.0
    scales: Mapping[Any, float] = {}  # of smooth coordinates
    strides: Mapping[Any, float] = {}  # the steps of discontinuous ones
    discontinuous: frozenset[SiteGroup] = frozenset()
    has_discrete: bool = False
    free_growth: int = FREE_GROWTH
    holds: bool = False  # the values of discrete sites
    blocks: tuple[Any, ...] = ()  # of the dense metric: the arguments of `Block`
    patterns: tuple[Pattern, ...] = ()  # of site groups

    def scale(self, address: Address, site_group: SiteGroup) -> float:
        return self.scales.get(address) or self.scales.get(site_group, 1.0)


class Plan(NamedTuple):
    """Of jumps. Nothing in it may depend on the state."""

    # How often to try what.
    attempts: tuple[float, float] = (4.0, 0.0)  # on sites in a transition: plain, and the others
    # For a group, the relative rates on each coordinate. For None, the attempts in a transition.
    rates: Mapping[SiteGroup | None, Mapping[Choice, float]] = {}
    emphasis: Mapping[Address, float] = {}  # a factor on a coordinate's rates
    free_growth: int = FREE_GROWTH

    # What to propose.
    widths: Mapping[Any, float] = {}  # of a walk
    magnitudes: Mapping[SiteGroup, float] = {}  # root mean squares, for all site groups seen
    coins: frozenset[SiteGroup] = frozenset()  # have only ever been 0 or 1
    births: Mapping[Any, tuple[float, float]] = {}
    components: Mapping[SiteGroup, Any] = {}  # where a count's new rows are born
    borders: Mapping[SiteGroup, Any] = {}  # and by a square member, the births of its three parts
    affinities: Mapping[SiteGroup, bytes] = {}  # how often two items share a label, out of 255

    # The model's structure.
    patterns: tuple[Pattern, ...] = ()  # of site groups
    members: Mapping[SiteGroup, tuple[Member, ...]] = {}  # what grows with a count
    labels: Mapping[SiteGroup, Any] = {}  # the members that they index, the first label, the count
    loops: Mapping[int, int] = {}  # by a line in the loop, its visits in a turn
    recursions: Mapping[int, Any] = {}  # by a line, the most children, and all lines inside
    linear: Mapping[SiteGroup, float] = {}  # the step of a finite difference
    quadratic: bool = False  # whether the log weight is exactly so in those coordinates
    diagonal: bool = False  # whether they are independent given the rest

    def rates_of(self, site_group: SiteGroup) -> Mapping[Choice, float]:
        return self.rates.get(site_group) or _DEFAULT_RATES[site_group[1]]


def width_of(widths: Mapping[Any, float], address: Address, site_group: SiteGroup) -> float:
    return widths.get(address) or widths.get(site_group, 0.3)


def load_trajectories(saved: Any) -> tuple[Settings, dict[Address, float]]:
    """The settings and the momentum, in any format."""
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
