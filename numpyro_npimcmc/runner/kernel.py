"""The `MCMCKernel` that all our kernels are."""

import functools
import os
import sys
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from numpyro.infer.mcmc import MCMCKernel

from numpyro_npimcmc import alerts
from numpyro_npimcmc._support import arguments, data, internals
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import make_target
from numpyro_npimcmc.moves.core import Move
from numpyro_npimcmc.moves.tempering import Tempering
from numpyro_npimcmc.runner import assumptions, interrupts, lookahead, storage
from numpyro_npimcmc.runner.archive import Archive, Snapshot
from numpyro_npimcmc.runner.chain import Chain
from numpyro_npimcmc.runner.checkpoint.folder import Folder
from numpyro_npimcmc.runner.checkpoint.saving import SavingChain
from numpyro_npimcmc.runner.host import Host
from numpyro_npimcmc.runner.state import Draws, NPState, check_fields
from numpyro_npimcmc.runner.statistics import INTEGERS, REALS

_DIAGNOSTICS = "{num_steps} steps, dimension {dimension}. acc. prob={mean_accept_prob:.2f}"


class Kernel(MCMCKernel):
    """A subclass passes all its arguments up by name, and builds a move from its own."""

    _checks_moves = False

    def __init__(
        self,
        model: Callable[..., Any] | None,
        init_strategy: Callable[..., Any],
        max_dim: int | None,
        jit: bool,
        temperatures: int,
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        arguments.function("model", model)
        arguments.function("init_strategy", init_strategy)
        arguments.integer("max_dim", max_dim, minimum=1, optional=True)
        arguments.flag("jit", jit)
        arguments.integer("temperatures", temperatures, minimum=1)
        self._arguments: dict[str, Any] = options | {
            "model": model,
            "init_strategy": init_strategy,
            "max_dim": max_dim,
            "jit": jit,
            "temperatures": temperatures,
        }
        self._folder = None if checkpoint is None else Folder(checkpoint, self, self._arguments)
        if self._folder:
            self._arguments["checkpoint"] = str(self._folder.path)
        self._move = self._make_move(**options)
        if temperatures > 1:
            self._move = Tempering(self._move, int(temperatures))
        self._move = self._around_replicas(self._move)
        self._archive = Archive()
        self._host: Host | None = None
        self._transitions = 0  # for reports of progress
        self._warnings: set[str] = set()

    @abstractmethod
    def _make_move(self, *args: Any, **options: Any) -> Move:
        """Checks the subclass's own arguments, and builds its move from them."""

    def _around_replicas(self, move: Move) -> Move:
        """A subclass may wrap the whole move, outside any tempering."""
        return move

    @property
    def model(self) -> Callable[..., Any]:
        model = self._arguments["model"]
        return _pointing_to_export(model) if internals.is_arviz(sys._getframe(1)) else model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "diverging", "dimension"

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Draws], Draws]:
        return Draws.collected

    def get_diagnostics_str(self, state: NPState) -> str:
        values = np.asarray(state.integers).T.tolist() + np.asarray(state.reals).T.tolist()
        return _DIAGNOSTICS.format_map(dict(zip(INTEGERS + REALS, values, strict=True)))

    def init(
        self,
        rng_key: Any,
        num_warmup: int,
        init_params: Mapping[str, Any] | None = None,
        model_args: tuple[Any, ...] = (),
        model_kwargs: Mapping[str, Any] | None = None,
    ) -> NPState:
        """Binds the model's arguments. The first transition searches for the start.

        `MCMC` calls this before every run, even one that continues from a state, and every run
        records the model afresh.

        :param init_params: unconstrained values, or the ``z`` of a state.
        """
        assumptions.check()
        mcmc, fields = internals.calling_mcmc()
        _refuse_postprocessing(mcmc)
        check_fields(fields)
        self._bind(rng_key, model_args, model_kwargs, internals.collected(mcmc))
        batch = _key_data(rng_key).shape[:-1]
        if not isinstance(init_params, Mapping | None):
            raise TypeError("`init_params` must be a dict from site names to unconstrained values.")

        def first(params: Any, chain: tuple[int, ...]) -> Snapshot:
            if isinstance(init_params, Draws):
                return init_params.restart(int(np.asarray(params)[chain]), num_warmup)
            return Snapshot(num_warmup, {k: np.asarray(v)[chain] for k, v in params.items()})

        def register(params: Any) -> Any:
            handles = [self._archive.add(first(params, chain)) for chain in np.ndindex(batch)]
            return np.reshape(handles, batch).astype(np.int32)

        params: Any = (
            init_params.handles if isinstance(init_params, Draws) else dict(init_params or {})
        )
        if isinstance(init_params, Draws) and np.shape(params) != batch:
            raise ValueError(
                "`init_params` is the state of a run with another number of chains. Give this run "
                "the same `num_chains`."
            )
        if _is_traced(params):
            result = jax.ShapeDtypeStruct(batch, np.int32)
            handles = jax.pure_callback(register, result, params, vmap_method="sequential")
        else:
            handles = register(params)
        integers = np.zeros((*batch, len(INTEGERS)), np.int32)
        reals = np.zeros((*batch, len(REALS)), jnp.result_type(float))
        z = Draws(self._archive, jax.device_put(handles))
        return NPState(z, rng_key, integers, reals, lookahead.empty(batch))

    def sample(
        self, state: NPState, model_args: tuple[Any, ...], model_kwargs: Mapping[str, Any] | None
    ) -> NPState:
        """One transition, on the model arguments that `init` was given."""
        if self._host is None:
            self._bind(state.rng_key, model_args, model_kwargs)
        archive, handles, key = state.z.archive, state.z.handles, _key_data(state.rng_key)
        mcmc, _ = internals.calling_mcmc()
        looks_ahead = state.ahead is not None and lookahead.pays(internals.collected(mcmc))
        stay: tuple[Any, ...] = handles, state.integers, state.reals, key
        if looks_ahead:
            stay += (state.ahead,)
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in stay)
        callback = functools.partial(self._callback, archive, mcmc is not None)
        call = buffer_callback(callback, shapes, vmap_method="broadcast_all")
        # After a failure the handle is negative, and the rest of the loop falls through.
        if looks_ahead:
            call = functools.partial(lookahead.pop_or_call, state.ahead, state.reals, call)
        if _is_traced(state):
            # NumPyro's loop has a test of this very form, so XLA compiles one kernel for both.
            results = jax.lax.cond(jnp.all(handles >= 0), call, lambda *_: stay, handles, key)
        else:
            results = call(handles, key)
        handles, integers, reals, key = results[:4]
        if jax.dtypes.issubdtype(state.rng_key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key, impl=jax.random.key_impl(state.rng_key))
        # Outside `jit`, rebuilding the pytree raises any failure at once.
        z = jax.tree.map(lambda leaf: leaf, Draws(archive, handles))
        return NPState(z, key, integers, reals, results[4] if looks_ahead else state.ahead)

    def _callback(
        self, archive: Archive, in_mcmc: bool, context: Any, outputs: Any, *inputs: Any
    ) -> None:
        assert self._host is not None
        handles, keys, new_handles, integers, reals, new_keys, *ahead = map(
            np.asarray, (*inputs, *outputs)
        )
        chains = [*np.ndindex(handles.shape)] if handles.ndim else [()]
        calls = [(int(handles[chain]), keys[chain].tobytes()) for chain in chains]
        made = self._host.transitions(archive, calls, in_mcmc, 1 + lookahead.ROWS * len(ahead))
        self._transitions += len(made[0].keys)
        for chain, rows in zip(chains, made, strict=True):
            new_handles[chain], new_keys[chain] = rows.first, rows.keys[0]
            integers[chain], reals[chain] = rows.integers[0], rows.reals[0]
            for table in ahead:
                rest = rows.part(1)
                lookahead.write(table[chain], *rest._replace(reals=rest.reals.astype(reals.dtype)))

    def _bind(
        self,
        key: Any,
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any] | None,
        collected: range | None = None,
    ) -> None:
        if _is_traced((args, kwargs)):
            raise TypeError(
                "The model's arguments are JAX tracers, but the model runs in Python and needs "
                "their values. Call `mcmc.run` outside `jit`, `vmap` and `grad`."
            )
        _require_cpu(key)
        jax.block_until_ready((args, kwargs))  # a callback cannot wait for its own client
        # Under `jit` even a constant becomes a tracer. Outside it, this one compiles nothing.
        self._archive.under_trace = _is_traced((key, jax.device_put(0)))
        model = data.bind(self.model, args, kwargs)
        options = {name: self._arguments[name] for name in ("init_strategy", "max_dim", "jit")}
        parallel = _is_traced(key) and jax.local_device_count() > 1
        make_chain: Any = functools.partial(
            Chain, move=self._move, check=self._checks_moves, **options
        )
        if self._folder and (
            run := self._folder.run_for(internals.calling_mcmc()[0], internals.chain_inputs())
        ):
            make_chain = functools.partial(SavingChain, run, self._move, make_chain)
        self._host = Host(
            self._host.latest_targets() if self._host else [],
            functools.partial(make_target, model, options["jit"], self._warn_once),
            make_chain,
            parallel=parallel,
            jit=options["jit"],
            collected=collected,
            may_repeat=self._archive.under_trace,
            alarm=interrupts.set_alarm(self._archive) if parallel else None,
        )

    def _warn_once(self, warning: alerts.SamplerWarning) -> None:
        if str(warning) not in self._warnings:
            self._warnings.add(str(warning))
            alerts.emit(warning)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": storage.FORMAT_VERSION, "arguments": self._arguments}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        storage.check(stored["format"])
        Kernel.__init__(self, **stored["arguments"])


