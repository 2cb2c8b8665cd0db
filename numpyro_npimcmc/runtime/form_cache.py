"""Finds compiled code for a new block by its content: its steps and its constants."""

from collections.abc import Hashable, Iterable

from cachetools import LRUCache

from numpyro_npimcmc.runtime.code_cache import CodeCache
from numpyro_npimcmc.runtime.form import Form
from numpyro_npimcmc.tracing.piece import Piece

MAX_INHERITED_SLOTS = 150_000


class FormCache:
    """The forms of one graph, and those that it inherits from earlier runs of the chain.

    A form is only ever given to a piece that a real run has just recorded, and that it computes
    exactly. So it does not matter whether the model or its data have changed in between.
    """

    def __init__(self) -> None:
        self._code = CodeCache()
        self._shared: dict[Hashable, tuple[Hashable, Form]] = {}
        self._inherited: LRUCache[Hashable, list[Form]] = LRUCache(MAX_INHERITED_SLOTS, _slots)

    def form_for(self, piece: Piece, shares: bool) -> tuple[Hashable, Form]:
        """The piece's structure, of which equal pieces get one copy, and its form.

        :param shares: whether other blocks are likely to have the same structure.
        """
        structure, like = piece.structure, None
        if shares:
            structure, like = self._shared.get(structure, (structure, None))
        form = self._find_inherited(structure, piece)
        if form is None:
            form = Form(piece, [], self._code) if like is None else like.generalised(piece)
        if shares:
            self._shared[structure] = structure, form
        return structure, form

    def _find_inherited(self, structure: Hashable, piece: Piece) -> Form | None:
        candidates = self._inherited.get(structure, []) if self._inherited else []
        return next((form for form in candidates if form.generalised(piece) is form), None)

    def inherit(self, earlier: "FormCache", in_use: Iterable[tuple[Hashable, Form]]) -> None:
        """Takes over the forms of an earlier graph, and what that had inherited."""
        self._inherited = earlier._inherited
        self._code.inherit(earlier._code)
        by_structure: dict[Hashable, list[Form]] = {}
        for structure, form in in_use:
            form.when_common = None  # which would run the earlier model
            if form.tape.is_pure and form not in by_structure.setdefault(structure, []):
                by_structure[structure].append(form)
        for structure, forms in by_structure.items():
            if _slots(forms) <= MAX_INHERITED_SLOTS:
                self._inherited[structure] = forms

    def clear(self) -> None:
        """Forgets the graph's own forms."""
        self._shared = {}


def _slots(forms: list[Form]) -> int:
    return sum(len(form.tape.slots) + 10 for form in forms)
