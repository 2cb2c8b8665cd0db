"""Fits a Gaussian to the visits of each common path, for jumps that draw many sites together."""

from collections import Counter, deque
from collections.abc import Hashable, Sequence

import numpy as np

from numpyro_npimcmc.adaptation import cost
from numpyro_npimcmc.adaptation.alternatives import Alternatives, Evaluating, Laplace, continuous_of
from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.differences import AlternativesByDifferences
from numpyro_npimcmc.adaptation.probing import State
from numpyro_npimcmc.moves.core import Context, Point
from numpyro_npimcmc.moves.settings import PathFit, Plan
from numpyro_npimcmc.target import Address, Coordinates, held_value

SINGULAR = 1e-11  # a smaller ratio of two variances would not survive the inversion


class PathFits:
    """A path keeps its visits after the chain has left it, so that jumps can lead back there."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._visits: dict[Hashable, deque[Coordinates]] = {}
        self._intervals: dict[Hashable, dict[Address, tuple[float, float]]] = {}

    def observe(self, state: State) -> None:
        if len(state.values) <= TUNING.max_fit_discrete:
            self._visits.setdefault(_key(state), deque(maxlen=TUNING.max_visits)).append(state.x)
        if len(self._visits) > 2 * TUNING.max_recent:  # forget the rarest path
            del self._visits[min(self._visits, key=lambda key: len(self._visits[key]))]

    def look_for_branches(self, point: Point, switches: Sequence[Address]) -> None:
        """Makes up visits to the peaks at other values of these discrete coordinates.

        No jump may ever land in a branch whose sites have vague priors, and so none could learn it.
        """
        context, size = self._context, len(point.x) - len(point.path.discrete)
        if size > TUNING.max_searched or len(point.path.discrete) > TUNING.max_fit_discrete:
            return
        if not isinstance(context.target, Evaluating):
            return
        allowance = TUNING.search_time / (cost.of_evaluation(point.path) + cost.CALL_FROM_PYTHON)
        method = AlternativesByDifferences if point.path.blind else Alternatives
        search = method(context.target, point.x, switches, max(allowance, TUNING.min_search))
        for switch in switches:
            for peak in search.peaks(switch, TUNING.negligible_branch):
                self._make_up_visits(peak)

    def _make_up_visits(self, peak: Laplace) -> None:
        top = {address: peak.x[address] for address in peak.path.addresses}
        values = {address: held_value(top[address]) for address in peak.path.discrete}
        continuous, key = continuous_of(peak.path), _key(State(top, values))
        if len(self._visits.get(key, ())) < TUNING.made_up_visits:
            self._intervals_at(key, top)  # a point nearby may be on another path
            for _ in range(TUNING.made_up_visits):
                moves = peak.root @ self._context.rng.numpy.standard_normal(len(continuous))
                x = {a: top[a] + move for a, move in zip(continuous, moves.tolist(), strict=True)}
                self.observe(State(top | x, values))

    def conclude(self, plan: Plan, recent: Sequence[State]) -> Plan:
        counts = Counter(map(_key, recent))
        ranked = sorted(self._visits, key=lambda key: (-counts[key], -len(self._visits[key])))
        common = ranked[: TUNING.max_fits]
        paths = [self._visits[key][-1] for key in common]
        shared = [
            address
            for address in (paths[0] if paths else ())
            if not address.discrete and all(address in path for path in paths)
        ]
        unfitted = tuple(shared if len(shared) > TUNING.max_shared else ())
        fits = {key: fit for key in common if (fit := self._fit(key, set(unfitted)))}
        total = sum(counts[key] for key in fits)
        if not total or (unfitted and len(fits) < 2):
            return plan._replace(path_fits=(), unfitted=())
        chances = {
            key: (1 - TUNING.fit_floor) * counts[key] / total + TUNING.fit_floor / len(fits)
            for key in fits
        }
        stored = tuple(tuple(fit._replace(chance=chances[key])) for key, fit in fits.items())
        return plan._replace(path_fits=stored, unfitted=unfitted)

    def _fit(self, key: Hashable, unfitted: set[Address]) -> PathFit | None:
        visits = list(self._visits[key])
        addresses = [a for a in visits[-1] if not (a.discrete or a in unfitted)]
        size = len(addresses)
        if size > TUNING.max_fit_size or len(visits) < 2 * size + TUNING.extra_visits:
            return None
        visits = visits[len(visits) // 4 :]  # the first may be far from the posterior
        x = np.reshape([visit[a] for visit in visits for a in addresses], (len(visits), size))
        deviations = x - x.mean(0)
        # The widening makes up for the error of the estimate.
        covariance = deviations.T @ deviations / (len(x) - size - 1)
        variances = np.linalg.eigvalsh(covariance)
        if size and variances[0] < SINGULAR * max(variances[-1], 1.0):
            return None
        factor = np.linalg.cholesky(np.linalg.inv(covariance))
        mean, rows = x.mean(0).astype(np.float32), factor.astype(np.float32)
        intervals = self._intervals_at(key, visits[-1])
        return PathFit(0.0, intervals, tuple(addresses), mean.tolist(), rows.tolist())

    def _intervals_at(self, key: Hashable, x: Coordinates) -> dict[Address, tuple[float, float]]:
        if key not in self._intervals:
            discrete = [address for address in x if address.discrete]
            edges = self._context.target.intervals(x) if discrete else []
            inner = np.reshape(edges, (-1, 4))[:, 1:3].astype(np.float32).tolist()
            self._intervals[key] = dict(zip(discrete, map(tuple, inner), strict=True))
        return self._intervals[key]


def _key(state: State) -> Hashable:
    return tuple(state.x), tuple(state.values.values())
