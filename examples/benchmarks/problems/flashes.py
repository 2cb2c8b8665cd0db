"""Six Gaussian pulses in 500 points, in NumPy alone, so that other tools can have them too."""

import numpy as np

TICKS = np.arange(500.0)
TRUE_PULSES = np.array([[0.1, 0.3], [0.25, 0.6], [0.42, 0.2], [0.47, 0.4], [0.7, 0.8], [0.88, 0.1]])


def bumps(rows: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * ((TICKS[:, None] - 500 * rows[:, 0]) / (2 + 8 * rows[:, 1])) ** 2)


NOISE = np.random.default_rng(4).normal(size=(2, 500))[1]
FLASHES = bumps(TRUE_PULSES) @ [6, 4, 8, 5, 3, 7] + NOISE


def log_likelihood(rows: np.ndarray, heights: np.ndarray) -> float:
    return -0.5 * np.sum((bumps(rows) @ heights - FLASHES) ** 2)
