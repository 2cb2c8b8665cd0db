"""Lets a plate have size zero, as it does when a drawn count is zero.

NumPyro refuses such a plate, and many of its distributions fail on an empty batch. So a site with
no elements gets its value from here, and its distribution is neither sampled nor scored.
"""

import operator
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger, plate

from numpyro_npimcmc._support.overrides import Overrides
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import sites
from numpyro_npimcmc.model.wrappers import unwrap


def allowing_empty_plates() -> AbstractContextManager[None]:
    """Changes the class itself, so it does not matter how the model has imported it."""
    return _overrides.applied()


def is_empty(msg: Any) -> bool:
    """Whether a message is that of a sample site with no elements."""
    if msg["type"] != "sample":
        return False
    shape = _sample_shape(msg) + tuple(map(operator.index, msg["fn"].shape()))
    return 0 in shape and 0 in shape[: len(shape) - unwrap(msg["fn"]).base.event_dim]


def empty_value(msg: Any, fn: Any = None) -> Any:
    """:param fn: a distribution to take the shape from, in place of the site's own."""
    shape = _sample_shape(msg) + unwrap(msg["fn"] if fn is None else fn).shape
    return jnp.zeros(shape, int if sites.takes_integers(msg["fn"]) else float)


def empty_log_prob(msg: Any, value: Any) -> Any:
    """Raises an error if the observed value does not fit an empty site."""
    fn = msg["fn"]
    observed = np.shape(value)[: max(np.ndim(value) - fn.event_dim, 0)]
    expected = _sample_shape(msg) + tuple(map(operator.index, fn.batch_shape))
    try:
        return np.zeros(np.broadcast_shapes(observed, expected), jnp.result_type(float))
    except ValueError:
        raise ModelError(
            f"Site {msg['name']!r} has no elements, for its batch shape is {expected}, but its "
            f"value has shape {np.shape(value)}. Observe as many elements as the site has."
        ) from None


def _sample_shape(msg: Any) -> tuple[int, ...]:
    return tuple(map(int, msg["kwargs"].get("sample_shape", ())))


def check_size(name: str, size: Any) -> None:
    if int(size) < 0:
        raise ModelError(
            f"Plate {name!r} has the negative size {size}. Give the count that sets its size a "
            "prior without negative values."
        )


def _initialise(
    self: Any, name: str, size: Any, subsample_size: Any = None, dim: int | None = None
) -> None:
    if isinstance(size, int) or (isinstance(size, jax.Array) and size.dtype.kind == "i"):
        size = operator.index(size)  # one guard on a drawn count, not one for each comparison
    check_size(name, size)
    if size > 0:
        _overrides.original(plate, "__init__")(self, name, size, subsample_size, dim)
        return
    if dim is not None and dim >= 0:
        raise ValueError(f"The `dim` of plate {name!r} must be negative, but it is {dim}.")
    self.name, self.size, self.subsample_size = name, 0, 0
    self.dim, self._indices = self._subsample(name, 0, subsample_size, dim)
    Messenger.__init__(self)


_overrides = Overrides({(plate, "__init__"): _initialise})
