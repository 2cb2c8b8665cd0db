"""Watches the paths that are recorded, for signs that it would pay to join them."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

from numpyro_npimcmc.codegen import cost
from numpyro_npimcmc.target import site_group_name
from numpyro_npimcmc.tracing.tape import Call, Guard, Tape, outcome

MAX_HISTORIES = 8  # different ways of reaching one site that a branch follows
MAX_DIFFERENCES = 8  # sites that two paths both reach, and after which they branch differently
SPARE_PATHS = 24
MIN_TURNS = 4  # of a loop that branches at each turn, before its turns share their code
MAX_REPEATED_NODES = 4000  # that the paths of such a loop may compile again
MIN_COST_PER_TURN = 8 * cost.BLOCK  # below which going from block to block would be felt


class Forking:
    def __init__(self) -> None:
        self._histories: dict[str, set[int]] = defaultdict(set)
        self._firsts: set[Hashable] = set()
        self._last: dict[str, Any] = {}  # the last path's outcome after each site
        self._paths = self._longest = self._repeated_nodes = 0

    def should_join(self, tape: Tape, sites: Sequence[tuple[str, int]]) -> bool:
        """Takes in a new path.

        :param sites: each site that a guard follows, and the number of guards before it.
        """
        outcomes = [outcome(guard.value) for guard in tape.guards]
        return self._is_explosive(outcomes, sites) or self._repeats_turns(tape, sites)

    def _is_explosive(self, outcomes: Sequence[Any], sites: Sequence[tuple[str, int]]) -> bool:
        """A count or a plain loop has few enough paths to keep them whole."""
        histories = [0]
        for each in outcomes:
            histories.append(hash((histories[-1], each)))
        for name, guards in sites:
            self._histories[name].add(histories[guards])
        self._firsts.update(histories[1:3])
        self._paths, self._longest = self._paths + 1, max(self._longest, len(outcomes))
        last, self._last = self._last, {name: outcomes[guards] for name, guards in sites}
        differences = sum(last.get(name, each) != each for name, each in self._last.items())
        return (
            self._paths > SPARE_PATHS + len(self._firsts) + self._longest
            or differences >= MAX_DIFFERENCES
            or any(len(self._histories[name]) >= MAX_HISTORIES for name, _ in sites)
        )

    def _repeats_turns(self, tape: Tape, sites: Sequence[tuple[str, int]]) -> bool:
        """Without joins, each number of turns of a loop compiles all of its turns again."""
        turns = max(Counter(site_group_name(name) for name, _ in sites).values(), default=0)
        if turns < MIN_TURNS or tape.cost < MIN_COST_PER_TURN * turns:
            return False
        end = max(i for i, step in enumerate(tape.steps) if type(step) is Guard)
        calls = (step for step in tape.steps[:end] if type(step) is Call)
        self._repeated_nodes += sum(len(step.operation.function.nodes) for step in calls)
        return self._paths > 1 and self._repeated_nodes > MAX_REPEATED_NODES
