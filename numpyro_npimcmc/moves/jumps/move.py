"""The move that runs the jumps."""

import zlib
from collections.abc import Callable
from typing import Any

from numpyro_npimcmc.adaptation.planner import Planner
from numpyro_npimcmc.moves.core import Point, StagedMove
from numpyro_npimcmc.moves.jumps import numbering
from numpyro_npimcmc.moves.jumps.births import Birth
from numpyro_npimcmc.moves.jumps.kinds import KINDS
from numpyro_npimcmc.moves.jumps.proposal import JumpCoordinate
from numpyro_npimcmc.moves.jumps.sweep import Menu, Option, Sweep
from numpyro_npimcmc.moves.settings import PLAIN, Choice, Plan, load_plan, width_of
from numpyro_npimcmc.moves.stage import Stage
from numpyro_npimcmc.native.records import Floats, Records
from numpyro_npimcmc.target import Address, SiteGroup

# What each variant adds to a kind's name in the summary.
_SUFFIXES = "", " (holding)", " (local refit)", " (refit)"


class Jumps(StagedMove):
    """The jumps of :class:`NPHMC` as a move: redraw a site, step a count, insert or remove a row.

    Warm-up finds the kinds that fit the model. It shares the attempts among sites and kinds by how
    far they move, and by how poorly the chain's other moves mix each site.
    """

    # Whether there are no trajectories, so that jumps move every site, without gradients.
    alone = False
    persistent = False  # whether every coordinate keeps its direction until a rejection

    def prepare(self, point: Point, saved: Any) -> None:
        self._sweep = sweep = Sweep(self.context, self._make_coordinate)
        plan = load_plan(saved[0]) if saved else Plan()
        self.context.site_group.patterns = plan.patterns or self.context.site_group.patterns
        sweep.persistent, sweep.rises = self.persistent, self.orientation()
        sweep.has_eta = sweep.rises is not None
        if self.context.warming_up:
            self._planner = Planner(sweep, plan, self.alone)
            self._learning = self.context.learning(self._learn, self._planner.rounds.next_end)
            sweep.on_report = self._planner.survey.observe_proposal
        self._adopt(plan)
        sweep.directions = saved[1] if saved else {}

    def save(self) -> Any:
        if self.context.warming_up:
            self._planner.watch.log.own_blocks()
        return self._saved_plan, self._sweep.directions

    def orientation(self) -> Callable[[list[float], int], bool] | None:
        """A function of x and an index that tells whether η rises with that element.

        A persistent direction then refers to η. With None, it refers to the element itself.
        """
        return None

    def stage(self) -> Stage:
        stage = self._sweep.as_stage()
        if self.context.warming_up:
            return self._learning.around(self._planner.watch)
        self._make_room()
        return stage

    def _learn(self) -> int:
        self._planner.learn(self._options)
        self._adopt(self._planner.plan)
        self._make_room()
        return self._planner.rounds.next_end

    def _make_room(self) -> None:
        if self._sweep.is_full():
            directions = self._sweep.directions
            self._sweep.forget()
            self._adopt(self._plan)
            self._sweep.directions = directions

    def _adopt(self, plan: Plan) -> None:
        self._plan, self._saved_plan, sweep = plan, plan._asdict(), self._sweep
        sweep.attempts.assign(plan.attempts)
        sweep.free_growth, sweep.needs_origins = plan.free_growth, False
        sweep.refit.quadratic, sweep.refit.diagonal = plan.quadratic, plan.diagonal
        self._options: dict[tuple[SiteGroup | None, Choice], Option] = {}
        self._menus: dict[SiteGroup | None, list[Menu]] = {}
        self._add_menus(None)
        for address, coordinate in list(sweep.coordinates.items()):
            self._configure(coordinate, address)

    def _add_menus(self, subject: SiteGroup | None) -> None:
        plan, sweep = self._plan, self._sweep
        self._menus[subject] = menus = [Menu(options=Records()), Menu(options=Records())]
        first = 2 * sweep.number_of(subject)
        sweep.menus.resize(max(len(sweep.menus), first + 2))
        sweep.menus[first], sweep.menus[first + 1] = menus
        rates = plan.rates_of(subject) if subject else plan.rates.get(None, {})
        for choice, rate in rates.items():
            name, argument, variant = choice
            jump = KINDS[name](sweep, plan, subject, argument, variant)
            option, ledger, kind = (
                Option(jump, variant, rate=rate),
                self.context.ledger,
                name + _SUFFIXES[variant],
            )
            option.tally = ledger.tally(kind)
            option.site_tally = ledger.tally_at(subject[0], kind) if subject else Floats([0.0] * 3)
            for site_group, _ in () if subject else jump.site_groups(plan, argument):
                ledger.credit(site_group, kind)
            self._options[subject, choice] = option
            if self.context.warming_up:
                self._planner.instruct(option, (subject, choice))
            menus[variant != PLAIN].options.append(option)
            menus[variant != PLAIN].total += rate

    def _make_coordinate(self, address: Address) -> JumpCoordinate:
        coordinate = JumpCoordinate(
            number=len(self._sweep.coordinates),
            site=zlib.crc32(address.site.encode()),
            row=numbering.first_row(address),
            birth=Birth(),
        )
        self._configure(coordinate, address)
        return coordinate

    def _configure(self, coordinate: JumpCoordinate, address: Address) -> None:
        plan, site_group = self._plan, self.context.site_group(address)
        coordinate.site_group = self._sweep.number_of(site_group)
        coordinate.emphasis = plan.emphasis.get(address, 1.0)
        coordinate.width = width_of(plan.widths, address, site_group)
        coordinate.spacing, coordinate.coin = (
            plan.linear.get(site_group, 0.0),
            site_group in plan.coins,
        )
        normal = plan.births.get(address) or plan.births.get(site_group)
        coordinate.birth.mean, coordinate.birth.width = normal or (0.0, 0.0)
        if site_group not in self._menus:
            self._add_menus(site_group)
