"""Probes for what we assume of JAX and NumPyro beyond their public interfaces.

The tests run them on the versions in ``TESTED``. On any other version, the first run in a process
does, and says which assumption fails.
"""

import functools
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from numpyro.infer import init_to_value
from numpyro.infer.mcmc import MCMC, MCMCKernel
from numpyro.primitives import Messenger

from numpyro_npimcmc import alerts
from numpyro_npimcmc._support import internals, stack
from numpyro_npimcmc._support.leniency import leniency

TESTED = {"jax": ("0.10.2", "0.12.1"), "numpyro": ("0.22.0",)}


class Assumption(NamedTuple):
    library: str
    consequence: str  # of its failure
    is_vital: bool  # whether the draws could be wrong without it
    probe: Callable[[], bool]

    def holds(self) -> bool:
        """The caller's trace and JAX's debugging checks do not reach the probe."""
        with jax.core.eval_context(), jax.disable_jit(False), leniency()(), suppress(Exception):
            return bool(self.probe())
        return False


ASSUMPTIONS: list[Assumption] = []


def check() -> None:
    """Warns of assumptions that fail on an untested version, or raises if one is vital."""
    for library, tested in TESTED.items():
        version = sys.modules[library].__version__
        if version not in tested and (failed := _failures(library)):
            consequences = "; ".join(each.consequence for each in failed)
            message = (
                f"numpyro_npimcmc was not tested with {library} {version}, whose internals have "
                f"changed. As a result, {consequences}. Upgrade numpyro_npimcmc, or run "
                f"`pip install {library}=={tested[-1]}`."
            )
            if any(each.is_vital for each in failed):
                raise RuntimeError(message)
            alerts.emit(alerts.VersionWarning(message))


@functools.cache
def _failures(library: str) -> list[Assumption]:
    return [each for each in ASSUMPTIONS if each.library == library and not each.holds()]


def _assume(library: str, consequence: str, is_vital: bool = False) -> Callable[[Any], None]:
    return lambda probe: ASSUMPTIONS.append(Assumption(library, consequence, is_vital, probe))


class _Seen(BaseException):
    """Ends a call into a library as soon as a probe has seen what it came for."""


def _see(what: Any) -> NoReturn:
    raise _Seen(what)


def _seen(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    try:
        function(*args, **kwargs)
    except _Seen as seen:
        return seen.args[0]
    return None


# JAX


@jax.tree_util.register_pytree_node_class
class _Rebuilt(NamedTuple):
    """A pytree that calls back whenever it is rebuilt."""

    callback: Callable[[], Any]
    leaf: Any = 0.0

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.leaf,), self.callback

    @classmethod
    def tree_unflatten(cls, callback: Any, leaves: Any) -> "_Rebuilt":
        callback()
        return cls(callback, *leaves)


def _equations(function: Callable[..., Any], *args: Any) -> list[Any]:
    return list(jax.make_jaxpr(function)(*args).eqns)


@_assume("jax", "Ctrl-C may end a run with an internal error of JAX")
def _a_wrapper_calls_our_callback() -> bool:
    callers = []

    def callback(*_: Any) -> None:
        callers.append(sys._getframe(1).f_code.co_name)

    jax.block_until_ready(buffer_callback(callback, jax.ShapeDtypeStruct((), np.int32))())
    return set(callers) == {internals.CALLBACK_WRAPPER}


@_assume("jax", "under `jit`, `jax.tree.map` would act on our handles and not on draws", True)
def _a_users_map_is_told_from_jaxs() -> bool:
    tree = _Rebuilt(lambda: _see(internals.is_users_map()))
    as_user = eval("lambda call, *args: call(*args)", {})  # a frame that belongs to no library
    maps = jax.tree.map, jax.tree.map_with_path, jax.tree_util.tree_map
    by_user = [_seen(as_user, each, lambda *_: 0.0, tree) for each in maps]
    return all(by_user) and _seen(as_user, jax.eval_shape, lambda _: 0.0, tree) is False


@_assume("jax", "a jitted function that runs `MCMC` could return the draws of its first call", True)
def _jit_rebuilds_its_results_to_note_their_structure() -> bool:
    noting = []
    tree = _Rebuilt(lambda: noting.append(internals.is_noting_structure()))
    jax.jit(lambda: tree)()
    return noting.count(True) == 1 and False in noting


@_assume("jax", "models may be replayed or recorded again and again, which is slow")
def _the_need_for_a_value_is_told_from_a_hope() -> bool:
    def needs_value(use: Callable[[Any], Any]) -> Any:
        def spy_on(tracer: Any) -> None:
            class Spy(type(tracer)):  # type: ignore[misc]
                __slots__ = ()

                def to_concrete_value(self) -> Any:
                    _see(internals.needs_value(sys._getframe(1)))

            tracer.__class__ = Spy
            use(tracer)

        return _seen(jax.make_jaxpr(spy_on), 2)

    needs = (
        lambda n: jnp.linspace(0, 1, n),
        lambda n: jnp.zeros(3)[:n],
        lambda n: lax.fori_loop(0, n, lambda _, x: x, 0),
    )
    return all(map(needs_value, needs)) and not needs_value(lambda n: jnp.power(2.0, n))


