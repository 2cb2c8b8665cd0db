"""Questions about Python's stack."""

import functools
import linecache
import os
import sys
import zlib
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


def package_of(module: str | None) -> str:
    return (module or "").partition(".")[0]


def is_library(frame: FrameType) -> bool:
    """Whether the frame is ours, or belongs to a library that calls us or the model."""
    package = package_of(frame.f_globals.get("__name__"))
    return package in ("jax", "numpy", "scipy", "numpyro", "numpyro_npimcmc")


def users_line() -> str:
    return line_of(next((frame for frame in frames() if not is_library(frame)), sys._getframe()))


def place_in_model() -> tuple[int, int]:
    """A hash of the user's lines that led here, and the level of recursion.

    The lines leave out every cycle of calls. They are known by their text, which an edit elsewhere
    in the file does not change.
    """
    calls, level = dict[int, int](), 0
    for frame in frames():
        if not is_library(frame):
            code = frame.f_code
            if id(code) in calls:  # the outer call of a cycle
                level += 1
                while next(reversed(calls)) != id(code):
                    calls.popitem()
            else:
                calls[id(code)] = _hash_of_line(code.co_filename, frame.f_lineno)
        elif frame.f_code.co_name == "perform":  # which runs the model
            break
    return sum(set(calls.values())), level


@functools.lru_cache(maxsize=4096)
def _hash_of_line(file: str, number: int) -> int:
    return zlib.crc32((linecache.getline(file, number).strip() or str(number)).encode())


def line_of(frame: FrameType) -> str:
    return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"
