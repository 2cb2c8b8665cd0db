"""What each kind of jump and each heuristic of warm-up buys, found by switching it off.

    python -m examples.benchmarks.ablation [--off SWITCH ...] [--problems NAME ...]

A figure is the effective draws for the work done, relative to the default. Work is counted in
evaluations, as warm-up counts it, so the figures do not depend on the machine. They do vary by a
third from seed to seed. Several switches joined by "+" are turned off together.
"""

import argparse
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

from examples.benchmarks.problems.speeds import CASES
from numpyro_npimcmc import NPHMC
from numpyro_npimcmc.adaptation import cost, rules
from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.moves.jumps.kinds import KINDS

HEURISTICS = {
    "births": {"min_birth_draws": math.inf},
    "rows": {"kernel_neighbours": 10**6},
    "affinities": {"max_related": 0},
    "carrying": {"min_correlation": 1.0},
    "emphasis": {"clearly_better": 0.0},
    "hard_geometry": {"long_effort": math.inf},
    "variant_gain": {"min_variant_gain": 0.0},
    "surplus": {"surplus": 1.0},
    "cheap_refresh": {"cheap_refresh": 0.0},
    "useful_distance": {"useful_if_renewed": 0.0, "useful_if_redundant": 0.0},
    "length_with_rows": {"length_with_rows": TUNING.min_length},
    "travel_with_rows": {"travel_ratio_with_rows": TUNING.travel_ratio},
    "group_scales": {"site_group_weight": 0.0},
    "restarts": {"restarts": ()},
}


@contextmanager
def without(switches: list[str]) -> Iterator[None]:
    kept = tuple(rule for rule in rules.RULES if rule.kind.name not in switches)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(rules, "RULES", kept))
        for name, value in (p for each in switches for p in HEURISTICS.get(each, {}).items()):
            stack.callback(setattr, TUNING, name, getattr(TUNING, name))
            setattr(TUNING, name, value)
        yield


def measure(name: str, draws: int, seed: int) -> tuple[float, set[str]]:
    """The effective draws for each evaluation, and the kinds of jump that warm-up tried."""
    mcmc = MCMC(NPHMC(CASES[name].model), num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    q, uses = (
        np.asarray(mcmc.get_samples()["q"], float),
        mcmc.last_state.z.snapshots()[0].ledger.uses,
    )
    effective = min(float(effective_sample_size(q[None])), draws) if q.std() else 0.0
    evaluations = sum(sums[2] for sums in uses.values()) + cost.TRANSITION * draws / 2
    return effective / evaluations, {kind.split()[0] for kind in uses}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--off", nargs="+", default=[*KINDS, *HEURISTICS])
    parser.add_argument("--problems", nargs="+", default=list(CASES))
    parser.add_argument("--draws", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.problems:
        default, tried = measure(name, args.draws, args.seed)
        print(f"{name}:", end="")
        for switch in args.off:
            if switch not in KINDS or switch in tried:
                with without(switch.split("+")):
                    ratio = measure(name, args.draws, args.seed)[0] / default
                print("" if ratio == 1 else f" {switch} {ratio:.2f}", end="", flush=True)
        print()
