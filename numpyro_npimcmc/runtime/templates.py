"""Makes the blocks of a long loop's turns from the recording of another turn."""

from collections import deque
from collections.abc import Hashable, Iterator
from typing import Any

from numpyro_npimcmc.runtime.blocks import Block
from numpyro_npimcmc.tracing.recording import Key, Piece, Template

TURNS_TO_PROVE = 2
"""Each block from a template is checked, until so many have agreed with the model as written."""
MAX_TEMPLATES = 16  # for one pattern of keys; there are many if the model looks at its counters


class Candidate:
    """A template, and the blocks whose checks count for it."""

    def __init__(self, template: Template, block: Block) -> None:
        self.template, self.blocks = template, [block]

    @property
    def is_proven(self) -> bool:
        checked = (not (block.unchecked or block.unweighed) for block in self.blocks)
        return sum(checked) >= TURNS_TO_PROVE


class Templates:
    """The templates of one graph, by the pattern of the join at which they begin."""

    def __init__(self) -> None:
        self._candidates: dict[Hashable, deque[Candidate]] = {}

    def learn(self, key: Key, template: Template, block: Any) -> bool:
        """Takes in a block that a real run has recorded. False if it refutes a template."""
        candidates = self._candidates.setdefault(key.pattern, deque(maxlen=MAX_TEMPLATES))
        for candidate in candidates:
            piece = candidate.template.at(key)
            if piece is None or piece.outcomes != block.outcomes:
                continue
            if not block.repeats(piece):  # the turns differ in something that no key shows
                return False
            if not candidate.is_proven:
                candidate.blocks.append(block)
            return True
        candidates.append(Candidate(template, block))
        return True

    def pieces_at(self, key: Key) -> Iterator[tuple[Piece, Candidate]]:
        for candidate in self._candidates.get(key.pattern, ()):
            if (piece := candidate.template.at(key)) is not None:
                yield piece, candidate
