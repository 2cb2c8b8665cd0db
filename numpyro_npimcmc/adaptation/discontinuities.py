"""Finds the site groups of coordinates in which the weight is discontinuous.

Reading the model's operations cannot tell: `logsumexp` compares and is smooth, `searchsorted`
is discontinuous without a branch, and a branch may leave the weight as it was.
"""

import math
from collections.abc import Callable

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.probing import extensible
from numpyro_npimcmc.adaptation.statistics import Sums
from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.moves.settings import Settings
from numpyro_npimcmc.runtime.walker import Abandoned
from numpyro_npimcmc.target import Address, Coordinates, Path, SiteGroup


class Discontinuities:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.evidence: Sums[SiteGroup] = Sums(1)

    @property
    def found(self) -> frozenset[SiteGroup]:
        return frozenset(
            site_group for site_group, (count,) in self.evidence.items() if count > 0.3
        )

    def probe(
        self, path: Path, x: Callable[[], Coordinates], settings: Settings, most: int
    ) -> None:
        """Tries one coordinate in each of a few site groups."""
        rng, site_groups = self._context.rng, dict[SiteGroup, list[Address]]()
        for address in path.addresses:
            if address.discrete:
                continue
            site_group = self._context.site_group(address)
            if address in path.blind:
                self.evidence[site_group] = [1.0]
            elif self.evidence[site_group][0] < 1.5:  # two findings settle the matter
                site_groups.setdefault(site_group, []).append(address)
        for site_group in rng.sample(list(site_groups), min(most, len(site_groups))):
            address = rng.choice(site_groups[site_group])
            width = max(settings.scale(address, site_group), settings.strides.get(site_group, 0.0))
            try:
                found = _bisect(self._context, x(), address, rng.gauss(0, 2 * width))
            except Abandoned:  # so large a change of path counts as a discontinuity
                found = True
            self.evidence.add(site_group, found)


def _bisect(context: Context, start: Coordinates, address: Address, distance: float) -> bool:
    """Closes in on the place where the gradient fails to explain the change in the weight."""
    x = extensible(context, start)

    def at(value: float) -> tuple[float, float, float]:
        x[address] = value
        path, log_weight, gradient = context.target.gradient(x)
        slope = gradient[path.addresses.index(address)] if log_weight > -math.inf else 0.0
        return value, log_weight, slope if math.isfinite(slope) else 0.0

    def unexplained(a: tuple[float, ...], b: tuple[float, ...]) -> float:
        if not (math.isfinite(a[1]) and math.isfinite(b[1])):
            return math.inf if math.isfinite(a[1]) else 0.0
        return abs(b[1] - a[1] - (b[0] - a[0]) * (a[2] + b[2]) / 2)

    near, far = at(start[address]), at(start[address] + distance)
    start_weight = near[1]
    gap = previous = unexplained(near, far)
    for _ in range(TUNING.halvings):
        if gap < TUNING.min_gap + 1e-5 * abs(near[1]):
            return False
        middle = at((near[0] + far[0]) / 2)
        near, far = max((near, middle), (middle, far), key=lambda half: unexplained(*half))
        previous, gap = gap, unexplained(near, far)
    # Where the weight is smooth, the gap shrinks eightfold with each halving. A gap far below the
    # starting weight is ignored, since it is likely to be an overflow.
    return gap >= 0.5 * previous and near[1] > start_weight - 100
