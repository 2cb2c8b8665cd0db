"""Puts the pieces of a path together again, for the analyses that need all of it."""

from collections.abc import Sequence

from numpyro_npimcmc.tracing.cuts import Register
from numpyro_npimcmc.tracing.piece import Piece
from numpyro_npimcmc.tracing.tape import Call, Guard, Read, Tape


def whole_tape(pieces: Sequence[Piece]) -> tuple[Tape, list[int]]:
    """One tape for the pieces of a path, which reads addresses, and the slots of its terms."""
    whole, results = whole_results(pieces)
    return whole, [slot for slot, _ in results["terms"]]


def whole_results(pieces: Sequence[Piece]) -> tuple[Tape, dict[str, list[tuple[int, int]]]]:
    """As :func:`whole_tape`, with the slots and sizes of all results."""
    whole, registers = Tape(), dict[Register, int]()
    results: dict[str, list[tuple[int, int]]] = {}
    for piece in pieces:
        slots = list(range(len(whole.slots), len(whole.slots) + len(piece.tape.slots)))
        whole.slots += piece.tape.slots
        for register, load in zip(piece.loads, piece.tape.loads, strict=True):
            slots[load.slot] = registers[register]
        for step in piece.tape.steps:
            if isinstance(step, Call):
                inputs, outputs = ([slots[i] for i in part] for part in (step.inputs, step.outputs))
                whole.steps.append(step._replace(inputs=inputs, outputs=outputs))
            elif isinstance(step, Guard):
                whole.steps.append(step._replace(slot=slots[step.slot]))
            else:
                keys = [piece.path.addresses[i] for i in step.keys]
                whole.steps.append(Read(keys, step.shape, slots[step.slot]))
        registers |= {register: slots[slot] for register, slot in piece.stores}
        for what, pairs in piece.results.items():
            results.setdefault(what, []).extend((slots[slot], size) for slot, size in pairs)
    return whole, results
