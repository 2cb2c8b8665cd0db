"""Sees through the wrappers that `plate`, `to_event` and `mask` put around a distribution."""

import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist


class Unwrapped(NamedTuple):
    base: Any
    shape: tuple[int, ...]  # of the site's value
    mask: Any  # over the batch of `base`; None if there is none


def unwrap(fn: Any, masks: bool = True) -> Unwrapped:
    shape = tuple(map(operator.index, fn.shape()))  # a size may be a draw
    found = []
    while type(fn) in (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution):
        if type(fn) is dist.MaskedDistribution:
            if not masks:
                break
            found.append((fn._mask, fn.event_dim))
        fn = fn.base_dist
    mask = None
    for part, event_dim in found:
        part = jnp.reshape(part, jnp.shape(part) + (1,) * (event_dim - fn.event_dim))
        mask = part if mask is None else mask & part
    return Unwrapped(fn, shape, mask)
