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

from numpyro_npimcmc.target import Address, Path

MAX_SIZE, MAX_BLOCKS, MAX_SECANTS = 200, 6, 1000
MIN_GAIN = 2.0  # in the steps that a trajectory needs, for their cost
SOLVE_COST = 0.001  # microseconds for each entry, in a step
MAX_MISFIT = 0.3  # beyond which the curvature varies too much for one matrix
MAX_CHANGES_OF_PATH = 0.1  # as a share of trajectories
STABLE_STEP = 1.1  # at unit curvature. Leapfrog's limit is 2, and steps vary by 30%.

Addresses = tuple[Address, ...]


class Fit(NamedTuple):
    factor: np.ndarray
    gain: float
    misfit: float  # the share of Cov(Δg) that it leaves unexplained, in secants it has not seen
    stiffest: float  # the largest curvature that a secant met, relative to the fit


class Secants:
    """:param forced: the sites that get a block whether or not it pays, or True for all."""

    def __init__(self, forced: bool | frozenset[str] | None) -> None:
        self._forced = forced
        self._recent: deque[tuple[Addresses, np.ndarray]] = deque(maxlen=MAX_SECANTS)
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
        """The blocks that pay, and the longest step that is stable in them.

        There may be one for each common path, and one for the coordinates that all paths have. The
        largest comes first.
        """
        recent, blocks, stiffest = list(self._recent)[-window:], [], 0.0
        for block in self._candidates(Counter(addresses for addresses, _ in recent), excluded):
            secants = _restricted(recent, block)
            warps = np.array([address in self._warped for address in block])
            plain = _fit(secants)
            fit = _fit(_unwarped(secants, warps)) if warps.any() else None
            if fit is None or (plain and plain.misfit < fit.misfit):
                fit, warps = plain, np.zeros_like(warps)
            if fit is None or (fit.misfit > MAX_MISFIT and not self._forced):
                continue
            is_straighter = plain is None or 2 * fit.misfit < plain.misfit
            pays = fit.gain > MIN_GAIN * (1 + SOLVE_COST * len(block) ** 2 / step_cost)
            if is_straighter or pays or self._forced:
                rounded = fit.factor.astype(np.float32)  # without the tiers' last bits
                blocks.append((block, tuple(rounded.ravel().tolist()), tuple(warps.tolist())))
                stiffest = max(stiffest, fit.stiffest)
        blocks.sort(key=lambda block: -len(block[0]))
        return tuple(blocks), STABLE_STEP / math.sqrt(stiffest) if blocks else math.inf

    def _candidates(
        self, paths: Counter[Addresses], excluded: Collection[Address]
    ) -> list[Addresses]:
        if not paths:
            return []
        common = set.intersection(*map(set, paths))
        sets = [tuple(a for a in next(iter(paths)) if a in common)]
        if sum(self._changes) < MAX_CHANGES_OF_PATH * len(self._changes):
            sets += [path for path, _ in paths.most_common(MAX_BLOCKS - 1)]
        if isinstance(self._forced, frozenset):
            sets = [tuple(a for a in each if a.site in self._forced) for each in sets]
        blocks = (tuple(a for a in each if not (a.discrete or a in excluded)) for each in sets)
        return [block for block in dict.fromkeys(blocks) if 0 < len(block) <= MAX_SIZE]


def _restricted(secants: Sequence[tuple[Addresses, np.ndarray]], block: Addresses) -> np.ndarray:
    """Those of all the paths that have the block."""
    paths = {path for path, _ in secants}
    positions = {p: np.array([p.index(a) for a in block]) for p in paths if set(p) >= set(block)}
    return np.array([rows[positions[path]] for path, rows in secants if path in positions])


def _unwarped(secants: np.ndarray, warps: np.ndarray) -> np.ndarray:
    x, slopes = secants[..., :2], secants[..., 2:]
    with np.errstate(all="ignore"):
        straight = [2 * np.sinh(x / 2), (slopes - np.tanh(x / 2) / 2) / np.cosh(x / 2)]
    return np.where(warps[:, None], np.concatenate(straight, -1), secants)


@np.errstate(all="ignore")
def _fit(secants: np.ndarray) -> Fit | None:
    moved, turned = secants[..., 1] - secants[..., 0], secants[..., 2] - secants[..., 3]
    count, size = moved.shape
    scales = np.sqrt(np.linalg.norm(moved, axis=0) / np.linalg.norm(turned, axis=0))
    if count < 3 * size + 6 or not np.all((scales > 0) & (scales < 1e100)):
        return None
    moved, turned, is_test = moved / scales, turned * scales, np.arange(count) % 3 == 0
    try:  # by factors, for the covariances would square the condition
        root = np.linalg.qr(moved[~is_test]).R
        _, values, vectors = np.linalg.svd(turned[~is_test] @ root.T, full_matrices=False)
        factor = np.linalg.qr(np.linalg.solve(root, vectors.T * np.sqrt(values)).T).R.T
        moved, turned = moved @ factor, np.linalg.solve(factor, turned.T).T
        gain = np.linalg.cond(factor / np.linalg.norm(factor, axis=1, keepdims=True))
    except np.linalg.LinAlgError:
        return None
    misfit = np.square(turned - moved)[is_test].sum() / np.square(turned[is_test]).sum()
    stiffest = np.max(np.linalg.norm(turned, axis=1) / np.linalg.norm(moved, axis=1))
    factor = factor * np.sign(factor.diagonal()) / scales[:, None]
    return Fit(factor, gain, misfit, stiffest) if math.isfinite(gain + misfit + stiffest) else None
