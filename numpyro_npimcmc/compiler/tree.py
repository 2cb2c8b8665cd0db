"""The paths recorded so far. Tapes share prefixes and fork at guards, as in the paper's tree."""

import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.compiler.program import Program, flatten
from numpyro_npimcmc.compiler.tape import Call, Tape, outcome
from numpyro_npimcmc.data import agree
from numpyro_npimcmc.errors import RunTooLong, unrepeatable
from numpyro_npimcmc.target import Coordinates, MachineCode, Path, Site

MAX_STEPS = 150_000
"""The tree starts afresh when its tapes hold this many steps, some 200 MB."""

COMMON = 50  # uses

ON_KNOWN_PATH = ("cells", "integers")
"""Results that are only asked for with the right path as the hint, and so need no guards."""


class TapedPath(Path):
    """A path with its tape.

    :param outputs: the slots of ``"weight"`` and of any other list of results, by name.
    :param holds_for: how many steps hold for other inputs too, if not all do.
    :param lost: the slots that reached Python, and so influence the weight off the tape.
    """

    def __init__(
        self,
        tape: Tape,
        outputs: Mapping[str, Sequence[int]],
        sites: Sequence[Site],
        holds_for: int | None,
        lost: Sequence[int],
    ) -> None:
        addresses = [key for read in tape.reads for key in read.keys]
        super().__init__(addresses, sites, frozenset(tape.sources(lost) if lost else ()))
        self.tape, self.outputs = tape, outputs
        self.escapes = holds_for is not None
        self.reusable = not self.escapes
        self.shared = Tape(tape.steps[:holds_for], tape.slots)
        self.forks: list[dict[Any, TapedPath]] = []  # for each guard, a path for each outcome
        self.programs: dict[str, Program] = {}
        self.seen: Counter[Any] | None = None  # the tree's count of calls
        self.when_used: Callable[[], None] | None = None  # called once, if the path proves common
        self._uses = 0
        self.overrun: RunTooLong | None = None  # if the run ended at a limit

    def use(self, calls: int = 1) -> None:
        self._uses += calls
        if self._uses >= COMMON and self.when_used is not None:
            call, self.when_used = self.when_used, None
            call()

    def repeats(self, other: "TapedPath", x: Coordinates) -> bool:
        """Whether another recording on ``x`` is the same function."""
        if (self.sites, self.addresses, self.outcomes) != (
            other.sites,
            other.addresses,
            other.outcomes,
        ):
            return False
        ours, theirs = (
            p.tape.constants_for([*p.outputs["weight"], *p.outputs["values"]])
            for p in (self, other)
        )
        if len(ours) == len(theirs):
            return agree(ours, theirs)
        ours, theirs = (p.program("weight").interpret(x) for p in (self, other))
        return isinstance(theirs, list) and bool(np.allclose(ours, theirs, 1e-4, 1e-4, True))

    @functools.cached_property
    def cost(self) -> float:
        calls = (step for step in self.tape.steps if isinstance(step, Call))
        return sum(call.operation.cost for call in calls) if self.reusable else super().cost

    @functools.cached_property
    def outcomes(self) -> list[Any]:
        return [outcome(guard.value) for guard in self.tape.guards]

    def machine_code(self, what: str, calls: int = 1) -> MachineCode | None:
        self.use(calls)
        return (
            self.program(what).machine_code(calls) if self.reusable and not self.overrun else None
        )

    def program(self, name: str) -> Program:
        if name not in self.programs:
            if name == "route":
                program = Program(self.shared, [], self.seen)
            elif name == "gradient":
                tape, gradient, stops = self.tape.with_gradient(*self.outputs["weight"])
                self.blind |= tape.sources(stops)
                program = Program(tape, [*self.outputs["weight"], *gradient], self.seen)
            else:
                program = Program(
                    self.tape, self.outputs[name], self.seen, name not in ON_KNOWN_PATH
                )
            self.programs[name] = program
        return self.programs[name]


class PathTree:
    """Evaluates a function along known paths, and calls ``record`` where there is none.

    ``record`` returns the path and the values of all its slots.
    """

    def __init__(self, record: Callable[[Coordinates], tuple[TapedPath, list[Any]]]) -> None:
        self._record = record
        self.paths: list[TapedPath] = []
        self._steps = 0
        self._seen: Counter[Any] = Counter()

    def run(self, name: str, x: Coordinates, hint: Path | None) -> tuple[TapedPath, list[float]]:
        passed = -1
        if type(hint) is TapedPath and hint.reusable:
            result = (hint.programs.get(name) or hint.program(name)).run(x)
            if isinstance(result, list):
                hint.use()
                return hint, result
            passed, path = result.guard, hint.forks[result.guard].get(result.outcome)
        else:
            path = self.paths[0] if self.paths else None
        while path is not None:
            result = path.program("route").run(x) if passed + 1 < len(path.forks) else []
            if isinstance(result, list):
                if not path.reusable:
                    break
                result = path.program(name).run(x)
                if isinstance(result, list):
                    path.use()
                    return path, result
            if result.guard <= passed:  # two tiers round a guard on the edge differently
                break
            passed, path = result.guard, path.forks[result.guard].get(result.outcome)
        return self._run_fresh(name, x)

    def _run_fresh(self, name: str, x: Coordinates) -> tuple[TapedPath, list[float]]:
        path, values = self._record(x)
        if path.reusable or path.escapes:
            self._insert(path)
        if name != "gradient":
            return path, flatten([values[slot] for slot in path.outputs[name]])
        result = path.program(name).interpret(x)
        assert isinstance(result, list), "the recorder and the interpreter run the same code"
        return path, result

    def clear(self) -> None:
        for old in self.paths:  # a caller may still hold one as a hint
            for fork in old.forks:
                fork.clear()
        self.paths, self._steps, self._seen = [], 0, Counter()

    def _insert(self, path: TapedPath) -> None:
        if self._steps > MAX_STEPS:
            self.clear()
        twin = self.paths[0] if self.paths else path
        for depth, guard in enumerate(path.shared.guards):
            if twin is not path and depth == len(twin.forks):
                if not twin.reusable:
                    path.reusable = False
                    return
                raise unrepeatable()
            path.forks.append({} if twin is path else twin.forks[depth])
            twin = path.forks[-1].setdefault(outcome(guard.value), path)
        if twin is path:
            # In a loop, the guards of the longest run lead to every shorter one in a single pass.
            for fork, guard in zip(path.forks, path.shared.guards, strict=True):
                if len(fork[outcome(guard.value)].forks) < len(path.forks) and not path.overrun:
                    fork[outcome(guard.value)] = path
            self.paths.append(path)
            path.seen = self._seen
            self._steps += len(path.tape.slots)
