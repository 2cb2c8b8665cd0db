"""Checks of users' arguments. Each error names the argument, what it must be, and what it was."""

import math
import numbers
from typing import Any

import numpy as np


def function(name: str, value: Any, optional: bool = False) -> None:
    if not (callable(value) or (optional and value is None)):
        raise TypeError(_message(name, "a function", optional, value))


def flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(_message(name, "True or False", False, value))


def integer(name: str, value: Any, minimum: int, optional: bool = False) -> None:
    if not ((optional and value is None) or (_is_number(value, "iu") and value >= minimum)):
        raise ValueError(_message(name, f"an integer of at least {minimum}", optional, value))


def positive(
    name: str, value: Any, below: float = math.inf, up_to: float = math.inf, optional: bool = False
) -> None:
    if not (
        (optional and value is None)
        or (_is_number(value, "iuf") and 0 < value < below and value <= up_to)
    ):
        bound = (
            f" below {below}" if below < up_to else f" of at most {up_to}" if up_to < below else ""
        )
        raise ValueError(_message(name, f"a positive number{bound}", optional, value))


def _is_number(value: Any, kinds: str) -> bool:
    scalar = isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()
    return scalar and np.asarray(value).dtype.kind in kinds


def _message(name: str, expected: str, optional: bool, value: Any) -> str:
    return f"`{name}` must be {expected}{' or None' if optional else ''}, but it is {value!r}."
