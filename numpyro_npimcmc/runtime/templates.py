"""Makes the blocks of a long loop's turns from the recording of another turn."""

from collections import deque
from collections.abc import Hashable, Iterator
from typing import Any

from numpyro_npimcmc.runtime.blocks import Block
from numpyro_npimcmc.tracing.cuts import Key
from numpyro_npimcmc.tracing.piece import Piece, Template

TURNS_TO_PROVE = 2
"""Each block from a template is checked, until so many have agreed with the model as written."""
MAX_TEMPLATES = 16  # for one pattern of keys; there are many if the model looks at its counters


class Candidate:
    """A template, and the blocks whose checks count for it."""

    def __init__(self, template: Template, block: Block) -> None:
        self.template, self.is_proven = template, False
        self.recorded = [block]  # by real runs
        self.made: list[Block] = []  # from the template, before it was proven

    def review(self) -> None:
        """Once it is proven, the blocks that were made from it need no first check any more."""
        blocks = *self.recorded, *self.made
        if sum(not (block.unchecked or block.unweighed) for block in blocks) >= TURNS_TO_PROVE:
            for block in self.made:
                block.unchecked = block.unweighed = False
            self.is_proven, self.recorded, self.made = True, [], []


class Templates:
    """The templates of one graph, by the pattern of the join at which they begin."""

    def __init__(self) -> None:
        self._candidates: dict[Hashable, deque[Candidate]] = {}

    def learn(self, key: Key, template: Template, block: Any) -> Candidate | None:
        """Takes in a block that a real run has recorded, and returns the candidate that gives it.

        Returns None if it refutes a template.
        """
        candidates = self._candidates.setdefault(key.pattern, deque(maxlen=MAX_TEMPLATES))
        for candidate in candidates:
            piece = candidate.template.at(key)
            if piece is None or piece.outcomes != block.outcomes:
                continue
            if not block.repeats(piece):  # the turns differ in something that no key shows
                return None
            if not candidate.is_proven:
                candidate.recorded.append(block)
            return candidate
        candidates.append(Candidate(template, block))
        return candidates[-1]

    def pieces_at(self, key: Key) -> Iterator[tuple[Piece, Candidate]]:
        for candidate in self._candidates.get(key.pattern, ()):
            if (piece := candidate.template.at(key)) is not None:
                yield piece, candidate