def _require_cpu(key: Any) -> None:
    """The callback reads and writes the loop's buffers with NumPy, so they must be the host's."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    platforms = {getattr(default, "platform", default) or jax.default_backend()}
    if isinstance(key, jax.Array) and not _is_traced(key) and key.committed:
        platforms = {device.platform for device in key.devices()}
    if platforms != {"cpu"}:
        raise RuntimeError(
            f"This sampler runs on the CPU, but JAX would run it on the {max(platforms).upper()}. "
            'Call `numpyro.set_platform("cpu")` at the top of the program, or set '
            "`JAX_PLATFORMS=cpu`."
        )


def _pointing_to_export(model: Callable[..., Any]) -> Callable[..., Any]:
    """ArviZ traces the model over all draws at once, which a dynamic one does not survive."""

    @functools.wraps(model)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        try:
            return model(*args, **kwargs)
        except Exception as error:
            raise ModelError(
                "ArviZ cannot run a model whose sites depend on its draws. Use "
                "`numpyro_npimcmc.to_arviz(mcmc)` in place of `arviz.from_numpyro(mcmc)`."
            ) from error

    return guarded


def _refuse_postprocessing(mcmc: Any) -> None:
    """`MCMC` would apply the function to handles, not to draws."""
    if mcmc is not None and mcmc.postprocess_fn is not None:
        raise TypeError(
            "The sites of a dynamic model are not known while `MCMC` runs, so it cannot have a "
            "`postprocess_fn`. Apply that function to `mcmc.get_samples()` instead."
        )


def _key_data(key: Any) -> Any:
    return (
        jax.random.key_data(key) if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    )


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
