"""Fits dense metrics to the secants of trajectories' first steps.

A step Δx changes the gradient by Δg = -H Δx. The precision P that solves P Cov(Δx) P = Cov(Δg) is H
where that is constant, and a typical H elsewhere. nutpie fits draws and gradients in this way.
Secants are local, so distant modes and a chain that has yet to converge do not mislead them.
"""

import math
from collections import Counter, deque
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.target import Address, Path

Addresses = tuple[Address, ...]


class Fit(NamedTuple):
    factor: np.ndarray  # the Cholesky factor of the precision
    gain: float  # the factor by which it cuts the steps needed, compared with a diagonal metric
    misfit: float  # the share of Cov(Δg) that it leaves unexplained, in held-out secants
    stiffest: float  # the largest curvature that a secant met, relative to the fit


class Secants:
    """Keeps recent secants, and fits dense metrics to them.

    :param forced: the sites that get a dense metric even if it does not pay, or True for all.
    """

    def __init__(self, forced: bool | frozenset[str] | None) -> None:
        self._forced = forced
        self._recent: deque[tuple[Addresses, np.ndarray]] = deque(maxlen=TUNING.max_secants)
        self._changes: deque[bool] = deque(maxlen=100)
        self._warped: set[Address] = set()

    def observe(self, path: Path, secant: np.ndarray, changed_path: bool) -> None:
        """:param secant: for each coordinate, x and the log density's slope at both ends."""
        if not self._recent or self._recent[-1][0] is not path.addresses:
            pairs = zip(path.addresses, path.origins, strict=True)
            self._warped.update(address for address, origin in pairs if origin.warped)
        self._recent.append((path.addresses, secant.reshape(-1, 4)))
        self._changes.append(changed_path)

    def fit(
        self, window: int, excluded: Collection[Address], step_cost: float
    ) -> tuple[tuple[Any, ...], float]:
        """The dense metrics that pay, and the longest step that is stable under them.

        There may be one for each common path, and one for the coordinates that all paths have. The
        largest comes first.
        """
        recent, metrics, stiffest = list(self._recent)[-window:], [], 0.0
        for covered in self._candidates(Counter(addresses for addresses, _ in recent), excluded):
            secants = _restricted(recent, covered)
            warps = np.array([address in self._warped for address in covered])
            plain = _fit(secants)
            fit = _fit(_unwarped(secants, warps)) if warps.any() else None
            if fit is None or (plain and plain.misfit < fit.misfit):
                fit, warps = plain, np.zeros_like(warps)
            if fit is None or (fit.misfit > TUNING.max_misfit and not self._forced):
                continue
            is_straighter = plain is None or 2 * fit.misfit < plain.misfit
            pays = fit.gain > TUNING.min_metric_gain * (
                1 + TUNING.solve_cost * len(covered) ** 2 / step_cost
            )
            if is_straighter or pays or self._forced:
                rounded = fit.factor.astype(np.float32)  # hides differences in the last bits
                metrics.append((covered, tuple(rounded.ravel().tolist()), tuple(warps.tolist())))
                stiffest = max(stiffest, fit.stiffest)
        metrics.sort(key=lambda metric: -len(metric[0]))
        return tuple(metrics), TUNING.stable_step / math.sqrt(stiffest) if metrics else math.inf

    def _candidates(
        self, paths: Counter[Addresses], excluded: Collection[Address]
    ) -> list[Addresses]:
        if not paths:
            return []
        common = set.intersection(*map(set, paths))
        sets = [tuple(a for a in next(iter(paths)) if a in common)]
        if sum(self._changes) < TUNING.max_changes_of_path * len(self._changes):
            sets += [path for path, _ in paths.most_common(TUNING.max_metrics - 1)]
        if isinstance(self._forced, frozenset):
            sets = [tuple(a for a in each if a.site in self._forced) for each in sets]
        sets = [tuple(a for a in each if not (a.discrete or a in excluded)) for each in sets]
        return [
            covered for covered in dict.fromkeys(sets) if 0 < len(covered) <= TUNING.max_metric_size
        ]


def _restricted(secants: Sequence[tuple[Addresses, np.ndarray]], covered: Addresses) -> np.ndarray:
    """The secants of all paths that read these addresses, restricted to them."""
    paths = {path for path, _ in secants}
    positions = {
        p: np.array([p.index(a) for a in covered]) for p in paths if set(p) >= set(covered)
    }
    return np.array([rows[positions[path]] for path, rows in secants if path in positions])


def _unwarped(secants: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """The secants in the space of 2 sinh(x / 2), for the coordinates in ``warps``."""
    x, slopes = secants[..., :2], secants[..., 2:]
    with np.errstate(all="ignore"):
        straight = [2 * np.sinh(x / 2), (slopes - np.tanh(x / 2) / 2) / np.cosh(x / 2)]
    return np.where(warps[:, None], np.concatenate(straight, -1), secants)


@np.errstate(all="ignore")
def _fit(secants: np.ndarray) -> Fit | None:
    dx, dg = secants[..., 1] - secants[..., 0], secants[..., 2] - secants[..., 3]
    count, size = dx.shape
    scales = np.sqrt(np.linalg.norm(dx, axis=0) / np.linalg.norm(dg, axis=0))
    if count < 3 * size + 6 or not np.all((scales > 0) & (scales < 1e100)):
        return None
    dx, dg, is_test = dx / scales, dg * scales, np.arange(count) % 3 == 0
    try:  # on QR factors, since covariances would square the condition number
        root = np.linalg.qr(dx[~is_test]).R
        _, values, vectors = np.linalg.svd(dg[~is_test] @ root.T, full_matrices=False)
        factor = np.linalg.qr(np.linalg.solve(root, vectors.T * np.sqrt(values)).T).R.T
        dx, dg = dx @ factor, np.linalg.solve(factor, dg.T).T
        gain = np.linalg.cond(factor / np.linalg.norm(factor, axis=1, keepdims=True))
    except np.linalg.LinAlgError:
        return None
    misfit = np.square(dg - dx)[is_test].sum() / np.square(dg[is_test]).sum()
    stiffest = np.max(np.linalg.norm(dg, axis=1) / np.linalg.norm(dx, axis=1))
    factor = factor * np.sign(factor.diagonal()) / scales[:, None]
    return Fit(factor, gain, misfit, stiffest) if math.isfinite(gain + misfit + stiffest) else None
