"""The XLA tier: a graph as one compiled function from a vector to a vector."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cachetools import LRUCache

from numpyro_npimcmc._support.device import host_device
from numpyro_npimcmc._support.leniency import leniency
from numpyro_npimcmc.ir import ties
from numpyro_npimcmc.ir.graph import Node, ancestors
from numpyro_npimcmc.ir.ops import FLOAT, PLAIN, Kind

MAX_EMBEDDED = 16

_executables: LRUCache[Any, Any] = LRUCache(maxsize=128)
_lock = threading.Lock()


def compile_graph(
    inputs: Sequence[Node], outputs: Sequence[Node], reported: Sequence[Node]
) -> Callable[[Any], np.ndarray]:
    """A function from all elements of ``inputs`` to all elements of ``outputs``.

    Large constants are passed as arguments, so graphs that differ only in data share an executable.

    :param reported: the outputs in which someone may look for a tie.
    """
    nodes = ancestors(outputs, set(inputs))
    data = [x for x in nodes if x.op is None and (x.size > MAX_EMBEDDED or x.dtype not in PLAIN)]
    exact = ties.needing_every_bit(nodes, reported)

    def function(vector: Any, one: Any, *arrays: Any) -> Any:
        pieces = jnp.split(vector, np.cumsum([x.size for x in inputs])[:-1]) if inputs else []
        env = {x: p.reshape(x.shape).astype(x.dtype) for x, p in zip(inputs, pieces, strict=True)}
        env.update(zip(data, arrays, strict=True))
        for node in nodes:
            if node.op is not None:
                args = [env[x] for x in node.inputs]
                env[node] = node.op.jax(*(_shielded(node, args, one) if node in exact else args))
            elif node not in env:
                env[node] = jnp.asarray(node.value)
        return jnp.concatenate([env[x].ravel().astype(FLOAT) for x in outputs])

    key = _structure(inputs, nodes, set(data), outputs), tuple(x in exact for x in nodes)
    with _lock, jax.enable_x64(True), jax.default_device(host_device()), leniency()():
        arrays = [jax.device_put(x, host_device()) for x in (1.0, *(x.value for x in data))]
        if key not in _executables:
            example = np.zeros(sum(x.size for x in inputs))
            _executables[key] = _compile(jax.jit(function).lower(example, *arrays))
        executable = _executables[key]

    def run(vector: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(executable(vector, *arrays))

    return run


def _shielded(node: Node, args: Sequence[Any], one: Any) -> list[Any]:
    """Operands that XLA cannot see through, since it does not know that ``one`` is one.

    Otherwise it would regroup constants, fuse a product into a sum, and divide by a scalar through
    its reciprocal.
    """
    if node.op is None or node.op.kind not in (Kind.ELEMENTWISE, Kind.REDUCE):
        return list(args)
    args = [x * one if x.dtype == FLOAT else x for x in args]
    if node.made_by("div"):
        args[1] = jnp.where(jnp.isnan(args[0]), args[0], args[1])
    return list(args)


def _compile(lowered: Any) -> Any:
    try:  # the older code generator takes half the time, and its code is as fast
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:  # this XLA no longer has the option
        return lowered.compile()


def _structure(
    inputs: Sequence[Node], nodes: Sequence[Node], data: set[Node], outputs: Sequence[Node]
) -> tuple[Any, ...]:
    number = {node: i for i, node in enumerate([*inputs, *nodes])}

    def describe(node: Node) -> Any:
        embedded = node.op is None and node.value is not None and node not in data
        content = node.value.tobytes() if embedded else tuple(number[x] for x in node.inputs)
        return node.op, node.shape, node.dtype, content

    return len(inputs), *map(describe, number), tuple(number[x] for x in outputs)
