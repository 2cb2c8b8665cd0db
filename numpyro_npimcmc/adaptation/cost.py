"""What the moves cost, in rough microseconds and in evaluations. No clock is ever asked."""

from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.target import Path

TRANSITION = 75.0  # the way from NumPyro to the moves and back
RECORDING = 5000.0  # of a new path
JUMPS = 1000.0  # the most that those of a transition take, unless evaluations are slow
GRADIENT = 2.0  # in evaluations


def of_evaluation(path: Path) -> float:
    return path.cost + of_attempt(path)


def of_attempt(path: Path) -> float:
    """To jump, apart from the model's part."""
    return 0.1 + 0.01 * len(path.addresses)


def spare_evaluations(path: Path, novelty: float = 0.0) -> float:
    """How many evaluations take as long as a transition that makes none.

    :param novelty: the share of them that find a new path.
    """
    return TRANSITION / (of_evaluation(path) + novelty * RECORDING)


class OtherMoves:
    """Counts the evaluations that other moves make between a move's turns."""

    def __init__(self, context: Context) -> None:
        self._effort, self._total, self._left_at = context.effort, 0, context.effort.evaluations

    def arrive(self) -> None:
        self._total += self._effort.evaluations - self._left_at

    def leave(self) -> None:
        self._left_at = self._effort.evaluations

    def take(self) -> int:
        total, self._total = self._total, 0
        return total
