"""Questions about Python's stack."""

import os
import sys
from collections.abc import Iterator
from types import FrameType


def frames() -> Iterator[FrameType]:
    """From the caller outwards."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def is_deeper_than(depth: int) -> bool:
    try:
        return bool(sys._getframe(depth))
    except ValueError:
        return False


def is_library(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in ("jax", "numpy", "scipy", "numpyro", "numpyro_npimcmc")


def users_line() -> str:
    return line_of(next((frame for frame in frames() if not is_library(frame)), sys._getframe()))


def line_of(frame: FrameType) -> str:
    return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"
