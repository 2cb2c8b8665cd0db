"""Runs a model in its rewritten form, and cuts the recording at its joins."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, plate

from numpyro_npimcmc._support.outside import Outside
from numpyro_npimcmc.target import site_group_name
from numpyro_npimcmc.tracing.cuts import Key, Register
from numpyro_npimcmc.tracing.formulas import Formulas
from numpyro_npimcmc.tracing.joins import hidden
from numpyro_npimcmc.tracing.joins.calls import Hooks
from numpyro_npimcmc.tracing.joins.counting import Counting
from numpyro_npimcmc.tracing.joins.description import Digests, Tokens, Undescribable
from numpyro_npimcmc.tracing.joins.lessons import Lessons, Technique
from numpyro_npimcmc.tracing.joins.numbers import Numbers
from numpyro_npimcmc.tracing.joins.state import State
from numpyro_npimcmc.tracing.recorder import Recorder

MAX_FRAMES = 30  # each join describes them all, and few runs come to one that is deeper
JOINS_COUNTED_AHEAD = 6  # they must span a whole turn, in which the loop's variables get formulas

_IGNORE_NAMES = plate, handlers.mask, handlers.scale, handlers.seed


class Skim(NamedTuple):
    """How to pass quickly over the start of a run, which the graph has.

    :param joins: the number of the first join to cut at.
    :param registers: those of the join before it, by name. If given, the draws up to there are
        constants, which are much quicker, and only these values are then traced.
    :param counts_late: whether the turns of long loops keep no formulas until shortly before. That
        fails if a number from an earlier turn is still live, for the key would then be another.
    """

    joins: int
    registers: Mapping[Hashable, Register]
    counts_late: bool = False


class Joiner:
    """Serves one run.

    :param cut: takes the key of a join, the slots of its registers, and the formulas of its block.
    :param handler_type: that of the outermost handler, if it treats all names alike.
    """

    def __init__(
        self,
        lessons: Lessons,
        recorder: Recorder,
        cut: Callable[[Key, Mapping[Register, int], Formulas], None],
        handler_type: type,
        skim: Skim | None = None,
    ) -> None:
        self._skim, self._passed = skim, 0
        recorder.folds = bool(skim and skim.registers)
        self._lessons, self._recorder, self._cut = lessons, recorder, cut
        self._hooks = Hooks(
            lessons, self._before_site, self._before_turn, self._after_return, self._reads_names
        )
        self._counting, self._ignore_names = Counting(recorder), {handler_type, *_IGNORE_NAMES}
        self._digests = Digests(lessons.changing_arrays)
        self._outside: Outside | None = None
        self._last_place: int | None = None
        self._last_site: Any = None
        self._forked = False  # whether there has been a guard since the last site
        self._turns = 0  # of `while` loops since the last join at a site, so that none recurs
        self._keys: set[Hashable] = set()

    def run(self, model: Callable[[], Any]) -> None:
        self._model, self._handlers = model, len(_PYRO_STACK)
        self._recorder.before_guard = self._before_guard
        try:
            self._hooks.enter(-1, lambda: None).call(-1, model)
        finally:
            self._recorder.before_guard, self._hooks.may_join = None, False
            self._look_outside(thorough=True)
            if self._digests.have_changed():
                self._lessons.changing_arrays = self._lessons.is_new = True

    def _before_guard(self) -> None:
        # What the model changes before its first decision is the same on every path.
        self._outside = self._outside or Outside(self._model)
        self._forked = True
        if self._last_place is not None:
            self._lessons.learn(self._lessons.joins, self._last_place)

    def _look_outside(self, thorough: bool) -> None:
        for name in self._outside.changed(thorough) if self._outside else ():
            self._lessons.learn(self._lessons.volatile, name)

    def _reads_names(self) -> bool:
        return not self._ignore_names.issuperset(map(type, _PYRO_STACK))

    def _before_site(self, place: int, name: Any) -> None:
        self._last_place, self._forked = place, False
        term = hidden.term_of(
            name
        )  # which is among the counters, and so need not be in the pattern
        text = term.value if term else name
        self._last_site = text if type(text) is str else None
        is_join = place in self._lessons.joins and type(text) is str
        if is_join and self._join(site_group_name(text), None if term else text, text):
            self._turns = 0

    def _before_turn(self, place: int, is_while: bool) -> None:
        """A loop needs joins of its own if it branches again and again between two sites."""
        if self._forked:
            self._last_place = place
        if place in self._lessons.joins:
            self._turns += is_while
            turns = [count for frame in self._hooks.frames for count in frame.turns.values()]
            self._join(place, self._turns, (place, *turns))

    def _after_return(self, place: int) -> None:
        """So does a recursion that branches at each level on its way back."""
        if self._forked:
            self._last_place = place
        if place in self._lessons.joins:
            self._join(place, None, (place, self._last_site, len(self._hooks.frames)))

    def _join(self, site_group: Hashable, name: Hashable, site: Hashable) -> bool:
        """:param site_group: of the joins that are barred together, if one of them is wrong."""
        if not self._hooks.may_join:
            self._lessons.obstacle = "it branches in a generator that a library's function consumes"
            return False
        is_shallow = len(self._hooks.frames) <= MAX_FRAMES
        if not (is_shallow and self._lessons.allows(Technique.JOIN, site_group)):
            return False
        self._outside = self._outside or Outside(self._model)
        skim, self._passed = self._skim, self._passed + 1
        to_go = skim.joins - self._passed if skim else -1
        if skim and skim.counts_late and to_go > JOINS_COUNTED_AHEAD:
            return True
        while self._hooks.begun:
            self._hooks.begun.pop().start_counting(self._counting)
        if to_go > self._recorder.folds:
            return True
        self._look_outside(thorough=False)
        peers = site if to_go < 0 else None  # before, numbers may be constant that others trace
        registers: Mapping[Hashable, Register] = {}
        if skim and to_go > 0:
            registers, self._recorder.folds = skim.registers, False
        tokens = Tokens(self._outside)
        numbers = Numbers(tokens, peers, self._hooks, self._recorder, self._digests, registers)
        try:
            State(tokens, peers, self._hooks, numbers).describe(_PYRO_STACK[self._handlers :])
        except Undescribable as error:
            self._lessons.obstacle = f"its state has {error}"
            return False
        if to_go > 0:
            return True
        counters = [term.value for term in numbers.counters]
        key = Key.of((Technique.JOIN, site_group), [name, *tokens], counters)
        if key in self._keys:  # as it could be under `block`
            return False
        self._keys.add(key)
        self._cut(key, numbers.live, self._counting.cut(numbers.counters))
        return True
