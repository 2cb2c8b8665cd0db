"""Estimates of what moves cost. Nothing is timed, so that draws are reproducible."""

from numpyro_npimcmc.target import Path

TRANSITION = 30.0
"""Microseconds to keep a draw, hand it to NumPyro and compute its values. That takes about 10, or
over 100 with a progress bar, which must not change the draws.
"""
RECORDING = 5000.0  # microseconds to record a new path
CALL_FROM_PYTHON = 30.0  # microseconds that an evaluation takes longer if Python asks for it
JUMPS = 1000.0  # microseconds for all jumps of a transition, unless evaluations are slow
GRADIENT = 2.0  # evaluations that one gradient counts as


def is_rerun(path: Path) -> bool:
    """Whether each evaluation runs the model, since a draw leaves JAX."""
    return bool(path.blind) and path.cost == Path.cost


def of_evaluation(path: Path) -> float:
    """Microseconds for an attempt that evaluates the weight once."""
    return path.cost + of_attempt(path)


def of_step(path: Path) -> float:
    """Microseconds for one step of a trajectory."""
    return 3 * of_evaluation(path) + 1


def of_attempt(path: Path) -> float:
    """Microseconds for an attempt to jump, without the evaluation of the model."""
    return 0.1 + 0.01 * len(path.addresses)


def spare_evaluations(path: Path, recording_rate: float = 0.0) -> float:
    """How many evaluations take as long as the fixed cost of a transition.

    :param novelty: the share of evaluations that need a new recording.
    """
    return TRANSITION / (of_evaluation(path) + recording_rate * RECORDING)
