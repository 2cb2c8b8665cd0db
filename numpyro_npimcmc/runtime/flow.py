"""Grows a model's graph of blocks from real runs, and holds each run against what it knows."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc._support.data import agree
from numpyro_npimcmc.errors import RunTooLong
from numpyro_npimcmc.native.records import Floats, Records
from numpyro_npimcmc.runtime.blocks import Block, BlockGraph, Fork, Join
from numpyro_npimcmc.runtime.form import Form
from numpyro_npimcmc.runtime.form_cache import FormCache
from numpyro_npimcmc.runtime.overhead import Overhead
from numpyro_npimcmc.runtime.places import Places
from numpyro_npimcmc.runtime.templates import Candidate, Templates
from numpyro_npimcmc.target import Address, Coordinates, Path
from numpyro_npimcmc.tracing.cuts import Key
from numpyro_npimcmc.tracing.piece import Piece, unpacked
from numpyro_npimcmc.tracing.recording import Recording

MAX_SLOTS = 150_000
"""The graph starts afresh when its blocks hold this many, some 200 MB."""
RECHECK_GROWTH = 8
"""A block is due for another check when its uses have grown by this factor."""
RECHECK_PAUSE = 1.2
"""Two such checks are apart by this factor in the count of walks, so that they cost little."""


class Conflict(Exception):
    """A run differs from the block that was recorded for the same state and outcomes.

    :param key: of the join at which the block begins.
    :param witness: a point of a run that agreed with the block.
    :param tail: what the present run read from the join before that one to its end.
    """

    def __init__(self, key: Hashable, witness: Coordinates | None, tail: list[Address]) -> None:
        self.key, self.witness, self.tail = key, witness, tail


class Recorded(Block):
    def __init__(self, piece: Piece, structure: Hashable, form: Form, overhead: Overhead) -> None:
        super().__init__(piece.path)
        self._overhead = overhead
        self.packed, self.outcomes = piece, piece.outcomes  # it takes lists as arrays
        self.structure, self.form = structure, form
        self.code, self.dead_end = form.code, piece.dead_end
        self.num_loaded = sum(r.aval.size for r in piece.loads)
        self.uses_registers = any(r.name != "weight" for r in (*piece.loads, *dict(piece.stores)))
        self.root: Join  # of the graph, until that starts afresh
        self.key: Hashable  # of the join at which it begins
        self.branchings: list[Branching] = []
        self.overrun: RunTooLong | None = None  # if it is a dead end for that reason
        self.witness: Coordinates | None = None  # the point of its first check
        self.source: Candidate | None = None  # the template for which its checks count

    @property
    def piece(self) -> Piece:
        return unpacked(self.packed)

    def prepare(self, what: int) -> None:
        with self._overhead.counted():
            self.form.prepare(what)
        self.path.blind |= {self.path.addresses[i] for i in self.form.blind}

    def review(self, what: int) -> None:
        self.form.programs[what].review()

    def interpret(self, what: int, known: int, read: Callable[[int], float]) -> int:
        program = self.form.programs[what]
        with self._overhead.counted():
            program.count_call()
            status, outcome = program.run(known, read)
        if status:
            program.code.array[0] = self.branchings[status - 1].number(outcome)
        return status

    def repeats(self, piece: Piece) -> bool:
        ours = self.packed
        return (
            (ours.path.addresses, ours.path.sites) == (piece.path.addresses, piece.path.sites)
            and (ours.loads, ours.stores, ours.onward) == (piece.loads, piece.stores, piece.onward)
            and self.structure == piece.structure
            and agree([*ours.constants.values()], [*piece.constants.values()])
        )


class Branching(Fork):
    _NONE: Any = Floats(), Records()  # most guards only ever have one outcome

    def __init__(self) -> None:
        super().__init__()
        self.outcomes, self.blocks = self._NONE
        self.leads: dict[Any, Recorded] = {}

    def add(self, outcome: Any, block: Recorded) -> None:
        # In a loop, the guards of the longest run lead to every shorter one in a single pass.
        known = self.leads.get(outcome)
        if known is None or (len(known.outcomes) < len(block.outcomes) and not block.dead_end):
            self.leads[outcome] = block
            if len(self.leads) == 2 and known is None:
                self.outcomes, self.blocks = Floats(), Records()
            if len(self.leads) > 1:
                self.outcomes.assign([_number(o, i) for i, o in enumerate(self.leads)])
                self.blocks.assign(self.leads.values())

    def number(self, outcome: Any) -> float:
        known = isinstance(outcome, bytes) and outcome in self.leads
        return _number(outcome, list(self.leads).index(outcome) if known else math.nan)


def _number(outcome: Any, index: float) -> float:
    """An array's outcome is known by its index. No scalar that shares its guard is so small."""
    return -1e300 * (1 + index) if isinstance(outcome, bytes) else outcome


