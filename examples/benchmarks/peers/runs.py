"""What a contender's process does. It needs only NumPy, since some peers cannot share our packages.

    python -m examples.benchmarks.peers.runs MODULE FUNCTION SEED DEADLINE DATA RESULT

A contender is a generator. It takes the data, a seed and the deadline, warms up, and then yields
draws in pieces with axes for draws, chains and quantities. All but the first piece count as warm.
"""

import importlib
import os
import sys
import time

import numpy as np


def main(module: str, function: str, seed: str, deadline: str, data: str, result: str) -> None:
    if hasattr(os, "sched_setaffinity"):  # before any library sizes its thread pool
        os.sched_setaffinity(0, {int(os.environ["BENCHMARK_CORE"])})
    contender = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    pieces, times = [], []
    for piece in contender(dict(np.load(data)), int(seed), float(deadline)):
        pieces.append(np.asarray(piece, float))
        times.append(time.time())
        if len(pieces) >= 2 and times[-1] > float(deadline) - 1:
            break
    np.savez(result, draws=np.concatenate(pieces), lengths=list(map(len, pieces)), times=times)


if __name__ == "__main__":
    main(*sys.argv[1:])
