"""NP-MH, with the built-in proposal or the user's."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from numpyro_npimcmc._support import arguments
from numpyro_npimcmc.moves.core import Move
from numpyro_npimcmc.moves.custom.auxiliary import Given, Side, as_auxiliary
from numpyro_npimcmc.moves.custom.functions import Function
from numpyro_npimcmc.moves.custom.maps import Map
from numpyro_npimcmc.moves.custom.moves import Involutive, Persistent
from numpyro_npimcmc.moves.jumps.move import Jumps


class Metropolis(Jumps):
    """The default move of :class:`NPMH`: a sweep of adapted proposals that change one site each."""

    def __init__(
        self, *, persistent: bool = False, eta: Callable[[Any], Any] | None = None
    ) -> None:
        _check(persistent, eta)
        self.alone, self.persistent = True, persistent
        self._eta = Function(eta) if eta else None

    def orientation(self) -> Callable[[list[float], int], bool] | None:
        return functools.partial(_rises, self._eta, self.context.jit) if self._eta else None


def _rises(eta: Function, jit: bool, x: list[float], index: int) -> bool:
    shift = 0.5 * (np.arange(len(x)) == index)
    return bool(eta(jit, x + shift)[0] >= eta(jit, x - shift)[0])


def metropolis_hastings(proposal: Any, persistent: bool, eta: Callable[[Any], Any] | None) -> Move:
    _check(persistent, eta)
    kernel = as_auxiliary("proposal", proposal)
    if not persistent:
        return Involutive(proposal, SWAP)
    assert isinstance(kernel, Given)
    up, down = (Side(kernel, eta or (lambda x: x[0]), rises) for rises in (True, False))
    return Persistent(up, SWAP, down)


def _check(persistent: Any, eta: Any) -> None:
    arguments.flag("persistent", persistent)
    arguments.function("eta", eta, optional=True)
    if eta is not None and not persistent:
        raise ValueError(
            "`eta` splits the proposal of a persistent chain. Also pass `persistent=True`."
        )


def swap(x: Any, v: Any) -> tuple[Any, Any]:
    return v, x


SWAP = Map(swap, inverse=swap, log_det=lambda x, v: 0.0)
