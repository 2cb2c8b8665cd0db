"""Hands the functions of JAX and NumPyro to the recorder before JAX traces them.

JAX traces a jitted function such as ``jnp.sort`` again for each new shape, which takes longer than
the rest of a run. The recorder has it traced once for all sizes. If JAX's internals have changed so
that this cannot be done, its functions reach the recorder as primitives, and only speed is lost.
"""

import enum
import functools
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from types import FunctionType, SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

from numpyro_npimcmc._support import internals, special
from numpyro_npimcmc._support.overrides import Overrides
from numpyro_npimcmc._support.traceable import Static
from numpyro_npimcmc.tracing import symbolic
from numpyro_npimcmc.tracing.traced import Traced

_SIZE_ARGUMENTS = "num", "num_classes"
_SETTINGS = type(None), int, float, str, type, np.dtype, np.integer, enum.Enum
_JIT = sys.modules.get(internals.JIT_MODULE)
_NO_JAXPR = SimpleNamespace(effects=(), consts=())


class Jitted(NamedTuple):
    """A jitted function with its static arguments. It takes the others in order.

    :param places: the position or the keyword of each argument.
    :param static: the place, the type and the value of each static one, unless it is a size.
    """

    function: Callable[..., Any]
    static_argnums: tuple[int, ...]
    static_argnames: tuple[str, ...]
    places: tuple[int | str, ...]
    static: tuple[tuple[int | str, type, Any], ...]

    def __call__(self, *others: Any) -> Any:
        static, rest = {place: value for place, _, value in self.static}, iter(others)
        given = {place: static[place] if place in static else next(rest) for place in self.places}
        given |= {place: x.shape[0] for place, x in given.items() if type(x) is Static}
        jitted = jax.jit(
            self.function, static_argnums=self.static_argnums, static_argnames=self.static_argnames
        )
        keywords = {place: x for place, x in given.items() if type(place) is str}
        return jitted(*(x for place, x in given.items() if type(place) is int), **keywords)


class _Done(NamedTuple):
    results: Any


def taking_library_calls() -> AbstractContextManager[None]:
    return _OVERRIDES.applied() if can_be_taken() else nullcontext()


@functools.cache
def can_be_taken() -> bool:
    """JAX alone cannot trace a search in a table of unknown size."""
    with suppress(Exception), jax.core.eval_context(), jax.disable_jit(False), _OVERRIDES.applied():
        table = jax.ShapeDtypeStruct(symbolic.dimensions()[:1], np.float32)
        return bool(jax.make_jaxpr(lambda table: jnp.searchsorted(table, 0.0))(table).eqns)
    return False


def _infer(function: Any, info: Any, args: Any, kwargs: Any) -> Any:
    """The first half of a call of a jitted function, in which JAX would trace it."""
    if sys._getframe(2).f_code.co_name == internals.CALLS_JITTED and _is_librarys(function):
        results = NotImplemented
        if operate := getattr(find_top_trace(()), "operate_for_library", None):
            call = _as_call(function, info, args, kwargs)
            results = operate(*call) if call else NotImplemented
        elif function.__name__ == "searchsorted" and function.__module__.startswith("jax."):
            results = _search_for_all_sizes(*args, **kwargs)
        if results is not NotImplemented:
            return _Done(results), ()
    return _OVERRIDES.original(_JIT, internals.INFERS)(function, info, args, kwargs)


def _run(prepared: Any, *args: Any) -> Any:
    """The second half."""
    if type(prepared) is _Done:
        return prepared.results, (), None, (), _NO_JAXPR, None, None, ()
    return _OVERRIDES.original(_JIT, internals.RUNS)(prepared, *args)


def _call_custom_jvp(self: Any, *args: Any, **kwargs: Any) -> Any:
    operate = getattr(find_top_trace(()), "operate_for_library", None)
    is_plain = not (kwargs or self.nondiff_argnums) and all(map(_is_array, args))
    if operate and is_plain and _is_librarys(self.fun) and not _is_users(self.jvp):
        results = operate(self, args)
        if results is not NotImplemented:
            return results
    return _OVERRIDES.original(jax.custom_jvp, "__call__")(self, *args, **kwargs)


def _as_call(function: Any, info: Any, args: Any, kwargs: Any) -> tuple[Jitted, Any] | None:
    given, static, others = (*enumerate(args), *kwargs.items()), [], []
    for place, x in given:
        if place not in info.static_argnums and place not in info.static_argnames:
            if not _is_array(x):
                return None
            others.append(x)
        elif not _is_setting(x):
            return None
        elif type(x) is int and _name_of(place, info) in _SIZE_ARGUMENTS:
            others.append(Static((x,)))
        else:
            static.append((place, type(x), x))
    places = tuple(place for place, _ in given)
    return Jitted(function, info.static_argnums, info.static_argnames, places, (*static,)), others


def _name_of(place: int | str, info: Any) -> str:
    return place if isinstance(place, str) else [*info.fun_signature.parameters, ""][place]


def _is_array(x: Any) -> bool:
    """Or a sequence of them, or None. Random keys are left out: they are best compiled whole."""
    if type(x) in (tuple, list):
        return all(map(_is_array, x))
    is_concrete = isinstance(x, np.generic | jax.Array) and not isinstance(x, jax.core.Tracer)
    if type(x) in (Traced, np.ndarray) or is_concrete:
        return getattr(x.dtype, "kind", "") in ("b", "i", "f", "c")
    return x is None or type(x) in (bool, int, float, complex)


def _is_setting(x: Any) -> bool:
    if type(x) in (tuple, frozenset):
        return all(map(_is_setting, x))
    return isinstance(x, _SETTINGS) or (isinstance(x, FunctionType) and _is_librarys(x))


def _is_librarys(function: Any) -> bool:
    """Whether it is pure. A function that is made inside another might hold the user's code."""
    return not _is_users(function) and "<" not in getattr(function, "__qualname__", "<")


def _is_users(function: Any) -> bool:
    return not str(getattr(function, "__module__", None)).startswith(("jax.", "numpyro."))


def _search_for_all_sizes(a: Any, v: Any, side: str = "left", sorter: Any = None, **_: Any) -> Any:
    """Stands in for `jnp.searchsorted` while JAX traces with symbols for sizes."""
    is_symbolic = np.ndim(a) == 1 and any(map(jax.export.is_symbolic_dim, (*a.shape, *np.shape(v))))
    if not is_symbolic or sorter is not None or (dtype := jnp.result_type(a, v)).kind not in "if":
        return NotImplemented
    count = {"left": special.count_below, "right": special.count_up_to}[side]
    return count(jnp.asarray(a, dtype), jnp.asarray(v, dtype))


_OVERRIDES = Overrides(
    {
        (_JIT, internals.INFERS): _infer,
        (_JIT, internals.RUNS): _run,
        (jax.custom_jvp, "__call__"): _call_custom_jvp,
    }
)