@_assume("jax", "the compiler leaves calls and loops to JAX, which is slow")
def _primitives_have_their_names() -> bool:
    def name(function: Callable[[Any], Any]) -> str:
        return str(_equations(function, 1.0)[-1].primitive.name)

    def same(x: Any) -> Any:
        return x

    calls = jax.jit(same), jax.checkpoint(jnp.sin), jax.nn.relu
    control_flow = (
        lambda x: lax.while_loop(lambda y: y < 0, jnp.sin, x),
        lambda x: lax.scan(lambda y, _: (jnp.sin(y), None), x, length=2),
        lambda x: lax.cond(x > 0, jnp.sin, jnp.cos, x),
    )
    return (
        all(name(call) in internals.CALLS for call in calls)
        and tuple(map(name, control_flow)) == internals.CONTROL_FLOW
        and name(lambda x: jax.pure_callback(same, x, x)) == internals.PURE_CALLBACK
    )


@_assume("jax", "a proposal with a wild count can fill the memory")
def _a_new_array_has_its_shape_as_a_parameter() -> bool:
    made = (_equations(functools.partial(make, 7))[-1] for make in (jnp.zeros, jnp.arange))
    return all(equation.params[internals.SHAPE] == (7,) for equation in made)


@_assume("jax", "each new size of a model is slow to record")
def _a_jitted_call_can_be_taken_over() -> bool:
    from numpyro_npimcmc.tracing import library_calls  # which may fail, on another JAX

    module = vars(sys.modules[internals.JIT_MODULE])
    caller = _seen(jax.jit(lambda _: _see([each.f_code for each in stack.frames()])), 0.0)
    (code,) = (each for each in caller if each.co_name == internals.CALLS_JITTED)
    names = {internals.INFERS, internals.RUNS}
    return names <= module.keys() & set(code.co_names) and library_calls.can_be_taken()


@_assume("jax", "each new size of a model gets machine code of its own")
def _sizes_have_their_names() -> bool:
    def function(x: Any) -> Any:
        parts = lax.split(lax.reshape(lax.pad(x, 0.0, [(1, 0, 0)]), (4, 1)), (1, 3))
        return lax.dynamic_slice(x, [0], [2]), x[1:], lax.tile(x, [2]), lax.iota(int, 2), parts

    names = {name for equation in _equations(function, np.zeros(3)) for name in equation.params}
    size = jax.make_jaxpr(lambda x: x * x.shape[0])(
        jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32)
    )
    return names >= set(internals.SIZE_PARAMS) and internals.SIZE_AS_VALUE in str(size)


@_assume("jax", "`jnp.searchsorted` is slow")
def _a_search_is_recognised() -> bool:
    return all(
        internals.origin(_search(side)).startswith(internals.SEARCHSORTED) for side in _SIDES
    )


@_assume("jax", "`jnp.searchsorted` would search from the wrong side", True)
def _the_side_of_a_search_is_never_mistaken() -> bool:
    return all(
        internals.side_of_search(_search(side, method)) in (side, None)
        for side in _SIDES
        for method in ("scan", "scan_unrolled", "compare_all", "sort")
    )


_SIDES = "left", "right"


def _search(side: str, method: str = "scan") -> Any:
    (call,) = _equations(
        functools.partial(jnp.searchsorted, side=side, method=method), np.zeros(3), 0.0
    )
    return call.params["jaxpr"]


@_assume("jax", "the gradient of `erfc` is slow")
def _the_slope_of_erfc_is_plain_or_recognised() -> bool:
    equations = _equations(jax.grad(lax.erfc), 1.0)
    tricks = [each.params["call_jaxpr"] for each in equations if "bitcast" in str(each)]
    return all(internals.origin(each).startswith(internals.EXP_NEG_SQ) for each in tricks)


@_assume("jax", "the compiler fails, so models are replayed, which is slow")
def _constant_folding_can_be_turned_off() -> bool:
    with jax._src.config.eager_constant_folding(False):  # type: ignore[attr-defined]
        return True


# NumPyro


class _Asking(MCMCKernel):
    """Ends a run with what its `init` finds out about the calling `MCMC`."""

    sample_field, default_fields = "z", ("z",)

    def init(self, *args: Any, **kwargs: Any) -> NoReturn:
        mcmc, fields = internals.calling_mcmc()
        _see((mcmc, fields, internals.collected(mcmc)))

    def sample(self, *args: Any) -> NoReturn:
        _see(None)


