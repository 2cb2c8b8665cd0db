"""What a contender's process does. It needs only NumPy, since some peers cannot share our packages.

    python -m examples.benchmarks.peers.runs MODULE FUNCTION SEED DEADLINE DATA RESULT

A contender is a generator. It takes the data, a seed and the deadline, warms up, and then yields
draws in pieces with axes for draws, chains and quantities. All but the first piece count as warm.
"""

import importlib
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np


def main(module: str, function: str, seed: str, deadline: str, data: str, result: str) -> None:
    os.sched_setaffinity(0, {int(os.environ["BENCHMARK_CORE"])})  # before JAX sizes its thread pool
    contender = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    pieces, times = [], []
    draws = contender(dict(np.load(data)), int(seed), float(deadline))
    for piece in draws:
        pieces.append(np.asarray(piece, float))
        times.append(time.time())
        if len(pieces) >= 2 and times[-1] > float(deadline) - 1:
            break
    draws.close()  # ends a peer that runs as a child process
    lengths, megabytes = list(map(len, pieces)), peak_megabytes()
    np.savez(
        result, draws=np.concatenate(pieces), lengths=lengths, times=times, megabytes=megabytes
    )


def peak_megabytes() -> float:
    """Of this process or its child. Our own `ru_maxrss` would include the parent's."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return (
        max(int(status["VmHWM"].split()[0]), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
        / 1e3
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
