"""Eager JAX that takes arrays from other clients through NumPy.

JAX copies an array between clients on a thread of the client that holds it. With parallel chains
all those threads sit in our callbacks, so the copy of an array that the model closes over would
never happen. Reading it with NumPy needs no thread.
"""

from typing import Any

import jax
import numpy as np
from jax.extend.core import set_current_trace

from numpyro_npimcmc._support.device import host_device


def rehoming() -> Any:
    return set_current_trace(_Rehoming())


def rehomed(x: Any) -> Any:
    if (
        not isinstance(x, jax.Array)
        or isinstance(x, jax.core.Tracer)
        or x.devices() == {host_device()}
    ):
        return x
    with jax.core.eval_context():
        if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                rehomed(jax.random.key_data(x)), impl=jax.random.key_impl(x)
            )
        value = np.asarray(x)
        return jax.device_put(value.item() if x.weak_type and not x.shape else value, host_device())


class _Rehoming(jax.core.Trace):
    def process_primitive(self, primitive: Any, args: Any, params: Any, /) -> Any:
        with jax.core.eval_context():
            return primitive.bind(*map(rehomed, args), **params)

    def stage_value(self, value: Any) -> Any:
        with jax.core.eval_context():
            return jax.numpy.asarray(rehomed(value))

    def process_call(self, primitive: Any, function: Any, *rest: Any, **_: Any) -> Any:
        with set_current_trace(self):
            return function.call_wrapped(*rest[0])

    def process_custom_jvp_call(self, primitive: Any, function: Any, *rest: Any, **_: Any) -> Any:
        return self.process_call(primitive, function, rest[-1])

    process_custom_vjp_call = process_custom_jvp_call
