"""Where the chains' effort went, added up from their ledgers."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.moves.ledger import PHASES, Ledger

Moves = dict[str, Mapping[str, float]]


def by_kind(ledgers: Sequence[Ledger]) -> Moves:
    uses = (pair for ledger in ledgers for pair in ledger.uses.items())
    return _described(uses, ledgers)


def by_site(ledgers: Sequence[Ledger]) -> dict[str, Moves]:
    uses = defaultdict[str, list[tuple[str, np.ndarray]]](list)
    for ledger in ledgers:
        for (site_group, kind), sums in ledger.uses_by_site.items():
            uses[site_group].append((kind, sums))
    return {name: moves for name in sorted(uses) if (moves := _described(uses[name], ledgers))}


def by_phase(ledgers: Sequence[Ledger]) -> dict[str, float]:
    return {phase: sum(each.seconds[i] for each in ledgers) for i, phase in enumerate(PHASES)}


def _described(uses: Iterable[tuple[str, np.ndarray]], ledgers: Sequence[Ledger]) -> Moves:
    """The kinds that were tried, those with the most evaluations first."""
    totals = defaultdict[str, Any](float)
    for kind, sums in uses:
        totals[kind] += sums
    evaluations = sum(sums[2] for ledger in ledgers for sums in ledger.uses.values()) or 1.0
    return {
        kind: {"tried": int(tried), "accepted": int(accepted), "share": float(spent / evaluations)}
        for kind, (tried, accepted, spent) in sorted(totals.items(), key=lambda item: -item[1][2])
        if tried
    }
