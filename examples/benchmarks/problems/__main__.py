"""The default kernel beside hand-written samplers.

    python -m examples.benchmarks.problems [NAME ...]

Each run has a fresh process, and its time is CPU time from after the imports. Ours includes warm-up
and compiling. The hand-written samplers start at the truth.
"""

import sys

from examples.benchmarks.problems.common import CASES
from examples.benchmarks.problems.speeds import by_hand, ours
from examples.benchmarks.scaling import apart

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        (cold, warm, z), theirs = apart(ours, name), apart(by_hand, name)
        print(
            f"{name}: {cold:,.0f} effective draws a second, {warm:,.0f} once warm, z {z:+.1f}; "
            + (f"by hand {theirs:,.1f}" if theirs else "the reference is no sampler"),
            flush=True,
        )
