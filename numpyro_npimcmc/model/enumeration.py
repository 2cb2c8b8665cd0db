"""Sums out the discrete sites marked ``infer={"enumerate": "parallel"}``, with funsor.

Funsor sees only those sites and the ones that depend on them. The handler weighs the rest as usual.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import empty_plates, parts
from numpyro_npimcmc.model.wrappers import unwrap

MAX_PLATES = 4
"""Enumerated values get the axes left of this many. A dynamic model's depth is not known ahead."""


class Needed(BaseException):
    """Ends a run that began without funsor and met a marked site. No model catches it."""


def is_marked(msg: Any) -> bool:
    return msg["infer"].get("enumerate") == "parallel" and msg["fn"].has_enumerate_support


def log_density(model: Callable[[], Any]) -> Any:
    from numpyro.contrib import funsor  # importing it sets funsor's global backend

    return funsor.log_density(funsor.enum(CountingFromZero(model), -1 - MAX_PLATES), (), {}, {})[0]


def concerns(msg: Any) -> bool:
    """Whether a sample site is enumerated, or varies with one that is."""
    if any(frame.dim < -MAX_PLATES for frame in msg["cond_indep_stack"]):
        raise ModelError(
            f"Site {msg['name']!r} is in plates more than {MAX_PLATES} deep, which is too many for "
            "a model with enumeration. Merge some of them, or use `to_event`."
        )
    axes = max(len(msg["fn"].batch_shape), np.ndim(msg["value"]) - msg["fn"].event_dim)
    scanned = msg.get("_control_flow_done") or msg["name"].startswith("_PREV_")
    return bool(msg.get("done") or scanned or axes > MAX_PLATES)


def stand_in(msg: Any) -> Any:
    """The distribution to draw a latent site from. It must not vary with an enumerated site."""
    fn = msg["fn"]
    if len(fn.batch_shape) <= MAX_PLATES:
        return fn
    base, shape, _ = unwrap(fn)
    bounds = [getattr(base.support, name, 0) for name in ("lower_bound", "upper_bound")]
    if (
        base.support.is_discrete
        or constraints.is_dependent(base.support)
        or max(map(np.ndim, bounds)) > MAX_PLATES
    ):
        raise ModelError(
            f"Site {msg['name']!r} depends on an enumerated site, so it must be enumerated too, or "
            "be continuous with a fixed support. Otherwise remove the enumeration."
        )
    plates = max((-frame.dim for frame in msg["cond_indep_stack"]), default=0)
    return dist.ImproperUniform(
        base.support,
        shape[len(fn.batch_shape) - plates : len(shape) - base.event_dim],
        base.event_shape,
    )


class CountingFromZero(Messenger):
    """Shifts and masks enumerated sites whose support may not be 0, 1, ..., n for every element.

    NumPyro enumerates all elements from zero, and up to one common bound.
    """

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "plate":  # funsor's plates do not check their size
            empty_plates.check_size(msg["name"], msg["args"][0])
        elif msg["type"] == "sample" and msg["value"] is None and is_marked(msg):
            if empty_plates.is_empty(msg):
                _leave_unenumerated(msg)
                return
            base, shape, mask = unwrap(msg["fn"])
            numbered = isinstance(base, dist.CategoricalProbs | dist.CategoricalLogits)
            bounded = hasattr(msg["fn"].support, "upper_bound")
            if bounded and not (numbered and parts.is_unmodified(base)):
                msg["numbering"] = numbering = _Numbering(parts.strict(base))
                fn = numbering.expand(shape)
                msg["fn"] = fn if mask is None else fn.mask(mask)

    def postprocess_message(self, msg: Any) -> None:
        msg["value"] = true_value(msg)


def _leave_unenumerated(msg: Any) -> None:
    """Funsor fails on an empty site. The value still gets the axes that mark it as enumerated."""
    value = empty_plates.empty_value(msg)
    missing = max(MAX_PLATES + 1 - len(msg["fn"].batch_shape), 0)
    msg["value"] = value.reshape((1,) * missing + value.shape)
    msg["infer"] = msg["infer"] | {"enumerate": None}


def true_value(msg: Any) -> Any:
    """The value that the model gets. Outer handlers see it before the shift."""
    return msg["numbering"].value(msg["value"]) if "numbering" in msg else msg["value"]


class _Numbering(dist.Distribution):
    """The distribution of a value's distance from its lower bound."""

    pytree_data_fields = ("numbered",)
    pytree_aux_fields = ("last",)
    has_enumerate_support = True

    def __init__(self, numbered: Any) -> None:
        support = numbered.support
        self.numbered = numbered
        self.last = max(int(np.max(support.upper_bound - support.lower_bound)), 0)
        super().__init__(numbered.batch_shape)

    @property
    def support(self) -> Any:
        return constraints.integer_interval(0, self.last)

    def value(self, number: Any) -> Any:
        """Beyond an element's upper bound, where the weight is zero, the model gets that bound."""
        support = self.numbered.support
        return jnp.minimum(number + support.lower_bound, support.upper_bound).astype(int)

    def log_prob(self, value: Any) -> Any:
        support = self.numbered.support
        inside = value + support.lower_bound <= support.upper_bound
        return jnp.where(inside, self.numbered.log_prob(self.value(value)), -jnp.inf)

    def enumerate_support(self, expand: bool = True) -> Any:
        return dist.DiscreteUniform(0, self.last).expand(self.batch_shape).enumerate_support(expand)
