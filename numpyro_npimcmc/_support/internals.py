"""What we recognise by a private name of JAX, NumPyro or a library beside them.

A rename there would raise nothing here, since a match would just stop matching. So
``runner/assumptions.py`` probes the names of JAX and NumPyro, and the tests also probe the others.
A new match belongs here, and needs a probe too.
"""

import itertools
import os
from types import FrameType
from typing import Any

import jax
import numpyro
from numpyro.infer.mcmc import MCMC

from numpyro_npimcmc._support import stack

# Frames of JAX
CALLBACK_WRAPPER = "wrapped_callback"  # calls the function that `buffer_callback` was given
TREE_MAPS = "map", "tree_map", "map_with_path", "tree_map_with_path"
NOTES_STRUCTURE = "reflatten_outputs_for_dispatch"
PASS_ON_A_REQUEST = "to_concrete_value", "is_concrete"  # for a tracer's value
NEED_A_VALUE = "concrete_or_error", "fori_loop"
INDEXING_FILE = "indexing.py"

# A call of a jitted function on tracers: one function calls two others of the same module
CALLS_JITTED, INFERS, RUNS = "cache_miss", "_infer_params", "_run_python_pjit"
JIT_MODULE = "jax._src.pjit"

# Names in jaxprs
CALLS = "jit", "pjit", "closed_call", "core_call", "remat2", "custom_jvp_call", "custom_vjp_call"
CONTROL_FLOW = "while", "scan", "cond"
PURE_CALLBACK, SIZE_AS_VALUE = "pure_callback", "dim_as_value"
SIZE_PARAMS = (
    *("shape", "new_sizes", "sizes", "slice_sizes", "reps"),
    *("start_indices", "limit_indices", "padding_config"),
)
SHAPE = "shape"  # the parameter of primitives that make an array
_JAX = os.path.dirname(jax.__file__)
EXP_NEG_SQ, SEARCHSORTED = f"exp_neg_sq at {_JAX}", f"searchsorted at {_JAX}"
# A bisection asks whether the key precedes an element. The other methods ask the reverse.
SIDES = {"left": ("le_to", "lt_to", "side=left"), "right": ("lt_to", "le_to", "side=right")}

# NumPyro
RUNS_A_CHAIN, COLLECTED_FIELDS = "_single_chain_mcmc", "collect_fields"
BOUNDS, CHAIN_INPUTS = "_collection_params", "map_args"
RESULTS = "_states", "_states_flat", "_last_state", "_warmup_state"
VALIDATES, LOOPS_IN_PYTHON = "_validate_args", "_DISABLE_CONTROL_FLOW_PRIM"
COND = "cond_wrapper"
INVALID_PARAMETER = "distribution got invalid"
SIZE_FIELDS = "_batch_shape", "_event_shape", "_mixture_size", "num_steps"  # of distributions
SAMPLING_FIELDS = (
    "_expanded_sizes",
    "_interstitial_sizes",
)  # which no density reads

# Modules
INTERN_BY_IDENTITY = "funsor", "weakref"
ARVIZ = "arviz"

_JITTED = type(jax.jit(abs))


def is_jitted(function: Any) -> bool:
    return type(function) is _JITTED


def is_users_map() -> bool:
    """Whether `jax.tree.map` is at work for a user, and not for JAX or NumPyro."""
    *_, outermost = itertools.takewhile(stack.is_library, stack.frames())
    return outermost.f_code.co_name in TREE_MAPS


def is_noting_structure() -> bool:
    """`jit` rebuilds its results once more, to learn how its later calls are to build them."""
    return any(frame.f_code.co_name == NOTES_STRUCTURE for frame in stack.frames())


def needs_value(frame: Any) -> bool:
    """Whether JAX must have the value for which this frame asks, or only hopes for a shortcut.

    Answering the hopeful would put a guard on every exponent and every cast.
    """
    while frame.f_code.co_name in PASS_ON_A_REQUEST:
        frame = frame.f_back
    return frame.f_code.co_filename.endswith(INDEXING_FILE) or frame.f_code.co_name in NEED_A_VALUE


def interns_by_identity(frame: FrameType) -> bool:
    """Whether the frame that asks for an array's hash is funsor's, or its weak dict's."""
    return str(frame.f_globals.get("__name__")).startswith(INTERN_BY_IDENTITY)


def is_arviz(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith(ARVIZ)


def origin(jaxpr: Any) -> str:
    """The name and the file of the function that an open or closed jaxpr was traced from."""
    return getattr(getattr(jaxpr, "jaxpr", jaxpr).debug_info, "func_src_info", None) or ""


def side_of_search(jaxpr: Any) -> str | None:
    """The ``side`` with which `jnp.searchsorted` was traced, if its jaxpr leaves no doubt."""
    text = str(jaxpr)
    sides = [
        side
        for side, (bisecting, otherwise, named) in SIDES.items()
        if named in text or (bisecting if "scan[" in text else otherwise) in text
    ]
    return sides[0] if len(sides) == 1 else None


def calling_mcmc() -> tuple[Any, tuple[str, ...]]:
    """The calling `MCMC` and the fields that it collects, of which it does not tell its kernel."""
    code = getattr(MCMC, RUNS_A_CHAIN).__code__
    variables = next((frame.f_locals for frame in stack.frames() if frame.f_code is code), {})
    return variables.get("self"), variables.get(COLLECTED_FIELDS, ())


def chain_inputs() -> Any:
    """The keys, the state and the initial values that the calling `MCMC` has for all its chains."""
    runs = (frame for frame in stack.frames() if frame.f_code is MCMC.run.__code__)
    return next((frame.f_locals.get(CHAIN_INPUTS) for frame in runs), None)


def is_inside_a_run() -> bool:
    """Whether `MCMC.run` is still at work. Under a user's `jit`, results appear only afterwards."""
    return any(frame.f_code is MCMC.run.__code__ for frame in stack.frames())


def collected(mcmc: Any) -> range | None:
    """The transitions that `MCMC` keeps, last first. The last is kept in any case, as the state."""
    bounds = getattr(mcmc, BOUNDS, {})
    if not bounds.keys() >= {"lower", "upper"}:
        return None
    last = bounds["upper"] - 1
    return range(last, min(bounds["lower"], last) - 1, -mcmc.thinning)


def validates() -> bool:
    return bool(getattr(numpyro.distributions.Distribution, VALIDATES, True))


def loops_in_python() -> bool:
    return bool(getattr(numpyro.util, LOOPS_IN_PYTHON, False))


def is_cond(msg: Any) -> bool:
    """Whether a message of control flow comes from `cond`, and not from `scan`."""
    return bool(msg["fn"].__name__ == COND)


def is_invalid_parameter(error: BaseException) -> bool:
    return isinstance(error, ValueError) and INVALID_PARAMETER in str(error)
