"""Fits the densities from which jumps draw new coordinates."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.statistics import Moments, coarse
from numpyro_npimcmc.moves.site_groups import SiteGroups
from numpyro_npimcmc.target import Address

Table = tuple[tuple[float, ...], ...]


def fit_births(seen: Moments[Address], site_group: SiteGroups) -> dict[Any, tuple[float, float]]:
    """Fits the continuous coordinates whose posterior is clearly not the stock measure."""
    pooled: Moments[Any] = Moments()
    for address, sums in seen.items():
        if not address.discrete:
            pooled.add(address, *sums)
            pooled.add(site_group(address), *sums)
    return fit_normals(pooled)


def fit_normals(seen: Moments[Any]) -> dict[Any, tuple[float, float]]:
    """A widened normal fit for each key whose draws clearly differ from the stock measure."""
    fits = {}
    for key, (count, *_) in seen.items():
        mean, width = seen.mean(key), TUNING.birth_widening * math.sqrt(seen.variance(key))
        if (
            count >= TUNING.min_birth_draws
            and width > 0
            and (width < TUNING.narrow_birth or abs(mean) > TUNING.off_centre)
        ):
            fits[key] = mean, coarse(width)
    return fits


def fit_components(
    seen: Sequence[Mapping[Address, float]],
) -> tuple[tuple[Address, ...], Table, Table] | None:
    """A kernel estimate for rows: the addresses that all of them have, the centres, and the widths.

    None if there are too few distinct rows.
    """
    layout = tuple(address for address in seen[0] if all(address in row for row in seen))
    centres = np.unique([[row[address] for address in layout] for row in seen], axis=0)
    spread = centres.std(0)
    if len(centres) < 4 * TUNING.kernel_neighbours or not layout or spread.min() < 1e-5:
        return None
    distances = np.linalg.norm((centres[:, None] - centres) / spread, axis=-1)
    reach = np.sort(distances)[:, TUNING.kernel_neighbours, None] / math.sqrt(len(layout))
    widths = np.maximum(reach * spread, 1e-5)
    return layout, tuple(map(tuple, centres.tolist())), tuple(map(tuple, widths.tolist()))
