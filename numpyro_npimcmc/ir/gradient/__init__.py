"""Reverse-mode differentiation of a graph, by one rule for each instruction.

The rules agree with JAX's where a function has no derivative, as at a tie of ``max``. They treat
sizes as opaque numbers. ``ir.marks`` covers `stop_gradient` and custom derivatives.
"""

from numpyro_npimcmc.ir.gradient import elementwise, linalg, moving, sums  # noqa: F401 (they fill RULES)
from numpyro_npimcmc.ir.gradient.backward import (
    FLAT,
    RULES,
    NoDerivative,
    Rule,
    Step,
    pull_back,
    rule,
)

__all__ = ["FLAT", "RULES", "NoDerivative", "Rule", "Step", "pull_back", "rule"]
