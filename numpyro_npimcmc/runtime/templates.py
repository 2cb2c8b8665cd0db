"""Makes the blocks of a long loop's turns from the recording of another turn."""

from collections import deque
from collections.abc import Hashable, Iterator
from typing import Any

from numpyro_npimcmc.runtime.blocks import Block
from numpyro_npimcmc.tracing.recording import Key, Piece, Template

TURNS_TO_PROVE = 2
"""A template is used once real runs have recorded it at so many turns, and each was checked."""
MAX_TEMPLATES = 16  # for one pattern of keys; there are many if the model looks at its counters


class _Candidate:
    def __init__(self, template: Template, block: Block) -> None:
        self.template, self.blocks = template, [block]

    @property
    def is_proven(self) -> bool:
        checked = (not (block.unchecked or block.unweighed) for block in self.blocks)
        return sum(checked) >= TURNS_TO_PROVE


class Templates:
    """The templates of one graph, by the pattern of the join at which they begin."""

    def __init__(self) -> None:
        self._candidates: dict[Hashable, deque[_Candidate]] = {}
        self._refuted: set[Hashable] = set()

    def learn(self, key: Key, template: Template, block: Any) -> bool:
        """Takes in a block that a real run has recorded. False if it refutes a proven template."""
        if key.pattern in self._refuted:
            return True
        candidates = self._candidates.setdefault(key.pattern, deque(maxlen=MAX_TEMPLATES))
        for candidate in candidates:
            piece = candidate.template.at(key)
            if piece is None or piece.outcomes != block.outcomes:
                continue
            if not block.repeats(piece):  # the turns differ in something that no key shows
                self._refuted.add(key.pattern)
                return not any(each.is_proven for each in self._candidates.pop(key.pattern))
            if not candidate.is_proven:
                candidate.blocks.append(block)
            return True
        candidates.append(_Candidate(template, block))
        return True

    def pieces_at(self, key: Key) -> Iterator[Piece]:
        for candidate in self._candidates.get(key.pattern, ()):
            if candidate.is_proven and (piece := candidate.template.at(key)) is not None:
                yield piece
