"""Learns which sites grow with a count, and fits densities for their new rows."""

from collections import defaultdict, deque
from typing import Any

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.fitting import fit_components, fit_normals
from numpyro_npimcmc.adaptation.statistics import Moments
from numpyro_npimcmc.adaptation.watches import SURVEY_EVERY
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.jumps import numbering
from numpyro_npimcmc.moves.jumps.kinds.splice import Splice
from numpyro_npimcmc.moves.jumps.sweep import Sweep
from numpyro_npimcmc.moves.settings import Member, Plan
from numpyro_npimcmc.target import Address, Path, SiteGroup


class Growth:
    def __init__(self, context: Context, plan: Plan) -> None:
        self._context, self._members = context, plan.members
        self._found = {site_group: dict.fromkeys(each) for site_group, each in plan.members.items()}
        self._typical: dict[SiteGroup, deque[Any]] = defaultdict(
            lambda: deque(maxlen=TUNING.max_rows_kept)
        )
        self._transient = defaultdict[SiteGroup, deque[Any]](
            lambda: deque(maxlen=TUNING.max_rows_kept)
        )
        self._borders = defaultdict[SiteGroup, Moments[tuple[str, int]]](Moments)

    def observe_change(self, changed: Address, before: Path, after: Path) -> None:
        """Notes which members grew, when a change of one coordinate changed the path."""
        if changed.discrete and changed.site == changed.site_group[0] and not changed.index:
            small, large = sorted((before, after), key=lambda path: len(path.addresses))
            if new := numbering.growing(small, large):
                self._found.setdefault(changed.site_group, {}).update(dict.fromkeys(new))

    def observe_splice(self, sweep: Sweep, splice: Splice) -> None:
        """Notes the row that an accepted splice adds or removes."""
        large, count, rows = sweep.route if splice.grows else sweep.start, sweep.chosen, splice.rows
        x = {c.address: c.x if splice.grows else c.old for c in large.coordinates.tolist()}
        where = {axis.member: splice.place + axis.before - rows.size for axis in rows.axes}
        self._transient[count.address.site_group].append(numbering.component(x, where, where))
        for part, value in numbering.borders(x, where):
            self._borders[count.address.site_group].observe(part, value)

    def observe_state(self, point: Point) -> None:
        for site_group, members in self._members.items():
            counts = numbering.count_rows(point.path)
            if size := min(counts.get(member, 0) for member in members):
                depth = 1 + self._context.rng.randrange(size)
                where = {member: counts[member] - depth for member in members}
                self._typical[site_group].append(numbering.component(point.x, members, where))

    def conclude(self, plan: Plan) -> Plan:
        def thin(pool: deque[Any], size: int, spacing: int = 1) -> list[Any]:
            recent = list(pool)[-(self._context.iteration // (2 * spacing) + 1) :]
            return recent[:: len(recent) // size + 1]

        members: dict[SiteGroup, tuple[Member, ...]] = {
            group: tuple(m) for group, m in self._found.items()
        }
        for site_group in members:
            if members[site_group] != self._members.get(site_group):  # the old rows lack a member
                self._typical[site_group].clear()
                self._transient[site_group].clear()
        self._members = members
        samples = {
            site_group: thin(self._typical[site_group], TUNING.typical_kernels, SURVEY_EVERY)
            + thin(self._transient[site_group], TUNING.transient_kernels)
            for site_group in members
        }
        components = {
            site_group: fit_components(seen) for site_group, seen in samples.items() if seen
        }
        borders = {site_group: fit_normals(seen) for site_group, seen in self._borders.items()}
        for seen in self._borders.values():
            seen.fade(TUNING.border_fade)
        return plan._replace(members=members, components=components, borders=borders)
