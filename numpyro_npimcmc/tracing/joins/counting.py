"""Keeps track of which values follow from the turn of a long loop, so that turns share a recording.

See `formulas` for the terms used here.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.tracing import lookup
from numpyro_npimcmc.tracing.formulas import Formulas, Term
from numpyro_npimcmc.tracing.recorder import Recorder
from numpyro_npimcmc.tracing.traced import Traced


class Counting:
    """The terms of one run."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self.formulas = Formulas()  # of the block that is being recorded
        self._copies: dict[int, Any] = {}  # of sequences, by their id

    def derive(self, function: Callable[..., Any], *args: Any) -> Term:
        return self.formulas.derive(function, *args)

    def observe(self, term: Term) -> Any:
        return self.formulas.observe(term)

    def cut(self, counters: Sequence[Term]) -> Formulas:
        """Ends a block at a join with these counters, and returns the formulas of the next."""
        self.formulas.onward = list(map(self.formulas.index_of, counters))
        self.formulas = Formulas(counters)
        return self.formulas

    def parameter(self, term: Term, constant: Traced) -> Traced:
        """Puts a term on the tape, given a new constant that has its value.

        The recorder would fold whatever is computed from a constant, so the result is a copy.
        """
        recorder = self.recorder
        if recorder.folds:
            return constant
        self.formulas.parameters[constant.slot] = self.formulas.index_of(term), constant.dtype
        (slot,) = recorder.tape.call(lookup.identity(constant.aval, False), [constant.slot])
        recorder.values.append(constant.value)
        return Traced(recorder, constant.aval, constant.value, slot, False)

    def frozen(self, sequence: Any) -> Any:
        """A copy that a formula may keep. One copy serves for as long as the original equals it."""
        if type(sequence) in (range, tuple):
            return sequence
        old = self._copies.get(id(sequence))
        if type(old) is not type(sequence) or not _are_identical(old, sequence):
            old = self._copies[id(sequence)] = sequence.copy()
        return old


def _are_identical(a: Any, b: Any) -> bool:
    if type(a) is np.ndarray:
        return (a.shape, a.dtype) == (b.shape, b.dtype) and a.tobytes() == b.tobytes()
    return len(a) == len(b) and all(map(operator.is_, a, b))
