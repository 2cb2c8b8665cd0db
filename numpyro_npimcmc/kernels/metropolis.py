"""The Metropolis-Hastings kernel."""

import os
from collections.abc import Callable
from typing import Any

from numpyro.infer import init_to_sample

from numpyro_npimcmc.moves.core import Move
from numpyro_npimcmc.moves.custom.metropolis import Metropolis, metropolis_hastings
from numpyro_npimcmc.runner.kernel import Kernel


class NPMH(Kernel):
    """Nonparametric Metropolis-Hastings. It needs no gradient.

    :param model: a function with NumPyro primitives and any Python control flow.
    :param proposal: a function from the vector x of the trace's coordinates to the distribution of
        a new vector of that length, in any form that :class:`Involutive` takes. None makes each
        transition a sweep of adapted single-site proposals.
    :param persistent: whether to propose only states in which ``eta`` rises, until a rejection
        turns the chain around. It is the paper's lifted sampler.
    :param eta: the paper's η, a function from x to a number. By default it is the first coordinate
        for a given ``proposal``, and otherwise the coordinate that is about to change.
    :param temperatures: as for :class:`NPHMC`, and so are ``init_strategy``, ``max_dim``,
        ``jit`` and ``checkpoint``.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        proposal: Any = None,
        *,
        persistent: bool = False,
        eta: Callable[[Any], Any] | None = None,
        temperatures: int = 1,
        init_strategy: Callable[..., Any] = init_to_sample,
        max_dim: int | None = None,
        jit: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__(
            model,
            init_strategy,
            max_dim,
            jit,
            temperatures,
            checkpoint,
            proposal=proposal,
            persistent=persistent,
            eta=eta,
        )

    def _make_move(self, proposal: Any, persistent: bool, eta: Any) -> Move:
        if proposal is None:
            return Metropolis(persistent=persistent, eta=eta)
        return metropolis_hastings(proposal, persistent, eta)
