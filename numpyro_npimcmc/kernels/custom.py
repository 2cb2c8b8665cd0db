"""The kernel that runs a user's move."""

import os
from collections.abc import Callable
from typing import Any

from numpyro.infer import init_to_sample

from numpyro_npimcmc._support import arguments
from numpyro_npimcmc.moves.core import Move, check_moves
from numpyro_npimcmc.runner.kernel import Kernel


class NPiMCMC(Kernel):
    """Nonparametric involutive MCMC with a move of your own.

    :param model: a function with NumPyro primitives and any Python control flow.
    :param move: an :class:`Involutive`, :class:`Directed` or :class:`Persistent` move, a built-in
        one, or a :class:`Mixture` or :class:`InSequence` of any of these.
    :param check: whether to test, at every transition, the round trip, projection commutation,
        slices and given Jacobians. It is slow, and does not change the draws.
    :param temperatures: as for :class:`NPHMC`, and so are ``init_strategy``, ``max_dim``,
        ``jit`` and ``checkpoint``.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        move: Move,
        *,
        check: bool = False,
        temperatures: int = 1,
        init_strategy: Callable[..., Any] = init_to_sample,
        max_dim: int | None = None,
        jit: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__(
            model, init_strategy, max_dim, jit, temperatures, checkpoint, move=move, check=check
        )

    def _make_move(self, move: Move, check: bool) -> Move:
        arguments.flag("check", check)
        self._checks_moves = check
        return check_moves([move])[0]