class _State(NamedTuple):
    z: Any = 0.0
    rng_key: Any = None


_KEY = np.zeros(2, np.uint32)


def _mcmc(**options: Any) -> Any:
    return MCMC(_Asking(), num_warmup=3, num_samples=4, thinning=2, progress_bar=False, **options)


@_assume("numpyro", "`MCMC`'s `postprocess_fn` and `thinning` could give wrong draws", True)
def _a_kernel_finds_its_mcmc() -> bool:
    mcmc = _mcmc()
    found = _seen(mcmc.run, _KEY, extra_fields=("extra",))
    return bool(found == (mcmc, ("z", "extra"), range(6, 2, -2)))


@_assume("numpyro", "the health of parallel chains is not checked")
def _chains_are_mapped_inside_run() -> bool:
    mcmc = _mcmc(num_chains=2, chain_method=lambda _: _see(internals.is_inside_a_run()))
    return bool(_seen(mcmc.run, np.stack([_KEY, _KEY])))


@_assume("numpyro", "a kernel cannot have a `checkpoint`")
def _a_kernel_finds_the_keys_of_all_chains() -> bool:
    mcmc = _mcmc(num_chains=2, chain_method=lambda _: _see(internals.chain_inputs()))
    keys, *others = _seen(mcmc.run, np.stack([_KEY, _KEY]))
    return len(keys) == 2 and others == [None, None]


@_assume("numpyro", "a continued run would use the data of the run before it", True)
def _a_continued_run_calls_init() -> bool:
    mcmc = _mcmc()
    mcmc.post_warmup_state = _State()
    return _seen(mcmc.run, _KEY) is not None


@_assume("numpyro", "`processes` and the summaries of a run may fail")
def _mcmc_keeps_its_arguments_and_results() -> bool:
    mcmc = _mcmc(num_chains=2, chain_method=_see)
    run_chain = _seen(mcmc.run, np.stack([_KEY, _KEY]), 1, name=2)
    return (
        run_chain.func == getattr(mcmc, internals.RUNS_A_CHAIN)
        and (mcmc._args, mcmc._kwargs) == ((1,), {"name": 2})
        and vars(mcmc).keys() >= set(internals.RESULTS)
    )


@_assume("numpyro", "the workers of `processes` may lose NumPyro's settings")
def _numpyros_switches_can_be_read() -> bool:
    with numpyro.validation_enabled(False), numpyro.util.control_flow_prims_disabled():
        return not internals.validates() and internals.loops_in_python()


@_assume("numpyro", "models with NumPyro's `cond` or `scan` may fail")
def _cond_is_told_from_scan() -> bool:
    from numpyro.contrib.control_flow import cond, scan  # most runs do without

    class Listening(Messenger):
        def process_message(self, msg: Any) -> None:
            _see((internals.is_cond(msg), "substitute_stack" in msg["kwargs"]))

    with Listening():
        found = _seen(cond, True, abs, abs, 0.0), _seen(scan, divmod, 0.0, None, length=1)
    return found == ((True, True), (False, True))


@_assume("numpyro", "an invalid parameter in a proposal may end the run")
def _an_invalid_parameter_is_recognised() -> bool:
    try:
        dist.Normal(0.0, -1.0, validate_args=True)
    except ValueError as error:
        return internals.is_invalid_parameter(error)
    return False


@_assume("numpyro", "values outside a distribution's support would keep a density", True)
def _a_flag_makes_a_density_look_at_its_support() -> bool:
    def length(flag: bool) -> int:
        fn = dist.HalfNormal(1.0, validate_args=not flag)
        fn._validate_args = flag
        return len(_equations(fn.log_prob, 1.0))

    return length(True) > length(False)


@_assume("numpyro", "the bounds of a distribution's support would be overlooked", True)
def _supports_and_wrappers_name_their_parts() -> bool:
    base = dist.DiscreteUniform(2, 5, validate_args=False)
    support = dist.constraints.independent(base.support, 1).base_constraint
    wrappers = base.expand([2]), base.mask(False), dist.Independent(base, 0)
    return (support.lower_bound, support.upper_bound) == (2, 5) and all(
        wrapper.base_dist is base for wrapper in wrappers
    )


@_assume("numpyro", "each new size of a model is slow to record")
def _the_fields_for_sizes_have_their_names() -> bool:
    classes = dist.ExpandedDistribution, dist.MixtureSameFamily, dist.GaussianRandomWalk
    fields = {name for cls in classes for name in cls.gather_pytree_aux_fields()}
    return fields >= {*internals.SIZE_FIELDS, *internals.SAMPLING_FIELDS}


@_assume("numpyro", "`init_to_value` may be ignored")
def _a_strategy_shows_its_values() -> bool:
    strategy = init_to_value(values={"x": 1})
    return strategy.func is init_to_value and strategy.keywords["values"] == {"x": 1}
