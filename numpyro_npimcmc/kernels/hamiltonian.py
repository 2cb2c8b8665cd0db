"""The Hamiltonian kernels."""

import os
from collections.abc import Callable, Sequence
from typing import Any, Literal

from numpyro.infer import init_to_sample

from numpyro_npimcmc._support import arguments
from numpyro_npimcmc.adaptation.restarts import Restarts
from numpyro_npimcmc.kernels import nuts
from numpyro_npimcmc.moves.core import InSequence, Move
from numpyro_npimcmc.moves.hamiltonian.move import Hamiltonian
from numpyro_npimcmc.moves.jumps.move import Jumps
from numpyro_npimcmc.moves.plates.move import Plates
from numpyro_npimcmc.moves.plates.summing import Summing
from numpyro_npimcmc.runner.kernel import Kernel


class NPHMC(Kernel):
    """Nonparametric Hamiltonian Monte Carlo, for models whose set of sites depends on their draws.

    Each transition runs a trajectory that gains and loses sites as the model's control flow
    changes, and then tries some jumps. The defaults need no tuning::

        mcmc = MCMC(NPHMC(model), num_warmup=1000, num_samples=10_000)
        mcmc.run(jax.random.key(0), data)

    :param model: a function with NumPyro primitives and any Python control flow.
    :param step_size: the step, in coordinates that are standard normal under the prior. For a
        smooth site it is multiplied by the scale that warm-up finds. None adapts it.
    :param num_steps: the steps of a trajectory. None adapts their mean, and varies them around it.
    :param target_accept_prob: the acceptance rate that the step size is adapted to. From 0.8 up it
        is a lower bound: where steps cost next to nothing, warm-up shortens them further.
    :param discontinuous: the sites in which the weight jumps, which then move one coordinate at a
        time. ``"auto"`` finds them in warm-up. Names may hold wildcards, as in ``"step_*"``.
        ``()`` gives plain leapfrog.
    :param jumps: whether to add the Metropolis moves that warm-up finds for the model, such as
        stepping a count or inserting a component. Discrete sites are then left to them, unless they
        are named in ``discontinuous``. They also allow restarts in warm-up, a dense metric, and
        summing out or sweeping large arrays of labels.
    :param momentum_refresh: how much of the momentum is renewed for each trajectory, in (0, 1]. It
        is the paper's α. Below 1, the chain keeps its direction.
    :param lookahead: how many times a rejected trajectory may be extended, and how many more steps
        a discontinuous coordinate tries before it reflects. It is the paper's K.
    :param temperatures: more than 1 gives parallel tempering, for modes that a chain cannot cross.
        That many replicas run on an adapted ladder from the posterior to the prior.
    :param init_strategy: one of NumPyro's. Sites for which it gives no value start from their
        prior.
    :param max_dim: the most latent scalars in one run of the model. A proposal with more is
        rejected, and it is an error if the chain then comes near it. None allows 10,000, or 20
        times the number at the start if that is more.
    :param jit: whether to compile. False reruns the model for each evaluation, for debugging.
    :param checkpoint: a folder in which the run saves itself every few seconds. Running the same
        script again resumes it, and gives the draws of an unbroken run.

    The remaining arguments follow NumPyro's ``NUTS`` as closely as they can. Its other keywords are
    either ignored, or refused with an error that says why.

    :param dense_mass: None fits a dense metric where it pays, True wherever it can, and False
        nowhere. With a list of tuples, all the sites named share one. It covers up to 200
        coordinates, in a model without discontinuous ones.
    :param max_tree_depth: a trajectory takes fewer than ``2**max_tree_depth`` steps. None lets the
        mean number of steps reach 1,000.
    :param trajectory_length: sets the mean number of steps to this over the step size.
    :param adapt_step_size: True adapts it, starting from ``step_size``. False keeps ``step_size``,
        or 0.3 if none is given. None adapts it unless it is given.
    :param adapt_mass_matrix: False leaves each coordinate at the scale of its prior.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        step_size: float | None = None,
        num_steps: int | None = None,
        target_accept_prob: float = 0.8,
        discontinuous: Literal["auto"] | Sequence[str] = "auto",
        jumps: bool = True,
        momentum_refresh: float = 1.0,
        lookahead: int = 0,
        temperatures: int = 1,
        init_strategy: Callable[..., Any] = init_to_sample,
        max_dim: int | None = None,
        jit: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        dense_mass: bool | Sequence[Sequence[str]] | None = None,
        max_tree_depth: int | tuple[int, int] | None = None,
        trajectory_length: float | None = None,
        adapt_step_size: bool | None = None,
        adapt_mass_matrix: bool = True,
        **others: Any,
    ) -> None:
        nuts.check(type(self).__name__, others)
        super().__init__(
            model,
            init_strategy,
            max_dim,
            jit,
            temperatures,
            checkpoint,
            step_size=step_size,
            num_steps=num_steps,
            target_accept_prob=target_accept_prob,
            discontinuous=discontinuous,
            jumps=jumps,
            momentum_refresh=momentum_refresh,
            lookahead=lookahead,
            dense_mass=dense_mass,
            max_tree_depth=max_tree_depth,
            trajectory_length=trajectory_length,
            adapt_step_size=adapt_step_size,
            adapt_mass_matrix=adapt_mass_matrix,
        )

    def _make_move(self, jumps: bool, **options: Any) -> Move:
        arguments.flag("jumps", jumps)
        trajectories = Hamiltonian(discrete=not jumps, **options)
        return Restarts(InSequence(trajectories, Jumps(), Plates())) if jumps else trajectories

    def _around_replicas(self, move: Move) -> Move:
        named = self._arguments["discontinuous"]
        spared = () if isinstance(named, str) else tuple(named)
        return Summing(move, spared) if self._arguments["jumps"] else move


class NPDHMC(Kernel):
    """Nonparametric discontinuous HMC, as in the paper's experiments: trajectories and no jumps.

    Discrete sites move as discontinuous coordinates. The arguments are as in :class:`NPHMC`.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        step_size: float | None = None,
        num_steps: int | None = None,
        target_accept_prob: float = 0.8,
        discontinuous: Literal["auto"] | Sequence[str] = "auto",
        momentum_refresh: float = 1.0,
        lookahead: int = 0,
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
            step_size=step_size,
            num_steps=num_steps,
            target_accept_prob=target_accept_prob,
            discontinuous=discontinuous,
            momentum_refresh=momentum_refresh,
            lookahead=lookahead,
        )

    def _make_move(self, **options: Any) -> Move:
        return Hamiltonian(**options)