class Derived(BlockGraph):
    """A graph of whole paths that were rewritten from a flow's own.

    Its blocks belong to that flow, where they begin at a join of their own. So they share its cache
    of code, and start afresh with it.
    """

    def __init__(self, flow: "Flow", key: str) -> None:
        super().__init__()
        self._flow, self._key, self._keepers = flow, key, flow._keepers
        self.restart()

    def restart(self) -> None:
        self.root, self.generation = Join(), self._flow.generation

    def add(self, piece: Piece) -> bool:
        """Returns False if it has that path already."""
        if is_new := _find(self.root, piece.outcomes) is None:
            self._flow.joins[self._key] = self.root
            self._flow._insert(self._key, piece, shares=False)
            self.recordings += 1
        return is_new


class Flow(BlockGraph):
    def __init__(self) -> None:
        super().__init__()
        self._forms, self.overhead = FormCache(), Overhead()
        self._checked_before: dict[Hashable, Recorded] = {}  # by their key and outcomes
        self.derived: dict[Hashable, Derived] = {}
        self.clear()

    def derive(self, key: str) -> Derived:
        return self.derived.setdefault(key, Derived(self, key))

    def inherit_code(self, earlier: "Flow") -> None:
        """No block is taken over: each has to be recorded again before it gets its old code."""
        self._forms.inherit(earlier._forms, [(s.structure, s.form) for s in earlier.blocks])
        checked = (s for s in earlier.blocks if s.recheck_after and not s.unweighed)
        self._checked_before = {(s.key, *s.outcomes): s for s in checked}

    def clear(self) -> None:
        for block in self.blocks:
            block.forks, block.branchings, block.onward = Records(), [], None
        self._drop_blocks()
        self.root, self._slots = Join(), 0
        self.has_joins, self.generation = False, self.generation + 1
        self._places = Places()
        self.registers, self.cotangents = self._places.registers, self._places.cotangents
        self.joins: dict[Hashable, Join] = {None: self.root}
        self._forms.clear()
        self._templates = Templates()
        for graph in self.derived.values():
            graph.restart()

    def make_room(self) -> None:
        if self._slots > MAX_SLOTS:
            self.clear()

    def add(self, recording: Recording, strict: bool) -> list[Recorded]:
        """Returns the blocks that are new.

        :param strict: whether the run is of the rewritten model. It must then repeat the known
            blocks step for step, and its new ones are unchecked until :meth:`trust`.
        """
        self.make_room()
        pieces, added = list(recording.pieces()), []
        for i, (key, piece) in enumerate(zip(recording.keys, pieces, strict=False)):
            known = _find(self._join(key), outcomes := piece.outcomes)
            template, piece.template = piece.template, None
            if known is None:
                added.append(block := self._insert(key, piece, shares=bool(recording.cuts)))
                if strict:
                    self._require_check(block)
                if key and template:
                    block.source = self._templates.learn(key, template, block)
                agrees = not template or block.source is not None
            elif known.dead_end or piece.dead_end:
                break
            else:
                agrees = known.outcomes == outcomes and (not strict or known.repeats(piece))
            if not agrees:
                tail = [a for part in pieces[max(i - 1, 0) :] for a in part.path.addresses]
                raise Conflict(key, known.witness if known else None, tail)
        self.recordings += bool(added)
        self.has_joins = len(self.joins) > 1 + sum(key in self.joins for key in self.derived)
        return added

    def add_turns(self, key: Key, ahead: int) -> bool:
        """Adds the blocks at a join that follow from other turns. False if none of them is new.

        :param ahead: at how many of the joins that follow to do the same.
        """
        before, keys = len(self.blocks), [key]
        for each in itertools.islice(keys, 1 + ahead):  # which grow meanwhile
            if self._slots <= MAX_SLOTS:
                keys += [b.packed.onward for b in self._add_turn(each) if b.packed.onward]
        return len(self.blocks) > before

    def _add_turn(self, key: Key) -> Iterator[Recorded]:
        for piece, source in self._templates.pieces_at(key):
            if _find(self._join(key), piece.outcomes) is None:
                block = self._insert(key, piece, shares=True)
                block.recheck_after = RECHECK_GROWTH
                if not source.is_proven:
                    self._require_check(block)
                    source.made.append(block)
                    block.source = source
                yield block

    def _require_check(self, block: Recorded) -> None:
        """One that repeats, step for step, a block of the run before has had its first check."""
        earlier = self._checked_before.pop((block.key, *block.outcomes), None)
        is_repeated = earlier is not None and earlier.repeats(block.packed)
        block.unchecked = block.unweighed = not is_repeated
        block.recheck_after = RECHECK_GROWTH

    def trust(self, blocks: Sequence[Recorded], x: Coordinates, has_weight: bool) -> None:
        """Notes that a run through these blocks has agreed with the model as it was written."""
        for block in blocks:
            block.unchecked, block.unweighed = False, block.unweighed and not has_weight
            block.recheck_after = RECHECK_GROWTH * (block.uses + 1)
            block.witness = block.witness or x
        for source in {block.source for block in blocks if block.source}:
            source.review()
        if self.walks >= self.no_recheck_before:
            self.no_recheck_before = int(RECHECK_PAUSE * self.walks) + 20

    def goes_on_from(self, key: Key) -> bool:
        is_known = key in self.joins and self.joins[key].guess is not None
        return is_known or any(self._templates.pieces_at(key))

    def __contains__(self, block: Recorded) -> bool:
        return block.root is self.root

    def _join(self, key: Hashable) -> Join:
        if key not in self.joins:
            self.joins[key] = Join()
        return self.joins[key]

    def _insert(self, key: Hashable, piece: Piece, shares: bool) -> Recorded:
        structure, form = self._forms.form_for(piece, shares)
        join = self._join(key)
        block, twin = Recorded(piece, structure, form, self.overhead), join.guess
        constants = [np.ravel(piece.tape.slots[slot]) for slot in form.varying]
        block.loads, block.smooth_loads = self._places.spans(piece.loads, constants)
        block.stores, block.smooth_stores = self._places.spans([r for r, _ in piece.stores])
        block.onward = None if piece.onward is None else self._join(piece.onward)
        for depth, outcome in enumerate(block.outcomes):
            block.branchings.append(branching := twin.branchings[depth] if twin else Branching())
            twin = branching.leads.get(outcome)
            branching.add(outcome, block)
        block.forks = Records(block.branchings)
        join.guess = join.guess or block
        block.root, block.key = self.root, key
        self.blocks.append(block)
        self._slots += len(piece.tape.slots) + len(piece.path.addresses) // 10 + 10
        return block


def is_from_graph(path: Path) -> bool:
    return bool(path.blocks) and isinstance(path.blocks[0], Recorded)


def _find(join: Join, outcomes: list[Any]) -> Recorded | None:
    """The block with these outcomes, or one that is at odds with them."""
    block: Any = join.guess
    for depth, outcome in enumerate(outcomes):
        if block is None or depth == len(block.outcomes):
            break
        if block.outcomes[depth] != outcome:
            block = block.branchings[depth].leads.get(outcome)
    return block
